"""One sensor's part of a log's row, as plain numbers that sort, compare and pack into arrays."""

import math
from array import array
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from primex.estimation.reading import Reading
from primex.estimation.sensor import Sensor

NONE = math.inf
"""Stands for a number that is not given. Unlike NaN, it equals itself."""

POSITION, HEIGHT, HEADING, UNPLACED, IMPOSSIBLE, ARRIVAL = (1 << bit for bit in range(6))
POSE = POSITION | HEIGHT | HEADING


class Details(NamedTuple):
    """What a row says besides its values and their sigmas."""

    delay: float = 0.0
    """In nanoseconds."""
    reference: float = NONE
    """The node's place in the topology."""
    x: float = NONE
    y: float = NONE
    z: float = NONE
    heading: float = NONE


NO_DETAILS = Details()


class Row(NamedTuple):
    time: int
    sensor: int
    """Its place among the sensors, or −1 for a row that only marks a step."""
    numbers: list[float] | None
    """The values, and if there is more to say, the `Details` and the sigmas. None: there is no reading.

    A row that is marked `ARRIVAL` has no value yet, and ends in its node's place and its time of arrival.
    """
    marks: int = 0
    """The parts of the pose that the row gives, and why it has no reading if that is not just missing."""
    target: str = ""


def fingerprint(row: Row) -> int:
    """The same for a row that is sent again. Of the numbers' bytes, since Python hashes −1 and −2 alike."""
    return hash((row.time, row.sensor, row.marks, row.target, array("d", row.numbers or ()).tobytes()))


def own_time(row: Row, sensor: Sensor) -> int:
    delay = [] if row.marks & ARRIVAL else (row.numbers or [])[len(sensor.columns) :][:1]
    return row.time + int(sum(delay))


def reading_of(numbers: Sequence[float], sensor: Sensor, delay: int = 0) -> Reading:
    count = len(sensor.columns)
    values = numbers[:count]
    rest = numbers[count:]
    absent = tuple(k for k, value in enumerate(values) if value == NONE) if NONE in values else ()
    column = np.array([0.0 if value == NONE else value for value in values] if absent else values)[:, None]
    if not rest:
        return Reading(column, absent, delay)
    details = Details(*rest[: len(NO_DETAILS)])
    sigmas = rest[len(NO_DETAILS) :]
    return Reading(
        column,
        absent,
        delay + int(details.delay),
        tuple(None if sigma == NONE else sigma for sigma in sigmas) if min(sigmas) < NONE else None,
        tuple(axis for axis in (details.x, details.y, details.z) if axis != NONE) or None,
        None if details.heading == NONE else details.heading,
        None if details.reference == NONE else sensor.sites.names[int(details.reference)],
    )
