"""A node's own readings. A source is any `Feed`: it is read on a thread of its own, and may block."""

import logging
import threading
import time
from collections import Counter
from collections.abc import Iterator
from pathlib import Path

from primex.errors import InputError, is_worth_telling, quoted
from primex.estimation.reading import NANOSECONDS
from primex.inputs.logs.naming import Naming, NodeNaming
from primex.inputs.logs.reader import Logs
from primex.inputs.logs.recording import Recording
from primex.inputs.logs.row import Row
from primex.inputs.logs.screening import Screening
from primex.inputs.logs.step_builder import StepBuilder
from primex.inputs.steps import Feed, Step
from primex.inputs.text.cells import format_time
from primex.inputs.text.lines import Lines
from primex.inputs.text.log_format import LogFormat
from primex.inputs.text.times import FirstDay
from primex.networks.geodesy import Frame
from primex.plan import Plan
from primex.simulation.target import CirclingTarget

log = logging.getLogger(__name__)

_PLAYED_AHEAD_SECONDS = 2


def own_rows(
    name: str, plan: Plan, logs: Logs, path: str, ignored: Counter[str], naming: Naming
) -> Iterator[Row]:
    """A log's rows for this node's sensor. Its rows need not name it."""
    # Without an origin, this frame would take one from the readings, and each node another.
    frame = plan.scenario.frame() if plan.frame.origin is None else plan.frame
    own = plan.sensor_index[name]
    for row in logs.rows(path, plan.sensors, frame, Screening(plan.acquires), naming, name):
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


class Stream(StepBuilder, Feed):
    """Rows as they arrive, each as a step of its own."""

    def __init__(self, name: str, plan: Plan, format: LogFormat, day: FirstDay) -> None:
        naming = NodeNaming(associate=plan.associates)
        super().__init__("standard input", plan.sensors, 0, naming)
        self._name = name
        self._plan = plan
        self._logs = Logs(format, day)

    def lines(self) -> Lines:
        return LiveLines(self.ignored)

    def __iter__(self) -> Iterator[Step]:
        if not (lines := self.lines()).peek(1):
            return
        self._source = lines.source
        before = None
        self._logs.attach(lines)
        for row in own_rows(self._name, self._plan, self._logs, "-", self.ignored, self._naming):
            is_repeated = row == before
            before = row
            if is_repeated and row.numbers:
                self._note("duplicate", row, "is there twice, and is used once")
            else:
                yield self.step([row])


class Playback(Feed):
    """A file, read and checked at once. Each reading is given out shortly before its own time."""

    def __init__(self, name: str, plan: Plan, path: Path, logs: Logs, offset: int) -> None:
        super().__init__()
        if path.exists() and not (path.is_file() or path.is_dir()):
            raise InputError(f"{path}: this is not a plain file. Give it as --measurements - < {path}")
        naming = NodeNaming(associate=plan.associates)
        rows = own_rows(name, plan, logs, str(path), self.ignored, naming)
        self._recording = recording = Recording([str(path)], lambda _: rows, plan.sensors, 0, [name], naming)
        self.ignored = recording.ignored = recording.ignored + self.ignored
        self._offset = offset
        now = time.time_ns()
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


class Simulation(Feed):
    """The node's sensor, reading the `CirclingTarget` once in each step."""

    def __init__(self, name: str, plan: Plan) -> None:
        super().__init__()
        self._name = name
        self._target = CirclingTarget(plan)
        self._period = plan.scenario.period_ns
        if plan.scenario.targets.is_scene:
            log.info("A node simulates one target and no clutter. For the scene, use launch --free-running.")

    def __iter__(self) -> Iterator[Step]:
        while True:
            due = (time.time_ns() // self._period + 1) * self._period
            yield Step(due, {self._name: self._target.readings(self._name, due)})
            # A clock that has been set back ends the wait too.
            while 0 < (left := due - time.time_ns()) <= self._period:
                time.sleep(min(left / NANOSECONDS, 0.5))
