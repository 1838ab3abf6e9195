"""The warnings that a node can give by itself, from its own sensor's statistics and its own acquisitions."""

from collections.abc import Callable, Sequence

from primex.calibration.health import warnings
from primex.calibration.health.diagnosis import QUIET, diagnose
from primex.calibration.health.layout import check_motion
from primex.calibration.health.monitor import LONGEST_ACQUISITION, LOOK_EVERY, Monitor
from primex.calibration.health.report import AcquisitionCounts, Report
from primex.calibration.health.statistics import SensorHealth
from primex.calibration.health.warnings import Notice
from primex.inputs.steps import Step
from primex.methods import method_of
from primex.plan import Plan
from primex.tracks.base import TrackEstimate

_DRAGGED = "Another sensor that drags the track looks the same: `primex monitor` tells them apart."


class NodeMonitor(Monitor):
    def __init__(self, name: str, plan: Plan, report: Callable[[], Report]) -> None:
        super().__init__(plan, lambda: {name: report()})
        self._name = name
        self._steps = 0
        self._open_steps = 0
        self._times_lost = 0
        self._lost_at = 0
        for notice in check_motion(plan):
            self._warn(notice)

    def record(self, step: Step, central: Sequence[TrackEstimate]) -> None:
        acquisitions, health = self._reports()[self._name]
        self._steps += 1
        self._follow_acquisitions(acquisitions)
        if health:
            self._follow_sensor(health)

    def _follow_acquisitions(self, acquisitions: AcquisitionCounts) -> None:
        self._open_steps = self._open_steps + 1 if acquisitions.is_open else 0
        if acquisitions.times_lost > self._times_lost:
            self._lost_at = self._steps
            self._warn(warnings.lost(self._steps, acquisitions.times_lost))
        self._times_lost = acquisitions.times_lost
        # A node runs for months, so a loss is in force only until the track has held for a while.
        has_held = self._steps - self._lost_at > LONGEST_ACQUISITION
        if acquisitions.times_ambiguous:
            self._warn(warnings.side_chosen(self._steps))
        if self._open_steps == LONGEST_ACQUISITION:
            ever_fixed = acquisitions.was_ever_fixed(self._steps)
            alone = method_of(self._plan.settings).schedule == "alone"
            self._warn(warnings.unfixed([self._name], ever_fixed, alone))
        for warning in self.in_force():
            has_ended = warning["cause"] == "acquiring" or (warning["cause"] == "lost" and has_held)
            if has_ended and not acquisitions.is_open:
                self._withdraw(warning, self._steps)

    def _follow_sensor(self, health: SensorHealth) -> None:
        if self._steps % LOOK_EVERY:
            return
        faults = [each for each in self.in_force() if each["sensors"]]
        if not faults and (notice := diagnose(health)):
            if len(self._plan.sensors) > 1:
                notice = notice._replace(remedy=f"{notice.remedy} {_DRAGGED}")
            self._say(notice, self._steps)
        elif faults and max(health.z_scores()) < QUIET:
            self._withdraw(faults[0], self._steps)

    def _warn(self, notice: Notice) -> None:
        if not self._has_said(notice.cause):
            self._say(notice, self._steps)
