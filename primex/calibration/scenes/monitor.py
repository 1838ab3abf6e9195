"""The health of a run with unnamed targets, from what the central tracker makes of each scan."""

from collections import Counter, deque
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from primex.calibration.health.monitor import HealthMonitor, Monitor, while_idling
from primex.calibration.health.report import Report
from primex.calibration.scenes.symptoms import notices_of
from primex.calibration.scenes.trace import Trace, TracedStep
from primex.inputs.steps import Step
from primex.plan import Plan
from primex.tracks.base import CentralTracks, TrackEstimate
from primex.tracks.scans import ScanTracks

_FIRST_LOOK = 48
"""In steps. Each later look comes when the run has doubled, or all that is kept has been renewed."""
_KEPT_SCANS = 600
_KEPT_READINGS = 8000
"""These two keep a trial to about a second."""
_FEWEST_STEPS = 12
_LONGEST_REST = 8
"""Each slow look that finds nothing new doubles the wait for the next, up to so many times."""


def monitor_for(
    plan: Plan,
    central: CentralTracks,
    reports: Callable[[], Mapping[str, Report]],
    idle: Callable[[float], None],
) -> Monitor:
    """For a driver that steps the `central` tracks. `idle` keeps its network alive during an examination."""
    if isinstance(central, ScanTracks):
        return SceneMonitor(plan, central, reports, idle)
    return HealthMonitor(plan, reports, idle)


class SceneMonitor(Monitor):
    def __init__(
        self,
        plan: Plan,
        central: ScanTracks,
        reports: Callable[[], Mapping[str, Report]],
        idle: Callable[[float], None],
    ) -> None:
        super().__init__(plan, reports)
        self._central = central
        self._idle = idle
        self._history: deque[TracedStep] = deque()
        self._scans = self._readings = 0
        """In the history."""
        self._steps = 0
        self._next_look = _FIRST_LOOK
        self._rest = 1
        self._has_had_tracks = False
        self._judged = Counter[str]()
        self._nis: dict[str, float] = {}

    def record(self, step: Step, central: Sequence[TrackEstimate]) -> None:
        traced = TracedStep.of(step.time, step.readings, self._central.state)
        for place, sources in traced.sources.items():
            name = self._plan.topology.sensors[place]
            nis = sources.nis[~np.isnan(sources.nis)]
            self._judged[name] += len(nis)
            self._nis[name] = self._nis.get(name, 0.0) + float(nis.sum())
        self._has_had_tracks |= bool(central)
        self._steps += 1
        self._history.append(traced)
        self._count(traced, 1)
        while (self._scans > _KEPT_SCANS or self._readings > _KEPT_READINGS) and len(
            self._history
        ) > _FEWEST_STEPS:
            self._count(self._history.popleft(), -1)
        if self._steps >= self._next_look:
            self._look(False)

    def finish(self) -> None:
        if self._history:
            self._look(True)

    def nis_sums(self) -> tuple[float, float]:
        return sum(self._nis.values()), sum(map(self._freedom, self._nis))

    def summary(self) -> dict[str, Any]:
        summary = super().summary()
        for name, own in summary["sensors"].items():
            if self._judged[name]:
                own |= {
                    "judged": self._judged[name],
                    "discounted": 0.0,
                    "nis": self._nis[name] / self._freedom(name),
                }
        return summary

    def _freedom(self, name: str) -> int:
        return self._judged[name] * len(self._plan.sensors[name].used)

    def _count(self, step: TracedStep, sign: int) -> None:
        self._scans += sign * max(len(step.readings), 1)
        self._readings += sign * sum(map(len, step.readings.values()))

    def _look(self, is_last: bool) -> None:
        trace = Trace(self._plan, [*self._history])
        is_ripe = is_last or len(self._history) < self._steps
        try:
            notices = while_idling(lambda: notices_of(trace, is_ripe), self._idle)
        except np.linalg.LinAlgError:  # If the run's own tracker breaks down too, it says so.
            notices = []
        step = self._steps - 1
        before = list(self._warnings)
        for notice in notices or ():
            is_stale = notice.cause == "no track" and self._has_had_tracks
            if not (is_stale or self._is_known(notice)):
                self._say(notice, step)
        # A symptom such as a turn is not in every stretch, so only tracks can show that a fault has ended.
        if notices is None and trace.visits:
            for warning in self.in_force():
                if warning["step"] <= step - len(self._history) and set(warning["sensors"]) <= set(
                    trace.taken
                ):
                    self._withdraw(warning, step)
        self._rest = (
            min(2 * self._rest, _LONGEST_REST) if notices is not None and self._warnings == before else 1
        )
        self._next_look = self._steps + self._rest * len(self._history)
