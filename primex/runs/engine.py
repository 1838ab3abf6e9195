"""The loop over steps and rounds. `simulate`, `launch` and `study` all run this one."""

import time
from collections import Counter, deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np

from primex import limits
from primex.errors import RunError
from primex.estimation import metrics
from primex.fusion.tick import Tick
from primex.inputs.steps import Step
from primex.methods import method_of
from primex.runs.central import central_for
from primex.runs.checkup import Checkup
from primex.runs.job import Job
from primex.runs.network import Network, States, Turn
from primex.runs.outcome import Observer, Outcome, Totals
from primex.runs.replay import Moment
from primex.runs.schedules import schedule_for
from primex.runs.scoring import Scoring
from primex.tracks.roster import Clocks

_IDLE_SECONDS = 0.05


class Stopped(Exception):
    """The user ended the run in the middle of a step, which is then left out."""


class Engine:
    def __init__(
        self,
        job: Job,
        network: Network,
        *,
        stop_requested: Callable[[], bool] = lambda: False,
        compare: bool = True,
    ) -> None:
        """With `compare`, the centralized filter runs beside the method, and the run's health is followed."""
        self.job = job
        self.totals = Totals(job.plan)
        self.wants_trace: Callable[[], bool] = lambda: False
        """Asked at each step: should the nodes report after every round?"""
        self.finished = False
        self._network = network
        self._stop_requested = stop_requested
        self._compare = compare
        self._set_up()
        self._pending: deque[tuple[Tick, Step]] = deque()
        """The steps that the nodes have been given, and have not finished."""
        self._outages = [fault for fault in job.plan.scenario.faults if len(fault.nodes) == 1]

    def _set_up(self) -> None:
        plan = self.job.plan
        network = self._network
        compare = self._compare
        is_central = method_of(plan.settings).schedule == "centre"
        central = central_for(plan, keeps_health=compare and is_central)
        reports = central.reports if is_central else network.reports
        self.checkup = Checkup(plan, reports, network.idle) if compare else None
        self._central = central if compare else None
        self._schedule = schedule_for(plan, network, central)
        self._scoring = Scoring(plan) if plan.has_many_targets else None

    def run(self, keepers: Sequence[Observer] = (), viewers: Sequence[Observer] = ()) -> None:
        """Run until the end or a request to stop. `summary` is valid afterwards, even after an error.

        A step counts once the `keepers` have stored it, and the `viewers` see it after that.
        """
        try:
            for tick, step in self._steps():
                step, down = self._with_outages(tick, step)
                self._pending.append((tick, step))
                run_step = partial(self._schedule.run_step, tick, step, down, self.wants_trace())
                self._record(run_step, keepers, viewers)
            self._record(self._schedule.finish, keepers, viewers)
            self.finished = True
        except Stopped:
            pass
        except np.linalg.LinAlgError:
            raise self._breakdown() from None
        finally:
            if self.checkup:
                self.checkup.finish()

    def summary(self, whole: bool = True) -> dict[str, Any]:
        """Unless it is to be `whole`, the figures of each of several targets are left out."""
        unfixed = self._central.ignored if self._central else Counter()
        return self.totals.summary() | {
            "finished": self.finished,
            "ignored_readings": dict(self.job.feed.ignored + self._schedule.ignored() + unfixed),
            "partial_readings": self.job.feed.partial,
            "truth_lacks_z": bool(self.job.truth and self.job.truth.lacks_z),
            "rejected_messages": dict(self._network.rejected),
            **(self.checkup.summary() if self.checkup else {}),
            **(self._scoring.summary(whole) if self._scoring else {}),
        }

    def _steps(self) -> Iterator[tuple[Tick, Step]]:
        """The feed's steps, each when it is due."""
        job = self.job
        earlier: deque[int] = deque(maxlen=job.plan.settings.window or None)
        start = clock = None
        given = 0
        clocks = Clocks(job.plan)
        for step in job.feed:
            if step is not None:
                if start is None or clock is None:
                    start = step.time
                    clock = time.monotonic()
                self._settle_targets()
                if job.plan.codebook.is_too_long(given):
                    raise RunError(
                        f"step {given}: codes have grown past {limits.CODE_BITS:,} bits. Set a --window."
                    )
                tick = Tick(given, step.time, start, earlier)
                if step.targets:
                    tick = tick._replace(targets=clocks.ticks(step.targets, step.time))
                due = clock + tick.elapsed / job.pace if job.pace else 0.0
                while (left := due - time.monotonic()) > 0 and not self._stop_requested():
                    self._network.idle(min(left, _IDLE_SECONDS))
            if self._stop_requested():
                raise Stopped
            if step is None:
                self._network.idle(0)
                continue
            yield tick, step
            earlier.append(step.time)
            if (given := given + 1) == job.steps:
                return

    def _settle_targets(self) -> None:
        """Live input shows only with its first row whether targets have names."""
        plan = self.job.plan
        truth = self.job.truth
        if plan.named and not self._scoring:
            self._set_up()
        if truth and not plan.has_many_targets:
            truth.require_one_target()

    def _with_truth(self, step: Step, states: States) -> Step:
        truth = self.job.truth
        if not truth:
            return step
        if self.job.plan.named:
            return step._replace(truths=truth.all_at(step.time, [*step.targets, *states.labels]) or None)
        if self._scoring:
            return step._replace(truths=truth.all_at(step.time))
        return step._replace(truth=truth.at(step.time))

    def _record(
        self,
        work: Callable[[], Iterable[list[Turn]]],
        keepers: Sequence[Observer],
        viewers: Sequence[Observer],
    ) -> None:
        """Do the work, and pass on each step that it finishes."""
        began = time.perf_counter()
        for turns in work():
            tick, step = self._pending.popleft()
            if self._central:
                self._central.step(tick, step.readings)
            if not turns:
                continue
            outcome = self._scored(tick, step, turns)
            for keeper in (*keepers, self.totals):
                keeper.record(outcome)
            if self._scoring:
                self._scoring.record(outcome)
            if self.checkup and (central := self._central):
                self.checkup.record(
                    [
                        Moment(tick.time, central.assigned.get(label, {}), density, label)
                        for label, density, _ in central.held()
                    ]
                )
            for viewer in viewers:
                viewer.record(outcome)
            began, before = time.perf_counter(), began
            self.totals.seconds += began - before
        self.totals.seconds += time.perf_counter() - began

    def _with_outages(self, tick: Tick, step: Step) -> tuple[Step, set[str]]:
        """The step without the readings of the nodes that are down, and those nodes."""
        down = {fault.nodes[0] for fault in self._outages if fault.covers(tick.elapsed)}
        if down:
            step = step._replace(readings={k: v for k, v in step.readings.items() if k not in down})
        return step, down

    def _scored(self, tick: Tick, step: Step, turns: list[Turn]) -> Outcome:
        plan = self.job.plan
        states = turns[-1].states
        if states is None or not states.running:
            raise RunError(f"step {tick.step}: no node is left running. The steps before it are complete.")
        means, covariances = plan.estimates(states.blocks)
        if not (np.isfinite(means).all() and covariances.diagonal(0, -2, -1).min(initial=1) > 0):
            raise self._breakdown()
        step = self._with_truth(step, states)
        outcome = Outcome(tick, step, turns, states, means, covariances)
        if self._scoring:
            self._scoring.score(outcome, self._central.held() if self._central else None)
        elif step.truth:
            position = plan.scenario.motion.position
            outcome.rmse = metrics.position_rmse(means, step.truth, position)
            outcome.nees = metrics.nees(means, covariances, step.truth, plan.scenario.motion.angle_rows)
            if self._central:
                outcome.central_rmse = metrics.position_rmse(
                    self._central.held()[0].density.means[None], step.truth, position
                )
        return outcome

    def _breakdown(self) -> RunError:
        return RunError(
            f"step {self.totals.steps}: a covariance is singular to rounding. "
            "Bring the prior's variances, q and the sensors' sigmas closer in scale."
        )
