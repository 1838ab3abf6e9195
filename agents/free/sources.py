"""A node's own readings. A source is any `Feed`: it is read on a thread of its own, and may block."""

import contextlib
import logging
import queue
import socket
import threading
import time
from collections import Counter
from collections.abc import Iterator
from pathlib import Path

from primex.errors import InputError, quoted
from primex.estimation.reading import NANOSECONDS, Reading
from primex.fusion.plan import Plan
from primex.inputs.cells import format_time
from primex.inputs.lines import Lines
from primex.inputs.log_format import LogFormat
from primex.inputs.recording import Recording
from primex.inputs.row import Row
from primex.inputs.rows import Logs
from primex.inputs.screening import Screening
from primex.inputs.steps import Feed, LogFeed, Step
from primex.inputs.targets import Naming
from primex.inputs.times import FirstDay
from primex.networks.geodesy import Frame
from primex.runs.free_node import OLDEST_READING
from primex.runs.orbit import Orbit

log = logging.getLogger(__name__)

_FARTHEST_SECONDS, _PLAYED_AHEAD_SECONDS = 60, 2
_WAITING = 1000


def is_worth_telling(count: int) -> bool:
    """The 1st, 10th, 100th and so on, so that a fault that lasts is neither forgotten nor a flood."""
    return str(count).rstrip("0") == "1"


def own_rows(
    name: str, plan: Plan, logs: Logs, path: Path | None, ignored: Counter[str], naming: Naming
) -> Iterator[Row]:
    """A log's rows for this node's sensor. Its rows need not name it."""
    # Without an origin, this frame would take one from the readings, and each node another.
    frame, own = plan.scenario.frame() if plan.frame.origin is None else plan.frame, plan.sensor_index[name]
    for row in logs.rows(path, plan.sensors, frame, Screening(plan.acquires), name, naming):
        _require_shared_origin(plan, frame)
        if row.sensor in (own, -1):
            yield row
        elif row.numbers:
            ignored["other sensors"] += 1
            if ignored["other sensors"] == 1:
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


class LiveLines(Lines):
    """Standard input for a node that must outlast a garbled line."""

    def __init__(self, ignored: Counter[str]) -> None:
        super().__init__(None)
        self._ignored = ignored

    def refuse_row(self, problem: str) -> None:
        self._ignored["bad"] += 1
        if is_worth_telling(count := self._ignored["bad"]):
            self.warn(f"{problem} Such rows are skipped ({count:,} so far).")


class Stream(LogFeed):
    """Rows as they arrive, each as a step of its own."""

    def __init__(self, name: str, plan: Plan, format: LogFormat, day: FirstDay) -> None:
        naming = Naming(expected=True, at_any_time=True, associate=plan.scenario.targets.associate)
        super().__init__("standard input", plan.sensors, 0, naming)
        self._name, self._plan, self._logs = name, plan, Logs(format, day)

    def lines(self) -> Lines:
        return LiveLines(self.ignored)

    def __iter__(self) -> Iterator[Step]:
        if not (lines := self.lines()).peek(1):
            return
        self._source, before = lines.source, None
        self._logs.attach(lines)
        for row in own_rows(self._name, self._plan, self._logs, None, self.ignored, self._naming):
            if row == before and row.numbers:
                self._note("duplicate", row, "is there twice, and is used once")
            else:
                yield self._step([before := row])


class Playback(Feed):
    """A file, read and checked at once. Each reading is given out shortly before its own time."""

    def __init__(self, name: str, plan: Plan, path: Path, logs: Logs, offset: int) -> None:
        super().__init__()
        if path.exists() and not (path.is_file() or path.is_dir()):
            raise InputError(f"{path}: this is not a plain file. Give it as --measurements - < {path}")
        # Other nodes may read other names.
        naming = Naming(expected=True, associate=plan.scenario.targets.associate)
        rows = own_rows(name, plan, logs, path, self.ignored, naming)
        self._recording = recording = Recording([str(path)], lambda _: rows, plan.sensors, 0, [name], naming)
        self.ignored = recording.ignored = recording.ignored + self.ignored
        self._offset, now = offset, time.time_ns()
        if recording.last_time + offset < now:
            soon = (now - recording.first_time) // NANOSECONDS + 30
            raise InputError(
                f"{path}: its last time, {format_time(recording.last_time + offset)} s, is past, and a node "
                f"plays a file by its Unix times. To play it 30 s from now, give every node "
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


class SourceInbox:
    """Reads a source, and keeps the readings that are neither too old nor too far ahead.

    When the node is busy, the source waits. An error of the source is raised by `take`.
    """

    def __init__(self, name: str, source: Feed, period: float, offset: int = 0) -> None:
        """`offset` is added to each time."""
        self._name, self._period, self._offset = name, period, offset
        self.ignored: Counter[str] = source.ignored
        self._may_tell_early = isinstance(source, Stream)
        self._waiting: queue.Queue[tuple[int, Reading] | Exception] = queue.Queue(_WAITING)
        self._bell, self._rope = socket.socketpair()
        self._rope.setblocking(False)
        self.readable = self._bell.fileno()
        threading.Thread(target=self._read, args=(source,), daemon=True).start()

    def take(self) -> Iterator[tuple[int, Reading]]:
        self._bell.recv(2**16)
        for _ in range(self._waiting.qsize()):
            if isinstance(item := self._waiting.get(), Exception):
                raise item
            yield item

    def close(self) -> None:
        self._bell.close()
        self._rope.close()

    def _read(self, source: Feed) -> None:
        try:
            for step in filter(None, source):
                for reading in step.readings.get(self._name, ()):
                    if self._is_timely(made := step.time + reading.delay + self._offset):
                        self._put((made, reading))
            log.info("The readings have ended. The node goes on relaying.")
        except Exception as error:
            self._put(error)

    def _put(self, item: tuple[int, Reading] | Exception) -> None:
        self._waiting.put(item)
        with contextlib.suppress(OSError):
            self._rope.send(b"!")

    def _is_timely(self, made: int) -> bool:
        ahead = (made - time.time_ns()) / NANOSECONDS
        if -OLDEST_READING * self._period < ahead < max(_FARTHEST_SECONDS, 2 * self._period):
            if self._may_tell_early and ahead > self._period:
                self._may_tell_early = False
                log.warning(
                    "A reading of sensor %s is %.2f s in the future. Such readings wait for their time. "
                    "If the sensor's clock is fast, the track is that much behind: set the clock right.",
                    quoted(self._name),
                    ahead,
                )
            return True
        self.ignored[cause := "late" if ahead < 0 else "future"] += 1
        if is_worth_telling(self.ignored[cause]):
            log.warning(
                "A reading of sensor %s is %s s %s, and is not used (%s so far). Stamp readings with the "
                "Unix time, check the sensor's clock, or set --time-offset.",
                quoted(self._name),
                f"{abs(ahead):,.1f}",
                "late" if ahead < 0 else "in the future",
                f"{self.ignored[cause]:,}",
            )
        return False


class Simulation(Feed):
    """The node's sensor, reading the `Orbit` once in each step."""

    def __init__(self, name: str, plan: Plan) -> None:
        super().__init__()
        self._name, self._orbit, self._period = name, Orbit(plan), round(plan.scenario.period * NANOSECONDS)
        if plan.scenario.targets.is_scene:
            log.info("A node simulates one target and no clutter. For the scene, use launch --free-running.")

    def __iter__(self) -> Iterator[Step]:
        while True:
            due = (time.time_ns() // self._period + 1) * self._period
            yield Step(due, {self._name: self._orbit.readings(self._name, due)})
            # A clock that has been set back ends the wait too.
            while 0 < (left := due - time.time_ns()) <= self._period:
                time.sleep(min(left / NANOSECONDS, 0.5))
