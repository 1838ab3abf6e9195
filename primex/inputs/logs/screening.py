"""Recognising a wrong row by comparing it with the earlier rows of a run's logs."""

import math

from primex.errors import quoted
from primex.estimation.reading import Reading
from primex.estimation.sensor import Place, Sensor
from primex.estimation.sensor_models import possible_span
from primex.inputs.text.cells import BadCell

_BEYOND_NOISE = 6.5
"""In sigmas. Noise goes further once in 10¹⁰ readings."""
_STILL_WITHIN = 0.01
"""In metres, for a logged position that was rounded."""
_REMEMBERED = 10_000
"""Negative ranges. It bounds the memory of an endless run."""


class Screening:
    def __init__(self, skips_impossible: bool) -> None:
        self._skips_impossible = skips_impossible
        self._negative: set[tuple[str, float]] = set()
        self._moved: set[str] = set()
        self._references: set[str] = set()

    def impossible_value(self, sensor: Sensor, reading: Reading, whole: list[bool]) -> int | None:
        """The index of a value that no target can have caused. `whole` marks those written as integers."""
        if not self._skips_impossible:
            return None
        model = sensor.model_for(reading) if sensor.takes_reference else sensor.model
        values = model.wrapped(reading.values)[:, 0].tolist()
        for row in sensor.rows_of(reading):
            value = values[row]
            low, high = possible_span(model, sensor.columns[row])
            if not low <= value <= high:
                if max(low - value, value - high) > _BEYOND_NOISE * sensor.noise_of(reading, row):
                    return row
                # Noise may take a short range below 0, but not to a round number, or twice to the same.
                if sensor.columns[row] == "range" and value < 0:
                    if whole[row] or (sensor.name, value) in self._negative:
                        return row
                    if len(self._negative) < _REMEMBERED:
                        self._negative.add((sensor.name, value))
        return None

    def note_position(self, sensor: Sensor, position: Place) -> None:
        fixed = sensor.sites.position(sensor.name) or ()
        if math.hypot(*(a - b for a, b in zip(position, fixed, strict=False))) > _STILL_WITHIN:
            self._moved.add(sensor.name)
            self._refuse_moving_reference(sensor.name)

    def note_reference(self, name: str) -> None:
        self._references.add(name)
        self._refuse_moving_reference(name)

    def _refuse_moving_reference(self, name: str) -> None:
        if name in self._moved and name in self._references:
            raise BadCell(
                f"{quoted(name)} is the reference of a time difference, and its rows move it from its place "
                "in the topology. Measure against a node that stands still."
            )
