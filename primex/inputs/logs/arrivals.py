"""Times of arrival at several receivers, and the differences that `tdoa` sensors read from them."""

import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

from primex.estimation.sensor import Sensor
from primex.estimation.sensor_models import TimeDifference
from primex.inputs.logs.row import ARRIVAL, IMPOSSIBLE, NO_DETAILS, NONE, UNPLACED, Details, Row, reading_of
from primex.inputs.logs.screening import Screening

ARRIVAL_COLUMN = "arrival"

_CROSSINGS = 1.5
"""A signal takes at most one crossing of the network to reach all receivers. The rest is for their errors."""


def receivers_of(sensors: Mapping[str, Sensor]) -> dict[str, Sensor]:
    """The nodes that may log an arrival. A reference with no `tdoa` sensor is read as one that names it."""
    own = {name: sensor for name, sensor in sensors.items() if sensor.takes_reference}
    return {sensor.reference: sensor for sensor in own.values() if sensor.reference} | own


class _Arrival(NamedTuple):
    """The three numbers at the end of a row's. The time comes in two parts, to keep every digit."""

    node: float
    seconds: float
    fraction: float

    @classmethod
    def of(cls, row: Row) -> "_Arrival":
        return cls(*(row.numbers or ())[-len(cls._fields) :])

    def after(self, other: "_Arrival") -> float:
        return (self.seconds - other.seconds) + (self.fraction - other.fraction)


class Arrivals:
    """Turns the rows of a step that are marked `ARRIVAL` into rows of differences."""

    def __init__(self, sensors: Mapping[str, Sensor], speed: float) -> None:
        self._sensors = sensors
        self._sites = sites = next(iter(sensors.values())).sites
        self._speed = speed
        self._screening = Screening(skips_impossible=True)
        places = [(*place, 0.0)[:3] for name in receivers_of(sensors) if (place := sites.position(name))]
        across = math.hypot(*(max(axis) - min(axis) for axis in zip(*places, strict=True)))
        self.crossing = round(_CROSSINGS * across / speed * 1e9)
        """In nanoseconds: how far apart the rows of one signal may be."""

    def name_of(self, row: Row) -> str:
        return self._sites.names[int(_Arrival.of(row).node)]

    def signals(self, rows: Sequence[Row]) -> Iterator[dict[str, Row]]:
        """The rows of each signal, by receiver. A receiver hears a signal once."""
        ordered = sorted(rows, key=lambda row: (row.target, row.time, _Arrival.of(row)[1:]))
        for _, own in itertools.groupby(ordered, lambda row: row.target):
            signal: dict[str, Row] = {}
            for row in own:
                if self._is_of_another(signal, row):
                    yield signal
                    signal = {}
                signal[self.name_of(row)] = row
            yield signal

    def _is_of_another(self, signal: Mapping[str, Row], row: Row) -> bool:
        """Where the rows of a signal share their time, that time is the signal's."""
        times = [each.time for each in signal.values()]
        has_own_time = len(times) > 1 and times[0] == times[-1] != row.time
        return has_own_time or self.name_of(row) in signal

    def differences(self, signal: Mapping[str, Row]) -> Iterator[Row]:
        """One for each receiver but one, against its own reference if that heard the signal too."""
        references: dict[str, str] = {}
        for name in signal:
            sensor = self._receiving(name)
            own = sensor.reference if sensor else None
            if own and own in signal and name not in _chain(own, references):
                references[name] = own
        others = [name for name in signal if name not in references]
        first = min(others, key=lambda name: (bool(self._receiving(name)), not self._sites.position(name)))
        for name, row in signal.items():
            if name != first and (sensor := self._receiving(name)):
                reference = references.get(name, first)
                yield self._difference(sensor, row, reference, signal[reference])

    def _receiving(self, name: str) -> Sensor | None:
        sensor = self._sensors.get(name)
        return sensor if sensor and sensor.takes_reference else None

    def _difference(self, sensor: Sensor, row: Row, reference: str, its_row: Row) -> Row:
        value = _Arrival.of(row).after(_Arrival.of(its_row)) * self._speed
        _, *rest = (row.numbers or [])[: -len(_Arrival._fields)]
        if reference != sensor.reference:
            # Both biases are against the usual reference, and the model expects all of this sensor's.
            stand_in = self._receiving(reference)
            value += stand_in.model.bias if stand_in and isinstance(stand_in.model, TimeDifference) else 0.0
            details = Details(*rest[: len(NO_DETAILS)])._replace(reference=self._sites.index[reference])
            rest = [*details, *(rest[len(NO_DETAILS) :] or [NONE])]
        marks = row.marks & ~ARRIVAL
        reading = reading_of([value, *rest], sensor)
        if sensor.objection(reading):
            return row._replace(numbers=None, marks=marks | UNPLACED)
        if self._screening.impossible_value(sensor, reading, [False]) is not None:
            return row._replace(numbers=None, marks=marks | IMPOSSIBLE)
        return row._replace(numbers=[value, *rest], marks=marks)


def _chain(name: str, references: Mapping[str, str]) -> Iterator[str]:
    """A receiver, its reference, that one's, and so on. A ring would count a difference twice."""
    yield name
    while name in references:
        yield (name := references[name])
