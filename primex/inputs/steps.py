"""Steps: what the sensors read at one time, from a recording, a live feed or a simulated target."""

import logging
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from typing import NamedTuple

import numpy as np

from primex import limits
from primex.errors import InputError, listed, quoted
from primex.estimation.metrics import TrueState
from primex.estimation.reading import Reading, Readings
from primex.estimation.sensor import Sensor
from primex.inputs.cells import format_time
from primex.inputs.rows import Row

log = logging.getLogger(__name__)


class Step(NamedTuple):
    time: int
    """In nanoseconds."""
    readings: dict[str, Readings]
    """By sensor, in node order."""
    truth: TrueState | None = None


class Feed(ABC):
    """A source of steps. A live one yields None while it waits."""

    def __init__(self) -> None:
        self.ignored: Counter[str] = Counter()
        """Rows that were not used, by cause: missing, duplicate, late or far."""

    @abstractmethod
    def __iter__(self) -> Iterator[Step | None]: ...


class LogFeed(Feed):
    """A feed that joins a log's rows into steps."""

    def __init__(self, source: str, sensors: Mapping[str, Sensor], group_within: float) -> None:
        super().__init__()
        self._source, self._names = source, list(sensors)
        self._span = round(group_within * 1e9)
        self._warned: set[str] = set()

    def _step(self, rows: Iterable[Row]) -> Step:
        """One step, at its first row's time. The order of rows does not change it."""
        rows = list(rows)
        usable = sorted(row for row in rows if row.values is not None)
        if missing := sum(row.values is None and row.sensor >= 0 for row in rows):
            self.ignored["missing"] += missing
        time = min(row.time for row in rows)
        by_sensor: dict[int, list[list[float] | None]] = {}
        notes = []
        for row, before in zip(usable, [None, *usable], strict=False):
            if row == before:
                notes.append(("duplicate", row, "is there twice, and is used once"))
                continue
            by_sensor.setdefault(row.sensor, []).append(row.values)
            if before and before[:2] == row[:2]:
                notes.append(("repeated", row, "has more than one reading, and all are used"))
        readings = {}
        for sensor, values in sorted(by_sensor.items()):
            if len(values) > limits.READINGS_PER_SENSOR_AND_STEP:
                raise InputError(
                    f"{self._source}: sensor {quoted(self._names[sensor])} has {len(values):,} readings "
                    f"at time {format_time(time)}; the limit is {limits.READINGS_PER_SENSOR_AND_STEP:,}. "
                    "Check the time column."
                )
            readings[self._names[sensor]] = tuple(map(Reading, np.array(values)[:, :, None]))
        for note in notes:  # Only now, so that a refused step gets one message.
            self._note(*note)
        return Step(time, readings)

    def _tell_of_silence(self, heard: Iterable[int]) -> None:
        """Warn of the sensors that are not among those `heard`."""
        silent = [quoted(self._names[k]) for k in sorted(set(range(len(self._names))).difference(heard))]
        if silent:
            subject = f"sensor {silent[0]} has" if len(silent) == 1 else f"sensors {listed(silent)} have"
            log.warning("%s: %s no rows with a reading.", self._source, subject)

    def _note(self, cause: str, row: Row, what: str) -> None:
        """Count a row, and warn of the first of its kind."""
        if cause not in self._warned:
            self._warned.add(cause)
            name = quoted(self._names[row.sensor]) if row.sensor >= 0 else "none"
            log.warning("%s: sensor %s at time %s %s.", self._source, name, format_time(row.time), what)
        if cause != "repeated":
            self.ignored[cause] += 1
