"""Readings on the wire: bare values where that is all there is to them, and else a record for each."""

import math
from typing import Any

import numpy as np

from primex import limits
from primex.bus.densities import FLOAT
from primex.bus.frames import BadMessage
from primex.estimation.reading import NANOSECONDS, Reading, Readings, are_plain
from primex.estimation.sensor import Sensor


def pack_readings(readings: Readings) -> bytes | list[list[object]]:
    """Where values carry many runs, this is the first."""
    values = [reading.values[:, 0].astype(FLOAT, copy=False).tobytes() for reading in readings]
    if are_plain(readings):
        return b"".join(values)
    return [[packed, *z[1 : None if z.target else -1]] for packed, z in zip(values, readings, strict=True)]


def unpack_readings(packed: object, sensor: Sensor) -> Readings:
    if type(packed) is list and packed:
        readings = tuple(_record(fields, sensor) for fields in packed)
        if len(readings) > limits.READINGS_PER_SENSOR_AND_STEP * len({each.target for each in readings}):
            raise BadMessage("wrong shape")
        return readings
    return tuple(map(Reading, _values(packed, len(sensor.columns))))


def _values(packed: object, columns: int) -> Any:
    if type(packed) is not bytes or not packed or len(packed) % (columns * FLOAT.itemsize):
        raise BadMessage("wrong shape")
    values = np.frombuffer(packed, FLOAT)
    for value in values.tolist():
        if not abs(value) <= limits.MAGNITUDE:
            raise BadMessage("non-finite")
    return values.reshape(-1, columns, 1)


def _record(fields: object, sensor: Sensor) -> Reading:
    if type(fields) is not list or len(Reading._fields) - len(fields) not in (0, 1):
        raise BadMessage("wrong shape")
    packed, absent, delay, sigma, position, heading, reference, *target = fields
    columns = len(sensor.columns)
    values, *more = _values(packed, columns)
    if not (
        not more
        and _is_list(absent, range(columns), int)
        and all(0 <= row < columns for row in absent)
        and type(delay) is int
        and (sigma is None or _is_list(sigma, [columns], float, type(None)))
        and (position is None or _is_list(position, (2, 3), float))
        and (heading is None or type(heading) is float)
        and (reference is None or type(reference) is str)
        and all(type(name) is str for name in target)
    ):
        raise BadMessage("wrong shape")
    numbers = [value for value in (*(sigma or ()), *(position or ()), heading) if value is not None]
    if not math.hypot(*numbers) <= 4 * limits.MAGNITUDE or abs(delay) > limits.DELAY * NANOSECONDS:
        raise BadMessage("non-finite")
    sigma = sigma and tuple(sigma)
    position = position and tuple(position)
    reading = Reading(values, tuple(absent), delay, sigma, position, heading, reference, *target)
    if sensor.objection(reading):
        raise BadMessage("wrong shape")
    return reading


def _is_list(value: object, lengths: Any, *types: type) -> bool:
    return type(value) is list and len(value) in lengths and all(type(item) in types for item in value)
