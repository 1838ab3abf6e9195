"""The ways in which sensors may differ from their description. Each is a name and a few parameters."""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from primex.calibration.parameters import Kind, Parameter
from primex.calibration.values import Mask, Values
from primex.estimation.sensor import Sensor
from primex.estimation.sensor_models import Polar, Position, SignalStrength

UNITS = {1 / 0.3048: "feet", 100.0: "centimetres", 1000.0: "millimetres", 0.001: "kilometres"}
"""By how many of them make a metre."""
_USUAL_SCALE = 0.06
"""Radio ranges are often some percent too long."""
_USUAL_OFFSETS = {"range": 0.3, "rssi": 5.0}
"""An antenna's delay in metres, and its gain in decibels."""
_USUAL_EXPONENT = 0.3
"""Indoors, the exponent of the path loss is often this share away from that of free space."""
_FEWEST_ROWS = 8
"""Fewer could be outliers."""


@dataclass(frozen=True, eq=False)
class Hypothesis:
    cause: str
    """bias, scale, unit, heading, position, clock, height or path loss. A unit is that of all sensors."""
    parameters: tuple[Parameter, ...]
    sensors: tuple[str, ...]
    column: str = ""
    target: str | None = None
    is_usual: bool = False
    """Ranges and signal strengths are seldom calibrated. Such parameters share a prior of a fitted width."""
    least_width: float = 0.0
    """The fitted prior's sigma is at least this."""


def hypotheses_for(values: Values) -> list[Hypothesis]:
    """Without more series than the position has coordinates, any calibration would fit some track."""
    if len(values.series_keys) <= values.plan.scenario.motion.dimensions:
        return []
    sensors = [*dict.fromkeys(sensor for sensor, _ in values.series_keys)]
    return [
        *itertools.chain.from_iterable(_of_one_sensor(values, sensor) for sensor in sensors),
        *_of_lengths(values, sensors),
        *_of_signal_strengths(values, sensors),
        *_of_height(values, sensors),
    ]


def unit_named(factor: float) -> str | None:
    """The unit, if a scale is within a tenth of one."""
    return next((name for size, name in UNITS.items() if abs(factor / size - 1) < 0.1), None)


def _of_one_sensor(values: Values, sensor: Sensor) -> Iterator[Hypothesis]:
    name = (sensor.name,)
    rows = _rows_of(values, [sensor])
    if len(set(values.readings[rows].tolist())) < _FEWEST_ROWS:
        return
    for column in dict.fromkeys(values.names[rows].tolist()):
        offset = Parameter(Kind.OFFSET, rows & (values.names == column), name)
        is_heading = column == "bearing" and isinstance(sensor.model, Polar)
        yield Hypothesis("heading" if is_heading else "bias", (offset,), name, column)
    if (lengths := rows & _is_length(values)).any():
        yield Hypothesis("scale", (Parameter(Kind.GAIN, lengths, name),), name, values.names[lengths][0])
    if not isinstance(sensor.model, Position) and sensor.is_fixed and not values.has_own_place[rows].any():
        axes = range(values.plan.scenario.motion.dimensions)
        yield Hypothesis("position", tuple(Parameter(Kind.SHIFT, rows, name, axis) for axis in axes), name)
    if not rows.all():
        yield Hypothesis("clock", (Parameter(Kind.DELAY, rows, name),), name)


def _of_lengths(values: Values, sensors: Sequence[Sensor]) -> Iterator[Hypothesis]:
    ranging = [each for each in sensors if isinstance(each.model, Polar) and each.columns[0] == "range"]
    ranges = _rows_of(values, ranging) & (values.names == "range")
    if len(ranging) > 1:
        yield from _offsets(values, ranging, ranges, "range")
        yield _usual_gain("scale", ranges, ranging, "range", _USUAL_SCALE)
    differencing = [each for each in sensors if each.takes_reference]
    for group, column in ((ranging, "range"), (differencing, "tdoa")):
        if len(group) > 1:
            gain = Parameter(Kind.GAIN, _rows_of(values, group) & (values.names == column), _names(group))
            yield Hypothesis("unit", (gain,), gain.sensors, column)


def _of_signal_strengths(values: Values, sensors: Sequence[Sensor]) -> Iterator[Hypothesis]:
    receivers = [each for each in sensors if isinstance(each.model, SignalStrength)]
    if len(receivers) < 2:
        return
    rows = _rows_of(values, receivers)
    names = _names(receivers)
    yield from _offsets(values, receivers, rows, "rssi")
    yield _usual_gain("path loss", rows, receivers, "rssi", _USUAL_EXPONENT)
    if len(values.labels) > 1:
        for number, label in enumerate(values.labels):
            if (own := rows & (values.targets == number)).sum() >= _FEWEST_ROWS:
                yield Hypothesis("bias", (Parameter(Kind.OFFSET, own, names),), (), "rssi", label)


def _usual_gain(cause: str, rows: Mask, sensors: Sequence[Sensor], column: str, width: float) -> Hypothesis:
    names = _names(sensors)
    gain = Parameter(Kind.GAIN, rows, names)
    return Hypothesis(cause, (gain,), names, column, is_usual=True, least_width=width)


def _offsets(values: Values, sensors: Sequence[Sensor], rows: Mask, column: str) -> Iterator[Hypothesis]:
    """One that all share, and one for each."""
    names = _names(sensors)
    own = [Parameter(Kind.OFFSET, rows & _rows_of(values, [each]), (each.name,)) for each in sensors]
    shared = Parameter(Kind.OFFSET, rows, names)
    yield Hypothesis("bias", (shared,), names, column, is_usual=True, least_width=_USUAL_OFFSETS[column])
    yield Hypothesis("bias", tuple(own), names, column, is_usual=True)


def _of_height(values: Values, sensors: Sequence[Sensor]) -> Iterator[Hypothesis]:
    """A 2D target that is higher is as if all sensors with a z were lower."""
    raised = [each for each in sensors if each.needs_position and len(each.model.position) == 3]
    if values.plan.scenario.motion.dimensions == 2 and len(raised) > 2:
        yield Hypothesis("height", (Parameter(Kind.SHIFT, _rows_of(values, raised), _names(raised), 2),), ())


def _is_length(values: Values) -> Mask:
    """A plugin's column may be one."""
    is_length: Mask = ~values.is_angle & (values.names != "rssi")
    return is_length


def _rows_of(values: Values, sensors: Sequence[Sensor]) -> Mask:
    return np.isin(values.sensors, [values.plan.sensor_index[each.name] for each in sensors])


def _names(sensors: Sequence[Sensor]) -> tuple[str, ...]:
    return tuple(each.name for each in sensors)
