"""Steps: what the sensors read at one time, from a recording, a live feed or a simulated target."""

import logging
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from typing import NamedTuple

from primex import limits
from primex.errors import InputError, listed, quoted
from primex.estimation.metrics import TrueState
from primex.estimation.reading import Reading, Readings, latest_of_each
from primex.estimation.sensor import Sensor
from primex.inputs.cell_text import format_time
from primex.inputs.row import HEADING, HEIGHT, IMPOSSIBLE, POSE, POSITION, UNPLACED, Row, own_time, reading_of
from primex.inputs.targets import Naming

log = logging.getLogger(__name__)


class Step(NamedTuple):
    time: int
    """In nanoseconds."""
    readings: dict[str, Readings]
    """By sensor, in node order."""
    truth: TrueState | None = None
    truths: Mapping[str, TrueState] | None = None
    """In place of `truth` where there are several targets: those that are there, by name."""
    targets: tuple[str, ...] = ()
    """The names that have a row."""


class Feed(ABC):
    """A source of steps. A live one yields None while it waits."""

    def __init__(self) -> None:
        self.ignored: Counter[str] = Counter()
        """Unused rows, by cause: missing, impossible, unplaced, duplicate, late, far, unnamed, too many."""
        self.partial = 0
        """Readings that were used with some of their values missing."""

    @abstractmethod
    def __iter__(self) -> Iterator[Step | None]: ...


class LogFeed(Feed):
    """A feed that joins a log's rows into steps."""

    def __init__(
        self, source: str, sensors: Mapping[str, Sensor], group_within: float, naming: Naming | None = None
    ) -> None:
        super().__init__()
        self._source = source
        self._names = list(sensors)
        self._naming = naming or Naming()
        self._sensors = list(sensors.values())
        self._span = round(group_within * 1e9)
        self._warned: set[object] = set()
        self._posed: dict[int, int] = {}
        """For each sensor that has had a row, the parts of its pose that its rows have given."""

    def _start_over(self) -> None:
        self._posed.clear()
        self.partial = 0

    def _step(self, rows: Iterable[Row]) -> Step:
        """One step, at its first row's time. The order of rows does not change it."""
        rows = list(rows)
        time = min(row.time for row in rows)
        by_sensor: dict[int, list[Reading]] = {}
        usable = sorted(self._placed(rows))
        notes = []
        seen = set()
        for row, before in zip(usable, [None, *usable], strict=False):
            if row == before:
                notes.append(("duplicate", row, "is there twice, and is used once"))
                continue
            reading = reading_of(row.numbers or (), self._sensors[row.sensor], row.time - time)
            if row.target:
                reading = reading._replace(target=row.target)
            by_sensor.setdefault(row.sensor, []).append(reading)
            self.partial += bool(reading.absent)
            if (
                occasion := (row.sensor, reading.delay, reading.reference, row.target)
            ) in seen and not self._naming.associate:
                notes.append(("repeated", row, "has more than one reading, and all are used"))
            seen.add(occasion)
        for sensor, own in by_sensor.items():
            if len(own) > (most := limits.READINGS_PER_SENSOR_AND_STEP) and len(
                latest_of_each(own, most)
            ) < len(own):
                raise InputError(
                    f"{self._source}: sensor {quoted(self._names[sensor])} has {len(own):,} readings "
                    f"at time {format_time(time)}; the limit is {most:,}. "
                    "Check the time column."
                )
            own.sort(key=lambda reading: reading.delay)
        for note in notes:  # Only now, so that a refused step gets one message.
            self._note(*note)
        readings = {self._names[k]: tuple(own) for k, own in sorted(by_sensor.items())}
        return Step(time, readings, targets=tuple(sorted({row.target for row in rows if row.target})))

    def _placed(self, rows: list[Row]) -> Iterator[Row]:
        """The rows with a reading. Once a sensor's rows have given its pose, the topology's is stale."""
        for row in sorted(
            rows, key=lambda row: (own_time(row, self._sensors[row.sensor]), -(row.marks & POSE))
        ):
            known = self._posed.get(row.sensor, 0)
            given = row.marks & POSE
            if given & ~known and self._posed.get(row.sensor) is not None:
                late = f"has its first {_parts(given & ~known)}. Its earlier readings took the topology's"
                self._warn("first pose", row, late)
            if given or row.numbers:
                self._posed[row.sensor] = known | given
            if row.marks & IMPOSSIBLE:
                self.ignored["impossible"] += 1
            elif row.marks & UNPLACED or (row.numbers and known & ~given):
                lacks = _parts(known & ~given or POSITION)
                self._note("unplaced", row, f"has no {lacks}. Such readings are not used. Fill in the cells")
            elif row.numbers and self._naming.named and not row.target:
                self._note("unnamed", row, "names no target. Such readings are not used. Fill in the cells")
            elif row.numbers:
                yield row
            elif row.sensor >= 0:
                self.ignored["missing"] += 1

    def _tell_of_silence(self, heard: Iterable[int]) -> None:
        """Warn of the sensors that are not among those `heard`."""
        silent = [quoted(self._names[k]) for k in sorted(set(range(len(self._names))).difference(heard))]
        if silent:
            subject = f"sensor {silent[0]} has" if len(silent) == 1 else f"sensors {listed(silent)} have"
            log.warning("%s: %s no rows with a reading.", self._source, subject)

    def _note(self, cause: str, row: Row, what: str) -> None:
        """Count a row, and warn of the first of its kind."""
        self._warn(cause, row, what)
        if cause != "repeated":
            self.ignored[cause] += 1

    def _warn(self, cause: str, row: Row, what: str) -> None:
        if cause not in self._warned:
            self._warned.add(cause)
            subject = f"sensor {quoted(self._names[row.sensor])}" if row.sensor >= 0 else "a row"
            log.warning("%s: %s at time %s %s.", self._source, subject, format_time(row.time), what)


def _parts(marks: int) -> str:
    names = {POSITION: "position", HEIGHT: "sensor_z", HEADING: "sensor_heading"}
    return next(name for mark, name in names.items() if marks & mark)
