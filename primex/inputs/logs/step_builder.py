"""Joining a log's rows into steps."""

import itertools
import logging
from collections.abc import Iterable, Iterator, Mapping, Sequence
from operator import attrgetter

from primex import limits
from primex.errors import InputError, listed, quoted
from primex.estimation.earth import ANY_ALTITUDE
from primex.estimation.reading import Reading, latest_of_each
from primex.estimation.sensor import Sensor
from primex.inputs.logs.arrivals import Arrivals
from primex.inputs.logs.naming import Naming
from primex.inputs.logs.row import (
    ARRIVAL,
    HEADING,
    HEIGHT,
    IMPOSSIBLE,
    POSE,
    POSITION,
    UNPLACED,
    Row,
    own_time,
    reading_of,
)
from primex.inputs.steps import Input, Step
from primex.inputs.text.cells import format_time
from primex.inputs.text.log_format import LogFormat

log = logging.getLogger(__name__)

DUPLICATE = "is there twice, and is used once"
_DELAY = attrgetter("delay")
_UNPAIRED = (
    "is the only one to hear a signal, which gives no difference. If one signal's rows have different times, "
    "set --group-within"
)
_TOO_FAR_APART = (
    "hears a signal further from its reference's arrival than their distance allows. Such readings are "
    "skipped and counted. Check the unit of the arrivals, --signal-speed and the receivers' clocks"
)


class StepBuilder(Input):
    """Joins a log's rows into steps, and counts those that it cannot use."""

    def __init__(
        self, source: str, sensors: Mapping[str, Sensor], format: LogFormat, naming: Naming | None = None
    ) -> None:
        super().__init__()
        self._source = source
        self._names = list(sensors)
        self._naming = naming or Naming()
        self._sensors = list(sensors.values())
        self._span = round(format.group_within * 1e9)
        """How long after a step's first row its other rows may be."""
        self._arrivals = Arrivals(sensors, format.signal_speed)
        self._has_arrivals = False
        self._warned: set[object] = set()
        self._posed: dict[int, int] = {}
        """For each sensor that has had a row, the parts of its pose that its rows have given."""
        self._latest: dict[tuple[int, str], list[float]] = {}
        """For each sensor that skips repeats, and each target, the values of its last reading."""

    @property
    def named(self) -> bool:
        return self._naming.named

    def _start_over(self) -> None:
        self._posed.clear()
        self._latest.clear()
        self.partial = 0

    def _allow_for(self, marks: int) -> None:
        """The rows of one signal's arrivals belong in one step."""
        if marks & ARRIVAL and not self._has_arrivals:
            self._has_arrivals = True
            self._span += self._arrivals.crossing

    def step(self, rows: Sequence[Row], time: int | None = None) -> Step:
        """One step, by default at its first row's time. The order of rows does not change it."""
        time = min([row.time for row in rows]) if time is None else time
        by_sensor: dict[int, list[Reading]] = {}
        usable = sorted(self._placed(self._with_differences(rows) if self._has_arrivals else rows))
        notes = []
        seen = set()
        for row, before in zip(usable, [None, *usable], strict=False):
            if row == before:
                notes.append(("duplicate", row, DUPLICATE))
                continue
            if self._is_held(row):
                self.ignored["held"] += 1
                continue
            reading = reading_of(row.numbers or (), self._sensors[row.sensor], row.time - time)
            if row.target:
                reading = reading._replace(target=row.target)
            by_sensor.setdefault(row.sensor, []).append(reading)
            self.partial += bool(reading.absent) or ANY_ALTITUDE in (reading.sigma or ())
            occasion = row.sensor, reading.delay, reading.reference, row.target
            if occasion in seen and not self._naming.associate:
                notes.append(("repeated", row, "has more than one reading, and all are used"))
            seen.add(occasion)
        most = limits.READINGS_PER_SENSOR_AND_STEP
        for sensor, own in by_sensor.items():
            if len(own) > most and len(latest_of_each(own, most)) < len(own):
                raise InputError(
                    f"{self._source}: sensor {quoted(self._names[sensor])} has {len(own):,} readings "
                    f"at time {format_time(time)}; the limit is {most:,}. "
                    "Check the time column."
                )
            own.sort(key=_DELAY)
        for note in notes:  # Only now, so that a refused step gets one message.
            self._note(*note)
        readings = {self._names[k]: tuple(own) for k, own in sorted(by_sensor.items())}
        if not self._naming.named:
            return Step(time, readings)
        return Step(time, readings, targets=tuple(sorted({row.target for row in rows if row.target})))

    def _with_differences(self, rows: Sequence[Row]) -> list[Row]:
        taken = [row for row in rows if not row.marks & ARRIVAL]
        arrivals = sorted(row for row in rows if row.marks & ARRIVAL)
        for row, before in zip(arrivals[1:], arrivals, strict=False):
            if row == before:
                self._note("duplicate", row, DUPLICATE)
        for signal in self._arrivals.signals([row for row, _ in itertools.groupby(arrivals)]):
            differences = [*self._arrivals.differences(signal)]
            taken += differences
            if not differences:
                self._note("unpaired", next(iter(signal.values())), _UNPAIRED)
            for row in differences:
                if row.marks & IMPOSSIBLE:
                    self._warn("impossible", row, _TOO_FAR_APART)
        return taken

    def _is_held(self, row: Row) -> bool:
        sensor = self._sensors[row.sensor]
        if not (sensor.skips_repeats and row.numbers):
            return False
        values = row.numbers[: len(sensor.columns)]
        before = self._latest.pop((row.sensor, row.target), None)
        self._latest[row.sensor, row.target] = values
        if len(self._latest) > limits.TARGETS:
            del self._latest[next(iter(self._latest))]
        return values == before

    def _placed(self, rows: Sequence[Row]) -> Iterator[Row]:
        """The rows with a reading. Once a sensor's rows have given its pose, the topology's is stale."""
        if len(rows) > 1:
            rows = sorted(
                rows, key=lambda row: (own_time(row, self._sensors[row.sensor]), -(row.marks & POSE))
            )
        for row in rows:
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
