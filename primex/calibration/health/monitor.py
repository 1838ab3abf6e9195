"""Follows the nodes' health reports through a run, and warns as soon as it can say why."""

import logging
from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Callable, Iterable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from typing import Any

from primex.calibration.health import warnings
from primex.calibration.health.diagnosis import ALARM, SensorFault, diagnose
from primex.calibration.health.fault_isolation import isolate_faults
from primex.calibration.health.layout import check_layout, check_motion
from primex.calibration.health.replay import RecordedStep
from primex.calibration.health.report import Report, figures
from primex.calibration.health.warnings import Notice
from primex.estimation.reading import Reading
from primex.methods import method_of
from primex.plan import Plan

log = logging.getLogger(__name__)

LOOK_EVERY = 16
"""Steps between looks at the reports. Each of the first steps gets one too."""
_KEPT_STEPS = 400
_KEPT_READINGS = 64
"""What is kept for a replay: the steps, and the readings for each sensor."""
_EVIDENCE = 48
"""The readings for each sensor that are awaited after an alarm, since a few cannot tell the cause."""
LONGEST_ACQUISITION = 128
"""In steps. Readings that have fixed no position by then are not likely to."""
_MOST_TRACKS = 5
"""Of several targets, the readings of a few are kept, since a replay needs many of each."""
_WORSE = 25.0
"""A mean square that grows by this factor is a new fault."""


class Monitor(ABC):
    """Follows health reports through a run, and gives each warning once."""

    def __init__(self, plan: Plan, reports: Callable[[], Mapping[str, Report]]) -> None:
        self._plan = plan
        self._reports = reports
        self._warnings: list[dict[str, Any]] = []
        self.is_quiet = False
        """If so, a warning goes into the summary and not to the log."""

    @abstractmethod
    def record(self, tracks: Sequence[RecordedStep]) -> None:
        """A step is finished. `tracks` are the centralized ones, if there are any."""

    def finish(self) -> None:  # noqa: B027  (only a monitor that holds warnings back has more to say)
        """No step is to come."""

    def nis_sums(self) -> tuple[float, float]:
        """Over all sensors and steps so far: the NIS, and its degrees of freedom."""
        totals = [report.sensor.totals for report in self._reports().values() if report.sensor]
        return sum(each.nis for each in totals), sum(each.degrees_of_freedom for each in totals)

    def summary(self) -> dict[str, Any]:
        reports = self._reports()
        own = {name: reports[name] for name in self._plan.sensors if name in reports}
        return {
            "steps_acquiring": max(
                (each.acquisitions.steps_acquiring for each in reports.values()), default=0
            ),
            "times_lost": max((each.acquisitions.times_lost for each in reports.values()), default=0),
            "sensors": {
                name: figures(sensor, acquisitions) for name, (acquisitions, sensor) in own.items() if sensor
            },
            "warnings": list(self._warnings),
        }

    def _has_said(self, cause: str, sensors: Iterable[str] = ()) -> bool:
        return any(each["cause"] == cause and {*sensors} <= {*each["sensors"]} for each in self._warnings)

    def _say(self, notice: Notice, step: int) -> None:
        if not self._has_said(notice.cause, notice.sensors):
            self._warnings.append(notice.as_warning(step))
            if not self.is_quiet:
                log.warning("%s", notice.text)


class HealthMonitor(Monitor):
    """It has every sensor's reports and readings, so it can isolate the sensor that is at fault."""

    def __init__(
        self, plan: Plan, reports: Callable[[], Mapping[str, Report]], idle: Callable[[float], None]
    ) -> None:
        """`idle` keeps the network alive during fault isolation, which can take seconds."""
        super().__init__(plan, reports)
        self._idle = idle
        self._history: deque[RecordedStep] = deque()
        self._followed: dict[str, int] = {}
        """The labels whose readings are kept, and the last step of each."""
        self._step = -1
        self._kept = self._readings = 0
        self._heard: set[str] = set()
        self._layout_is_due = True
        self._faults: dict[str, SensorFault] = {}
        """The faults that have been gathered since the alarm was raised."""
        self._examined: dict[str, float] = {}
        """The mean square of each sensor whose fault has been looked into."""
        self._blamed: set[str] = set()
        self._held_back: list[Notice] = []
        """What may turn out to be only the effect of a fault."""
        self._alarm: tuple[int, int] | None = None
        """The step and the count of readings at which fault isolation was called for."""
        self._next_isolation = self._times_lost = self._open_steps = 0

    def record(self, tracks: Sequence[RecordedStep]) -> None:
        self._step += 1
        is_young = self._readings < 4 * len(self._heard) + 1 and self._step < _KEPT_STEPS
        is_first = not self._readings
        for recorded in tracks:
            if self._follows(recorded.label):
                self._keep(recorded)
                if self._layout_is_due:
                    self._check_layout(recorded, self._step >= LOOK_EVERY)
        if is_first and self._readings:
            self._check_prior()
        if is_young or self._step % LOOK_EVERY == 0:
            self._look(is_young, False)

    def finish(self) -> None:
        if self._history:
            if self._layout_is_due:
                self._check_layout(self._history[-1], True)
            self._look(False, True)

    def _follows(self, label: str) -> bool:
        followed = self._followed
        if label not in followed and len(followed) == _MOST_TRACKS:
            stalest = min(followed, key=followed.__getitem__)
            if self._step - followed[stalest] < _KEPT_STEPS:
                return False
            del followed[stalest]
        followed[label] = self._step
        return True

    def _keep(self, recorded: RecordedStep) -> None:
        self._heard.update(recorded.readings)
        self._history.append(recorded)
        self._readings += len(recorded.readings)
        self._kept += len(recorded.readings)
        while len(self._history) > _KEPT_STEPS or self._kept > _KEPT_READINGS * len(self._heard):
            self._kept -= len(self._history.popleft().readings)

    def _check_layout(self, recorded: RecordedStep, at_last: bool) -> None:
        """Only a sensor's first reading shows whether it brings its own pose."""
        plan = self._plan
        if self._step == 0 and not at_last:
            self._warn(check_motion(plan))
        if any(z.position or z.reference for own in recorded.readings.values() for z in own):
            self._layout_is_due = False
        elif at_last or len(self._heard) == len(plan.sensors):
            self._layout_is_due = False
            unheard = (plan.sensors[name] for name in plan.sensors.keys() - self._heard)
            if not any(sensor.objection(Reading(plan.origin[:1])) for sensor in unheard):
                self._warn(check_layout(plan))

    def _check_prior(self) -> None:
        """For a filter that does not acquire, or a prior that is not wrong enough to start an acquisition."""
        totals = [each.sensor.totals for each in self._reports().values() if each.sensor]
        far = [each.nis > ALARM**2 * each.degrees_of_freedom for each in totals if each.judged]
        if self._plan.scenario.prior and 2 * sum(far) > max(len(far), 1):
            self._hold_back(warnings.wrong_prior(False))

    def _look(self, is_young: bool, is_last: bool) -> None:
        reports = self._reports()
        self._follow_acquisitions(reports, is_young, is_last)
        if not self._alarm:
            self._faults = {}
        if not is_young:
            for name, (_, health) in reports.items():
                if health and (fault := diagnose(health)):
                    self._faults[name] = fault
        worse = {
            k for k, each in self._faults.items() if each.mean_square > _WORSE * self._examined.get(k, 0)
        }
        self._blamed -= worse
        if worse or (self._faults.keys() - self._blamed and self._step >= self._next_isolation):
            self._alarm = self._alarm or (self._step, self._readings)
        if self._alarm and (
            is_last
            or self._readings - self._alarm[1] >= _EVIDENCE * len(self._heard) * 2 / 3
            or self._step - self._alarm[0] >= _KEPT_STEPS / 2
        ):
            self._isolate()

    def _follow_acquisitions(self, reports: Mapping[str, Report], is_young: bool, is_last: bool) -> None:
        plan = self._plan
        acquisitions = {name: each.acquisitions for name, each in reports.items()}
        times_lost = max((each.times_lost for each in acquisitions.values()), default=0)
        if times_lost > self._times_lost:
            at_start = is_young and plan.scenario.prior and not self._times_lost
            first = min(each.first_lost for each in acquisitions.values() if each.times_lost)
            self._hold_back(warnings.wrong_prior(True) if at_start else warnings.lost(first, times_lost))
        self._times_lost = times_lost
        if any(each.times_ambiguous for each in acquisitions.values()) and not self._has_said("unobservable"):
            self._warn([warnings.side_chosen(self._step)])
        still_open = [
            name for name in plan.topology.names if name in acquisitions and acquisitions[name].is_open
        ]
        self._open_steps = self._open_steps + (1 if is_young else LOOK_EVERY) if still_open else 0
        if still_open and (is_last or self._open_steps >= LONGEST_ACQUISITION):
            ever_fixed = min(acquisitions[name].steps_acquiring for name in still_open) < 0.9 * self._step
            alone = method_of(plan.settings).schedule == "alone"
            self._hold_back(warnings.unfixed(still_open, ever_fixed, alone))

    def _hold_back(self, notice: Notice) -> None:
        if not self._has_said(notice.cause) and all(each.cause != notice.cause for each in self._held_back):
            self._held_back.append(notice)
            self._alarm = self._alarm or (self._step, self._readings)

    def _isolate(self) -> None:
        own = self._faults
        places = self._plan.sensor_index
        ranked = sorted(own.keys() - self._blamed, key=lambda name: (-own[name].mean_square, places[name]))
        faults = {name: own[name] for name in ranked}
        with ThreadPoolExecutor(1) as thread:
            isolation = thread.submit(
                isolate_faults, self._plan, self._history, faults, self._blamed if self._examined else None
            )
            while wait([isolation], 0.2).not_done:
                self._idle(0)
        notices = isolation.result()
        # A prior is not to blame for a track that is wrong for another cause.
        excused = any(notice.cause in ("unit", "height", "lost") for notice in (*notices, *self._held_back))
        self._warn([*notices, *(each for each in self._held_back if not (excused and each.cause == "prior"))])
        for name, each in self._faults.items():
            self._examined[name] = max(each.mean_square, self._examined.get(name, 0))
        # Sensors that a bad one drags along look faulty for ever, and each isolation takes time.
        self._faults = {}
        self._held_back = []
        self._alarm = None
        self._next_isolation = 4 * self._step

    def _warn(self, notices: Iterable[Notice]) -> None:
        for notice in notices:
            self._blamed.update(notice.sensors)
            self._say(notice, self._step)
