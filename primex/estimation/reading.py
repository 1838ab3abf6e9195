"""A reading: what a sensor measured, with all that was true of that measurement alone."""

import itertools
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from operator import attrgetter, itemgetter
from typing import NamedTuple

from primex.estimation.stacks import Array

NANOSECONDS = 10**9
LONE = ""
"""The label of the target whose readings have no name."""


class Reading(NamedTuple):
    """Where a field is None, the topology's value holds."""

    values: Array
    """One row for each of the sensor's columns, and one column for each Monte Carlo run."""
    absent: tuple[int, ...] = ()
    """The rows that were not measured. They hold 0."""
    delay: int = 0
    """How long after its step's time it was taken, in nanoseconds. For a free-running node it is before."""
    sigma: tuple[float | None, ...] | None = None
    """The noise of each row."""
    position: tuple[float, ...] | None = None
    heading: float | None = None
    reference: str | None = None
    """The other node of a time difference."""
    target: str | None = None
    """Whose reading it is, where targets have names."""

    @property
    def is_plain(self) -> bool:
        """Whether the values are all that there is to it."""
        return self[1:] == _PLAIN

    def described(self) -> dict[str, object]:
        """The values and the fields that are set, as plain data."""
        fields = zip(self._fields[1:], self[1:], _PLAIN, strict=True)
        return {"values": self.values[:, 0].tolist()} | {k: v for k, v, usual in fields if v != usual}


_PLAIN = tuple(Reading._field_defaults.values())

_details_of = itemgetter(slice(1, None))
_target_of = attrgetter("target")

Readings = tuple[Reading, ...]
"""What one sensor read in one step."""
SensorReadings = Mapping[str, Readings]
"""A step's readings by their sensor, in node order."""


def are_plain(readings: Iterable[Reading]) -> bool:
    return all(map(_PLAIN.__eq__, map(_details_of, readings)))


def by_target(readings: SensorReadings) -> Mapping[str, SensorReadings]:
    """Each label's readings, as a run on that target alone would have them."""
    if not any(map(_target_of, itertools.chain(*readings.values()))):
        return {LONE: readings} if readings else {}
    lists: dict[str, dict[str, list[Reading]]] = {}
    for sensor, own in readings.items():
        for reading in own:
            of_target = lists.setdefault(reading.target or LONE, {})
            of_target.setdefault(sensor, []).append(Reading(*reading[:-1]))
    return {label: {sensor: tuple(own) for sensor, own in its.items()} for label, its in lists.items()}


def latest_of_each(readings: Sequence[Reading], most: int) -> Readings:
    """Of readings in time order, the last `most` of each target."""
    counts = Counter[str | None]()
    kept = []
    for reading in reversed(readings):
        counts[reading.target] += 1
        if counts[reading.target] <= most:
            kept.append(reading)
    return tuple(kept[::-1])


def targets_of(readings: Iterable[Readings]) -> tuple[str, ...]:
    """The names in these readings, sorted."""
    return tuple(sorted({reading.target for own in readings for reading in own if reading.target}))
