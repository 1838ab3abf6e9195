"""`primex.Tracker`: the central tracker, stepped by the program that calls it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from primex.calibration.health.report import HealthStatistics
from primex.calibration.scenes.monitor import monitor_for
from primex.checkpoint import Checkpoint
from primex.drivers.network import States, Turn
from primex.drivers.schedules import with_outages
from primex.errors import RunError
from primex.estimation.reading import NANOSECONDS
from primex.estimation.stacks import Array
from primex.inputs.logs.pushed import SOURCE, PushedSteps
from primex.inputs.logs.reader import height_title
from primex.inputs.setup_files import File, load_scenario, load_topology
from primex.inputs.text.flattening import Record
from primex.inputs.text.log_format import LogFormat
from primex.inputs.text.names import Names
from primex.inputs.text.records import Records, Rows
from primex.inputs.text.table import Table
from primex.networks.scenario import Scenario
from primex.networks.topology import Topology
from primex.runs.checks import checked_plan, warn_of_network
from primex.runs.engine import breakdown
from primex.runs.job import may_show_height
from primex.runs.recorder import Recorder
from primex.settings import Settings
from primex.tracks.estimators import Estimators
from primex.tracks.factory import central_tracks
from primex.tracks.synchronous import RunClock

_SUMMARY_KEYS = (
    "steps",
    "ignored_readings",
    "partial_readings",
    "steps_acquiring",
    "times_lost",
    "sensors",
    "warnings",
)


@dataclass(frozen=True, eq=False)
class Estimate:
    """One track at one time. The arrays are the caller's own."""

    label: str | None
    """The target's name, the label of an unnamed track, or None for a lone target."""
    time: float
    """In seconds."""
    mean: Array
    """(state,)"""
    covariance: Array = field(repr=False)
    """(state, state)"""
    degrees: Array | None = field(default=None, repr=False)
    """The mean as lat, lon and, in 3D, alt. None if there is no origin."""


class Tracker:
    """The central tracker, in this process. It gives the digits and the warnings of `--method centralized`.

    `topology`, `scenario` and `log_format` are as for `simulate`. It tracks one target, a target for each
    name if its first readings have a `target`, or unnamed targets if the scenario has `targets.associate`.
    Raises `InputError` for bad input. Call it from one thread at a time.
    """

    def __init__(
        self,
        topology: File | Mapping[str, Any] | Topology,
        scenario: File | Mapping[str, Any] | None = None,
        *,
        log_format: LogFormat | None = None,
    ) -> None:
        self._topology = topology = load_topology(topology)
        self._scenario = load_scenario(scenario).with_nodes_renamed(topology.aliases)
        format = replace(log_format or LogFormat(), aliases=topology.aliases)
        format.check_files([SOURCE])
        self._format = format.for_file(SOURCE)
        self._run = _Run(topology, self._scenario, self._format)
        self._placing = may_show_height(topology, self._run.plan.scenario)
        """The sensors whose first rows will show whether the state has a z."""
        warn_of_network(self._run.plan)

    @property
    def state(self) -> tuple[str, ...]:
        """The names of the state's components."""
        return self._run.plan.scenario.motion.names

    def update(self, time: object, rows: Rows = ()) -> list[Estimate]:
        """Take a step to `time` with its `rows`, and return an estimate for each track that took it.

        `time` is in seconds or a datetime, and never before the last one. `rows` are dictionaries with a
        log's columns, or a DataFrame. A row may have a `time` of its own. A named target takes a step only
        if it has a row, and `predict` gives the others too.

        Each estimate has a `label`, a `time`, a `mean`, a `covariance` and `degrees`. A bad row raises
        `InputError`, and leaves the tracker as it was.
        """
        records = Records(SOURCE, rows)
        keyed: list[Record] = [*records]
        run = self._run
        if self._placing and keyed:
            names = Names(self._placing, self._topology.aliases)
            if height_title(Table(records, "time", self._format), names):
                run = _Run(self._topology, self._scenario.in_three_dimensions(), self._format)
        estimates = run.update(time, keyed)
        self._run = run
        if keyed:
            self._placing = []
        return estimates

    def predict(self, time: object) -> list[Estimate]:
        """Return an estimate for every track at `time`, the last step's or later. Nothing changes."""
        return self._run.predict(time)

    def summary(self) -> dict[str, Any]:
        """Return the counts, the sensors' health and the `warnings` that a run would have if it ended now."""
        monitor = self._run.monitor
        checkpoint = Checkpoint(monitor)
        try:
            monitor.is_quiet = True
            monitor.finish()
            summary = self._run.recorder.summary()
        finally:
            checkpoint.restore()
        return {key: summary[key] for key in _SUMMARY_KEYS}


class _Run:
    """The parts that the engine gives the method `centralized`, with the caller as their driver."""

    def __init__(self, topology: Topology, scenario: Scenario, format: LogFormat) -> None:
        self.plan = plan = checked_plan(topology, scenario, Settings(method="centralized"), simulated=False)
        self._steps = PushedSteps(plan.sensors, plan.frame, format, plan.acquires, plan.associates)
        self._clock = RunClock(plan)
        health = HealthStatistics(plan, plan.sensors)
        self._tracks = central_tracks(Estimators(plan), health)
        self.monitor = monitor_for(plan, self._tracks, health.reports, idle=lambda seconds: None)
        self.recorder = Recorder(
            plan,
            self._steps,
            None,
            central=self._tracks,
            monitor=self.monitor,
            nodes=plan.topology.names[:1],
            sums_labels=False,
        )
        self._breakdown: RunError | None = None

    def update(self, time: object, rows: list[Record]) -> list[Estimate]:
        self._require_sound()
        with self._steps.attempt():
            step = self._steps.take(time, rows)
            tick = self._clock.tick(step.time, step.targets)
        step, _ = with_outages(self.plan, tick, step)
        try:
            self._tracks.step(tick, step.readings)
            states = States.of({0: self._tracks.estimates()})
            outcome = self.recorder.record(tick, step, [Turn([], 0, states)])
        except np.linalg.LinAlgError:
            self._breakdown = breakdown(tick.step)
            raise self._breakdown from None
        return self._estimates(step.time, states.labels, outcome.means, outcome.covariances)

    def predict(self, time: object) -> list[Estimate]:
        self._require_sound()
        then = self._steps.peek(time)
        if not self._clock.last:
            return []
        try:
            states = States.of({0: self._tracks.predicted(then)})
            return self._estimates(then, states.labels, *self.recorder.moments(states))
        except np.linalg.LinAlgError:
            raise RunError(
                "time: so far ahead, a covariance is singular to rounding. Look less far."
            ) from None

    def _require_sound(self) -> None:
        """The tracks are half way through the step that broke down."""
        if self._breakdown:
            raise RunError(f"{self._breakdown} This tracker cannot go on, so make a new one.")

    def _estimates(
        self, time: int, labels: Sequence[str], means: Array, covariances: Array
    ) -> list[Estimate]:
        means = means[:, :, 0]
        frame = self.plan.frame
        degrees: Sequence[Array | None] = [None] * len(labels)
        if frame.origin and labels:
            degrees = [*frame.degrees(means[:, self.plan.scenario.motion.position])]
        return [
            Estimate(label or None, time / NANOSECONDS, means[k], covariances[k], degrees[k])
            for k, label in enumerate(labels)
        ]
