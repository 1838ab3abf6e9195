"""The driver of a run whose steps come from a feed. `simulate`, `launch` and `study` all use it."""

import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial

import numpy as np

from primex.calibration.health.report import HealthStatistics
from primex.calibration.scenes.monitor import monitor_for
from primex.drivers.network import Network, Turn
from primex.drivers.schedules import schedule_for, with_outages
from primex.errors import RunError
from primex.fusion.tick import Tick
from primex.inputs.steps import Step
from primex.methods import method_of
from primex.runs.job import Job
from primex.runs.outcome import Observer
from primex.runs.recorder import Recorder
from primex.simulation.discrete_events import FreeSimulator
from primex.simulation.rounds import Simulator
from primex.simulation.sharing import SharedEstimators
from primex.tracks.estimators import Estimators
from primex.tracks.factory import central_tracks
from primex.tracks.synchronous import RunClock

_IDLE_SECONDS = 0.05
"""The longest wait between two looks at a request to stop."""


class Stopped(Exception):
    """The user ended the run in the middle of a step, which is then left out."""


class Engine:
    def __init__(
        self,
        job: Job,
        network: Network,
        *,
        estimators: Estimators | None = None,
        stop_requested: Callable[[], bool] = lambda: False,
        compare: bool = True,
    ) -> None:
        """With `compare`, the central tracker runs beside the method, and the run's health is followed."""
        plan = job.plan
        is_central = method_of(plan.settings).schedule == "centre"
        health = HealthStatistics(plan, plan.sensors) if compare and is_central else None
        central = central_tracks(estimators or Estimators(plan), health)
        monitor = monitor_for(plan, central, (health or network).reports, network.idle) if compare else None
        self.job = job
        self.recorder = Recorder(
            plan, job.feed, network, central=central if compare else None, monitor=monitor, truth=job.truth
        )
        self.wants_trace: Callable[[], bool] = lambda: False
        """Asked at each step: should the nodes report after every round?"""
        self._network = network
        self._stop_requested = stop_requested
        self._schedule = schedule_for(plan, network, central)
        self._comparison = central if compare and not is_central else None
        self._pending: deque[tuple[Tick, Step]] = deque()
        """The steps that the nodes have been given, and have not finished."""

    @classmethod
    def simulating(
        cls,
        job: Job,
        *,
        estimators: Estimators | None = None,
        stop_requested: Callable[[], bool] = lambda: False,
        compare: bool = True,
    ) -> "Engine":
        """With all nodes in this process."""
        estimators = estimators or SharedEstimators(job.plan)
        simulator = FreeSimulator if job.plan.settings.free_running else Simulator
        network = simulator(estimators, keeps_health=compare)
        return cls(job, network, estimators=estimators, stop_requested=stop_requested, compare=compare)

    def run(self, keepers: Sequence[Observer] = (), viewers: Sequence[Observer] = ()) -> None:
        """Run until the end or a request to stop. The recorder's summary is valid even after an error."""
        recorder = self.recorder
        recorder.keepers = keepers
        recorder.viewers = viewers
        try:
            for tick, step in self._steps():
                step, down = with_outages(self.job.plan, tick, step)
                self._pending.append((tick, step))
                self._record(partial(self._schedule.run_step, tick, step, down, self.wants_trace()))
            self._record(self._schedule.finish)
            recorder.finished = True
        except Stopped:
            pass
        except np.linalg.LinAlgError:
            raise breakdown(recorder.totals.steps) from None
        finally:
            if recorder.monitor:
                recorder.monitor.finish()

    def _steps(self) -> Iterator[tuple[Tick, Step]]:
        """The feed's steps, each when it is due."""
        job = self.job
        clock = RunClock(job.plan)
        began = 0.0
        for step in job.feed:
            if step is None:
                self._check_stop()
                self._network.idle(0)
                continue
            tick = clock.tick(step.time, step.targets)
            if tick.step == 0:
                began = time.monotonic()
            if job.pace:
                self._wait_until(began + tick.elapsed / job.pace)
            self._check_stop()
            yield tick, step
            if tick.step + 1 == job.steps:
                return

    def _wait_until(self, due: float) -> None:
        while (left := due - time.monotonic()) > 0:
            self._check_stop()
            self._network.idle(min(left, _IDLE_SECONDS))

    def _check_stop(self) -> None:
        if self._stop_requested():
            raise Stopped

    def _record(self, work: Callable[[], Iterable[list[Turn]]]) -> None:
        """Do the work, and pass on each step that it finishes."""
        totals = self.recorder.totals
        began = time.perf_counter()
        for turns in work():
            tick, step = self._pending.popleft()
            if self._comparison:
                self._comparison.step(tick, step.readings)
            if turns:
                self.recorder.record(tick, step, turns)
            now = time.perf_counter()
            totals.seconds += now - began
            began = now
        totals.seconds += time.perf_counter() - began


def breakdown(step: int) -> RunError:
    return RunError(
        f"step {step}: a covariance is singular to rounding. "
        "Bring the prior's variances, q and the sensors' sigmas closer in scale."
    )
