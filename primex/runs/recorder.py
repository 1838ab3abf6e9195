"""The recorder: every driver gives it each finished step. It scores them, passes them on and sums them up."""

import math
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np

from primex import limits
from primex.alerts import Alert, AlertHistory
from primex.calibration.health.monitor import Monitor
from primex.drivers.network import Network, States, Turn
from primex.errors import RunError
from primex.estimation.persistent_errors import PersistentErrors
from primex.estimation.reading import LONE
from primex.estimation.stacks import Array
from primex.fusion.tick import Tick
from primex.inputs.logs.truth import Truth
from primex.inputs.steps import Input, Step
from primex.methods import method_of
from primex.plan import Plan
from primex.runs.outcome import Observer, Outcome, Totals
from primex.runs.overlap import ReadersTogether
from primex.runs.scoring import Scoring
from primex.tracks.base import CentralTracks


class Recorder:
    def __init__(
        self,
        plan: Plan,
        readings: Input,
        network: Network | None,
        *,
        central: CentralTracks | None = None,
        monitor: Monitor | None = None,
        truth: Truth | None = None,
        nodes: Iterable[str] | None = None,
        sums_labels: bool = True,
        is_endless: bool = False,
        alerts: Callable[[], Iterable[Alert]] = tuple,
    ) -> None:
        """The driver steps the `central` tracker, with which the `nodes`, by default all, are compared.

        If it `sums_labels`, it keeps figures for each label, and so grows with their number. If the run
        `is_endless`, it keeps only the latest labels'. The `alerts` in force join the monitor's warnings.
        """
        topology = plan.topology
        self.plan = plan
        self.monitor = monitor
        self.totals = Totals(plan, {topology.index[name] for name in nodes or topology.names})
        self.keepers: Sequence[Observer] = ()
        """They store each step, which counts only once they have."""
        self.viewers: Sequence[Observer] = ()
        """They see each step after that."""
        self.finished = False
        """Whether the run has come to its end, and was not stopped before."""
        self._readings = readings
        self._network = network
        self._central = central
        self._truth = truth
        self._scoring = Scoring(plan, limits.TARGETS if is_endless else None)
        self._alerts = alerts
        self._alert_history = AlertHistory()
        self._sums_labels = sums_labels
        self._last_was_named: bool | None = None
        self._table = plan.table
        self._persistent = PersistentErrors(plan.sensor_list, plan.scenario.motion)
        self._readers = ReadersTogether(plan)
        method = method_of(plan.settings)
        self._has_codes = (method.sends_code or method.shares is not None) and not (
            plan.settings.scope and central
        )
        """Whether a node's code says whose readings it holds. If not, it is taken to hold the centre's."""
        self._central_codes: dict[str, int] = {}

    @property
    def named(self) -> bool:
        return self._readings.named if self._last_was_named is None else self._last_was_named

    def record(self, tick: Tick, step: Step, turns: list[Turn]) -> Outcome:
        """Raises LinAlgError if an estimate is no density."""
        states = turns[-1].states
        if states is None or not states.running:
            raise RunError(f"step {tick.step}: no node is left running. The steps before it are complete.")
        central = self._central.estimates() if self._central else None
        self._readers.note(step.readings)
        if (table := states.table) and (
            table is not self._table or len(table.sensors) > self._persistent.size
        ):
            self._table = table
            self._persistent = PersistentErrors(table.sensors, self.plan.scenario.motion)
        if self._persistent.exist:
            self._persistent.note(step.readings)
            self._central_codes = {each.label: each.code for each in central or ()}
        means, covariances = self.moments(states)
        variances = covariances.diagonal(0, -2, -1)
        if not (np.vdot(means, means) < math.inf and np.count_nonzero(variances > 0) == variances.size):
            raise np.linalg.LinAlgError("not positive definite")
        has_labels = step.is_named or self.plan.associates
        outcome = Outcome(tick, self._with_truth(step, states), turns, states, means, covariances, has_labels)
        self._scoring.score(outcome, central)
        for keeper in (*self.keepers, self.totals):
            keeper.record(outcome)
        self._last_was_named = step.is_named
        if has_labels and self._sums_labels:
            self._scoring.record(outcome)
        if self.monitor:
            self.monitor.record(step, central or ())
        self._alert_history.note(self._alerts(), self.totals.steps)
        for viewer in self.viewers:
            viewer.record(outcome)
        return outcome

    def moments(self, states: States) -> tuple[Array, Array]:
        """The means and the covariances that are given out. Those allow for errors that persist."""
        means, covariances = self.plan.estimates(states.blocks)
        if not (self._persistent.exist and len(means)):
            return means, covariances
        codes = states.codes
        if not self._has_codes:
            codes = [self._central_codes.get(label, 0) for label in states.labels or [LONE] * len(codes)]
        of_code = {code: self._table.codebook.counts(code)[1].astype(np.uint16) for code in {*codes}}
        counts = np.array([of_code[code] for code in codes])
        return means, self._persistent.widened(means[:, :, 0], covariances, counts)

    def ignored(self) -> Counter[str]:
        """The readings that were not used, by cause."""
        # Copied in one go, since another thread may be counting.
        ignored = Counter(dict(self._readings.ignored))
        if self._network:
            ignored += self._network.ignored()
        return ignored + self._central.ignored if self._central else ignored

    def warnings_in_force(self) -> list[dict[str, Any]]:
        warnings = [*(self.monitor.in_force() if self.monitor else ()), *self._alert_history.warnings()]
        return [each for each in warnings if each["withdrawn"] is None]

    def summary(self, whole: bool = True) -> dict[str, Any]:
        """Unless it is to be `whole`, the figures of each of several targets are left out."""
        summary: dict[str, Any] = self.totals.summary() | {
            "finished": self.finished,
            "ignored_readings": dict(self.ignored()),
            "partial_readings": self._readings.partial,
            "truth_lacks_z": bool(self._truth and self._truth.lacks_z),
            "rejected_messages": dict(self._network.rejected) if self._network else {},
        }
        if self.monitor:
            summary |= self.monitor.summary()
            summary["warnings"] += self._alert_history.warnings()
        if self._sums_labels and (self.named or self.plan.associates):
            summary |= self._scoring.summary(whole)
        return summary

    def _with_truth(self, step: Step, states: States) -> Step:
        truth = self._truth
        if not truth:
            return step
        if self.plan.associates:
            return step._replace(truths=truth.all_at(step.time))
        if step.is_named:
            return step._replace(truths=truth.all_at(step.time, [*step.targets, *states.labels]) or None)
        truth.require_one_target()  # Live input has only now shown that it names none.
        state = truth.at(step.time)
        return Step(step.time, step.readings, {LONE: state} if state else None)
