"""A node's own readings. A source is any `Feed`: it is read on a thread of its own, and may block."""

import logging
import threading
import time
from collections.abc import Iterator
from pathlib import Path

from agents.free.incoming import Incoming, StandardInput
from primex import limits
from primex.bus.control import HEARTBEAT_SECONDS
from primex.drivers.free_node import OLDEST_READING
from primex.errors import InputError, quoted
from primex.estimation.reading import NANOSECONDS
from primex.inputs.logs.naming import Naming, NodeNaming
from primex.inputs.logs.reader import Logs, live_anchors
from primex.inputs.logs.recording import Recording
from primex.inputs.logs.row import ARRIVAL, Row, fingerprint
from primex.inputs.logs.row_reader import Own
from primex.inputs.logs.screening import Screening
from primex.inputs.logs.step_builder import DUPLICATE, StepBuilder
from primex.inputs.steps import Feed, Step
from primex.inputs.text.cells import format_time
from primex.inputs.text.log_format import LogFormat
from primex.inputs.text.times import FirstDay
from primex.networks.geodesy import Frame
from primex.plan import Plan
from primex.simulation.target import CirclingTarget

log = logging.getLogger(__name__)

_SOON_SECONDS = 30
"""Time enough to start the nodes by hand, in a start that a message suggests."""
_PLAYED_AHEAD_SECONDS = 2
_OTHER_SENSORS = "other sensors"
FARTHEST_SECONDS = 60
"""A reading from further ahead is not kept until its time."""
_MOST_REMEMBERED = 100_000


def own_rows(name: str, plan: Plan, logs: Logs, path: str, naming: Naming, own: Own) -> Iterator[Row]:
    """A log's rows for this node's sensor, which need not name it, and the arrivals at all receivers."""
    # Without an origin, this frame would take one from the readings, and each node another.
    frame = plan.scenario.frame() if plan.frame.origin is None else plan.frame
    index = plan.sensor_index[name]
    for row in logs.rows(path, plan.sensors, frame, Screening(plan.acquires), naming, own):
        _require_shared_origin(plan, frame)
        if row.sensor in (index, -1) or row.marks & ARRIVAL:
            yield row
        elif row.numbers:
            logs.ignored[_OTHER_SENSORS] += 1
            if logs.ignored[_OTHER_SENSORS] == 1:
                other = quoted(plan.topology.sensors[row.sensor])
                log.info("Only the rows of sensor %s are used, and not those of %s.", quoted(name), other)


def _require_shared_origin(plan: Plan, frame: Frame) -> None:
    if frame.origin and not plan.frame.origin:
        raise InputError(
            f"{plan.scenario.source}: the readings are in degrees, and all nodes need one origin for them. "
            f"Add origin = {{ lat = {frame.origin.lat:.4f}, lon = {frame.origin.lon:.4f} }} on every node."
        )


class NoReadings(Feed):
    """A relay's source."""

    def __iter__(self) -> Iterator[Step]:
        threading.Event().wait()
        return iter(())


class Stream(StepBuilder, Feed):
    """Rows as they arrive, each as a step of its own. By default they come from standard input."""

    def __init__(
        self, name: str, plan: Plan, format: LogFormat, day: FirstDay, incoming: Incoming | None = None
    ) -> None:
        names = [*live_anchors(plan.sensors), "sensor", "target"]
        self.incoming = incoming or StandardInput(names, format.for_file("-"))
        super().__init__(self.incoming.source, plan.sensors, format, NodeNaming(associate=plan.associates))
        self._name = name
        self._plan = plan
        self._logs = Logs(format, day)
        self._logs.live = self.incoming
        self._logs.ignored = self.incoming.ignored = self.ignored
        self._recent = _RecentRows(FARTHEST_SECONDS + (OLDEST_READING + 2) * plan.scenario.period)
        self._signals: dict[str, dict[str, Row]] = {}
        """For each target, the arrivals of its latest signal."""

    def __iter__(self) -> Iterator[Step]:
        while self.incoming.has_more():
            try:
                yield from self._steps()
            except InputError as error:
                self.incoming.recover(error)

    def _own(self) -> str:
        if self.ignored[_OTHER_SENSORS]:
            self.incoming.note(
                "some rows name another sensor. Those that name none count as this node's.", logging.WARNING
            )
        return self._name

    def _steps(self) -> Iterator[Step]:
        for row in own_rows(self._name, self._plan, self._logs, "-", self._naming, self._own):
            if row.numbers and self._recent.is_repeat(row):
                self._note("duplicate", row, DUPLICATE)
            elif rows := self._paired(row) if row.marks & ARRIVAL else [row]:
                yield self.step(rows)

    def _paired(self, row: Row) -> list[Row]:
        """The node's own arrival and its reference's, as soon as both have come."""
        self._allow_for(row.marks)
        pair = self._name, self._plan.sensors[self._name].reference
        if (receiver := self._arrivals.name_of(row)) not in pair:
            return []
        signal = self._signals.pop(row.target, {})
        if any(name != receiver and abs(own.time - row.time) <= self._span for name, own in signal.items()):
            return [*signal.values(), row]
        if self._name in signal:
            self._note(
                "unpaired", signal[self._name], "hears a signal that its reference does not, or has none"
            )
        if len(self._signals) < limits.TARGETS:
            self._signals[row.target] = {receiver: row}
        return []


class _RecentRows:
    """It remembers each row for as long as a copy could still be in time."""

    def __init__(self, seconds: float) -> None:
        self._span = seconds * NANOSECONDS
        self._since = time.time_ns()
        self._newer: set[int] = set()
        self._older: set[int] = set()

    def is_repeat(self, row: Row) -> bool:
        if abs((now := time.time_ns()) - self._since) > self._span or len(self._newer) >= _MOST_REMEMBERED:
            self._older = self._newer
            self._newer = set()
            self._since = now
        own = fingerprint(row)
        is_known = own in self._newer or own in self._older
        self._newer.add(own)
        return is_known


class Playback(Feed):
    """A file, read and checked at once. Each reading is given out shortly before its own time."""

    def __init__(self, name: str, plan: Plan, path: Path, logs: Logs, offset: int) -> None:
        super().__init__()
        if path.exists() and not (path.is_file() or path.is_dir()):
            raise InputError(f"{path}: this is not a plain file. Give it as --measurements - < {path}")
        naming = NodeNaming(associate=plan.associates)
        rows = own_rows(name, plan, logs, str(path), naming, lambda: name)
        recording = Recording([str(path)], lambda _: rows, plan.sensors, logs.format, [name], naming)
        self._recording = recording
        self.ignored = recording.ignored = recording.ignored + logs.ignored
        self._offset = offset
        now = time.time_ns()
        if recording.last_time + offset < now:
            soon = (now - recording.first_time) // NANOSECONDS + _SOON_SECONDS
            raise InputError(
                f"{path}: its last time, {format_time(recording.last_time + offset)} s, is past, and a node "
                f"plays a file by its Unix times. To play it {_SOON_SECONDS} s from now, give every node "
                f"--time-offset {soon}. Or replay it with `primex launch --free-running`."
            )
        if (wait := (recording.first_time + offset - now) / NANOSECONDS) > _PLAYED_AHEAD_SECONDS:
            log.info("%s: its first reading is due in %s s.", path, f"{wait:,.0f}")

    def __iter__(self) -> Iterator[Step]:
        for step in self._recording:
            sleep_until(step.time + self._offset - _PLAYED_AHEAD_SECONDS * NANOSECONDS)
            self.partial = self._recording.partial
            yield step


def sleep_until(moment: int) -> None:
    """In short naps, since the clock may be set meanwhile."""
    while (left := moment - time.time_ns()) > 0:
        time.sleep(min(left / NANOSECONDS, 0.5))


class Simulation(Feed):
    """The node's sensor, reading the `CirclingTarget` once in each step."""

    def __init__(self, name: str, plan: Plan) -> None:
        super().__init__()
        self._name = name
        self.target = CirclingTarget(plan, time.time())
        self._period = plan.scenario.period_ns
        self._has_sources = bool(plan.topology.sources[name])
        if plan.scenario.targets.is_scene:
            log.info("A node simulates one target and no clutter. For the scene, use launch --free-running.")

    def __iter__(self) -> Iterator[Step]:
        if self._has_sources:
            self.target.is_agreed.wait(HEARTBEAT_SECONDS)
        while True:
            due = (time.time_ns() // self._period + 1) * self._period
            yield Step(due, {self._name: self.target.readings(self._name, due)})
            # A clock that has been set back ends the wait too.
            while 0 < (left := due - time.time_ns()) <= self._period:
                time.sleep(min(left / NANOSECONDS, 0.5))
