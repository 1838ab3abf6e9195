"""Follows the nodes' health reports, warns as soon as it can say why, and withdraws what has ended."""

import logging
from abc import ABC, abstractmethod
from collections import Counter, deque
from collections.abc import Callable, Iterable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from functools import partial
from typing import Any, TypeVar

from primex.calibration.health import warnings
from primex.calibration.health.diagnosis import ALARM, diagnose, is_alarming, undeclared_wrap
from primex.calibration.health.examination import Examination, RecordedStep, examine
from primex.calibration.health.layout import check_layout, check_motion
from primex.calibration.health.report import Report, figures
from primex.calibration.health.statistics import SensorHealth
from primex.calibration.health.warnings import Notice
from primex.errors import listed, quoted
from primex.estimation.reading import Reading
from primex.inputs.steps import Step
from primex.methods import method_of
from primex.plan import Plan
from primex.tracks.base import TrackEstimate

log = logging.getLogger(__name__)
Result = TypeVar("Result")

LOOK_EVERY = 16
"""Steps between looks at the reports. Each of the first steps gets one too."""
LONGEST_ACQUISITION = 128
"""In steps. Readings that have fixed no position by then are not likely to."""
# What is kept for an examination: the readings of each sensor on each track, and the steps of all tracks.
_KEPT_READINGS = 96
_KEPT_STEPS = 800
_MOST_TRACKS = 40
"""Of more targets, the readings of some are kept, since an examination needs many of each."""
_AWAITED = 2 / 3
"""The share of what is kept that must be from after an alarm, since a few readings cannot tell its cause."""
_CHANGED = 3.0
"""A sensor whose NIS has risen or fallen by this factor since it was examined has changed."""
_LONGEST_REST = 8
"""Each examination that finds nothing new doubles the rest after it, up to so many times what is kept."""
_ROUTINE_GROWTH = 4
"""Once there has been a fault, the run is examined again whenever it has become this many times as long."""
_FEWEST_JUDGED = 0.2
"""With a smaller share of the readings judged, the absence of a warning says nothing."""
_EVENTS = ("lost", "prior", "ambiguous", "unobservable", "acquiring", "wrap", "unjudged")
"""The causes that no examination withdraws."""


def while_idling(work: Callable[[], Result], idle: Callable[[float], None]) -> Result:
    """Work that can take seconds, during which `idle` keeps the network alive."""
    with ThreadPoolExecutor(1) as thread:
        future = thread.submit(work)
        while wait([future], 0.2).not_done:
            idle(0)
    return future.result()


class Monitor(ABC):
    """Follows health reports through a run, and gives each warning once."""

    def __init__(self, plan: Plan, reports: Callable[[], Mapping[str, Report]]) -> None:
        self._plan = plan
        self._reports = reports
        self._warnings: list[dict[str, Any]] = []
        self.is_quiet = False
        """If so, a warning goes into the summary and not to the log."""

    @abstractmethod
    def record(self, step: Step, central: Sequence[TrackEstimate]) -> None:
        """A step is finished. `central` are the centralized tracks, if there are any."""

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
            "warnings": [*map(dict, self._warnings)],
        }

    def _has_said(self, cause: str) -> bool:
        return any(each["cause"] == cause for each in self.in_force())

    def _is_known(self, notice: Notice) -> bool:
        """One fault may look a little different in each stretch, and is told only once."""
        whose = {*notice.sensors, *notice.targets}
        blamed = {name for each in self.in_force() for name in each["sensors"] + each["targets"]}
        lacks_rule = notice.cause == "outliers" and self._plan.scenario.outlier_sigmas is None
        return bool(whose and 2 * len(whose & blamed) >= len(whose)) or (
            (lacks_rule or not whose) and self._has_said(notice.cause)
        )

    def in_force(self) -> list[dict[str, Any]]:
        return [each for each in self._warnings if each["withdrawn"] is None]

    def _say(self, notice: Notice, step: int) -> None:
        """A fault that comes back takes the place of its withdrawn warning, and keeps its first step."""
        warning = notice.as_warning(step)
        for k, earlier in enumerate(self._warnings):
            if all(earlier[key] == warning[key] for key in ("cause", "sensors", "targets")):
                if earlier["withdrawn"] is None:
                    return
                self._warnings[k] = warning | {"step": earlier["step"]}
                break
        else:
            self._warnings.append(warning)
        if not self.is_quiet:
            log.warning("%s", notice.text)

    def _withdraw(self, warning: dict[str, Any], step: int) -> None:
        self._warnings[self._warnings.index(warning)] = warning | {"withdrawn": step}
        if not self.is_quiet:
            whose = listed(map(quoted, warning["sensors"] + warning["targets"]))
            about = f" about {whose}" * bool(whose)
            log.info(
                "The %s warning%s is withdrawn at step %d: it no longer holds.", warning["cause"], about, step
            )


class HealthMonitor(Monitor):
    """It has every sensor's reports and readings, so it can tell the sensor that is at fault."""

    def __init__(
        self, plan: Plan, reports: Callable[[], Mapping[str, Report]], idle: Callable[[float], None]
    ) -> None:
        super().__init__(plan, reports)
        self._idle = idle
        self._history: deque[RecordedStep] = deque()
        self._kept = Counter[tuple[str, str]]()
        """The readings in the history, by their sensor and label."""
        self._held = 0
        """Their sum."""
        self._followed: dict[str, int] = {}
        """The labels whose readings are kept, and the last step of each."""
        self._step = -1
        self._recorded = 0
        """How many steps of tracks have gone into the history."""
        self._readings = 0
        self._heard: set[str] = set()
        self._layout_is_due = True
        self._held_back: list[Notice] = []
        """What may turn out to be only the effect of a fault."""
        self._alarm: int | None = None
        """How many had been recorded when an examination was called for."""
        self._marks: dict[str, tuple[float, float]] = {}
        self._levels: dict[str, float] = {}
        """Each sensor's NIS over its latest stretch of readings, which began at its mark."""
        self._examined: dict[str, float] = {}
        """The same at the last examination."""
        self._warned_levels: dict[str, float] = {}
        """The highest of them when each warning was given, by its text."""
        self._rest = 0.0
        self._rests_until = 0
        # A weak signal looks like a distant target, and raises no alarm.
        self._routine = 0 if any(each.columns == ("rssi",) for each in plan.sensor_list) else None
        """How many must have been recorded for an examination with no alarm."""
        self._times_lost = self._open_steps = 0
        self._was_lost = False

    def record(self, step: Step, central: Sequence[TrackEstimate]) -> None:
        self._step += 1
        is_young = self._readings < 4 * len(self._heard) + 1 and self._step < _KEPT_STEPS
        is_first = not self._readings
        readings = self._plan.by_target(step.readings)
        for label, density, _ in central:
            if self._follows(label):
                recorded = RecordedStep(step.time, readings.get(label, {}), density, label)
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
            self._check_judged()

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
        kept = self._kept
        self._heard.update(recorded.readings)
        self._history.append(recorded)
        self._recorded += 1
        self._readings += len(recorded.readings)
        self._held += len(recorded.readings)
        for name in recorded.readings:
            kept[name, recorded.label] += 1
        while len(self._history) > _KEPT_STEPS or self._held > _KEPT_READINGS * len(kept):
            oldest = self._history.popleft()
            self._held -= len(oldest.readings)
            for name in oldest.readings:
                kept[name, oldest.label] -= 1
                if not kept[name, oldest.label]:
                    del kept[name, oldest.label]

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

    def _check_judged(self) -> None:
        totals = [each.sensor.totals for each in self._reports().values() if each.sensor]
        readings = sum(each.readings for each in totals)
        is_long = self._step >= LOOK_EVERY / 2
        is_blind = sum(each.judged for each in totals) < _FEWEST_JUDGED * readings
        if is_long and is_blind and not self._has_said("acquiring"):
            self._say(warnings.unjudged(int(readings)), self._step)

    def _look(self, is_young: bool, is_last: bool) -> None:
        reports = self._reports()
        healths = {name: health for name, (_, health) in reports.items() if health}
        self._follow_acquisitions(reports, is_young, is_last)
        self._follow_levels(healths)
        if not is_young and self._alarm is None and self._is_due(healths, is_last):
            self._alarm = self._recorded
        readings_in_a_step = max(self._held, 1) / max(len(self._history), 1)
        room = min(_KEPT_STEPS, _KEPT_READINGS * len(self._kept) / readings_in_a_step or _KEPT_STEPS)
        if self._alarm is not None and (is_last or self._recorded - self._alarm >= _AWAITED * room):
            self._examine(healths)

    def _follow_levels(self, healths: Mapping[str, SensorHealth]) -> None:
        for name, health in healths.items():
            nis, freedom = self._marks.get(name, (0.0, 0.0))
            totals = health.totals
            if totals.degrees_of_freedom - freedom >= _KEPT_READINGS / 3:
                self._levels[name] = max((totals.nis - nis) / (totals.degrees_of_freedom - freedom), 1.0)
                self._marks[name] = totals.nis, totals.degrees_of_freedom

    def _level_of(self, sensors: Iterable[str]) -> float:
        return max(self._levels.get(name, 1.0) for name in sensors)

    def _is_due(self, healths: Mapping[str, SensorHealth], is_last: bool) -> bool:
        if self._routine is not None and self._recorded >= self._routine:
            return True
        if self._recorded < self._rests_until and not is_last:
            return False
        has_faults = any(each["cause"] not in _EVENTS for each in self.in_force())
        for name, health in healths.items():
            level = self._levels.get(name, 1.0)
            before = self._examined.get(name)
            if is_alarming(health) and (before is None or level > _CHANGED * before):
                return True
            if has_faults and before and level < before / _CHANGED:
                return True
        return False

    def _follow_acquisitions(self, reports: Mapping[str, Report], is_young: bool, is_last: bool) -> None:
        plan = self._plan
        acquisitions = {name: each.acquisitions for name, each in reports.items()}
        times_lost = max((each.times_lost for each in acquisitions.values()), default=0)
        if times_lost > self._times_lost:
            at_start = is_young and plan.scenario.prior and not self._times_lost
            first = min(each.first_lost for each in acquisitions.values() if each.times_lost)
            self._was_lost = True
            self._hold_back(warnings.wrong_prior(True) if at_start else warnings.lost(first, times_lost))
        self._times_lost = times_lost
        if any(each.times_ambiguous for each in acquisitions.values()) and not self._has_said("unobservable"):
            self._say(warnings.side_chosen(self._step), self._step)
        still_open = [
            name for name in plan.topology.names if name in acquisitions and acquisitions[name].is_open
        ]
        self._open_steps = self._open_steps + (1 if is_young else LOOK_EVERY) if still_open else 0
        if still_open and (is_last or self._open_steps >= LONGEST_ACQUISITION):
            ever_fixed = any(acquisitions[name].was_ever_fixed(self._step) for name in still_open)
            alone = method_of(plan.settings).schedule == "alone"
            self._hold_back(warnings.unfixed(still_open, ever_fixed, alone))
        for warning in self.in_force():
            if warning["cause"] == "acquiring" and not still_open:
                self._withdraw(warning, self._step)

    def _hold_back(self, notice: Notice) -> None:
        is_known = self._has_said(notice.cause) or any(each.cause == notice.cause for each in self._held_back)
        if not is_known and self._recorded >= self._rests_until:
            self._held_back.append(notice)
            self._alarm = self._recorded if self._alarm is None else self._alarm

    def _examine(self, healths: Mapping[str, SensorHealth]) -> None:
        blamed = [name for each in self.in_force() for name in each["sensors"]]
        alarming = [name for name in self._plan.sensors if name in healths and is_alarming(healths[name])]
        alarming.sort(key=lambda name: -max(sums.mean_square for sums in healths[name].recent))
        work = partial(examine, self._plan, self._history, [*alarming, *blamed], self._was_lost)
        examination = while_idling(work, self._idle)
        before = list(self._warnings)
        self._conclude(examination, [healths[name] for name in alarming])
        self._rest = 0.0 if self._warnings != before else min(2 * self._rest or 0.5, _LONGEST_REST)
        self._rests_until = self._recorded + round(self._rest * len(self._history))
        self._examined = {name: self._levels.get(name, 1.0) for name in (*self._examined, *alarming)}
        if self._routine is not None or any(each["cause"] not in _EVENTS for each in self.in_force()):
            self._routine = _ROUTINE_GROWTH * self._recorded
        self._held_back = []
        self._alarm = None
        self._was_lost = False

    def _conclude(self, examination: Examination | None, alarming: Sequence[SensorHealth]) -> None:
        wraps = [*filter(None, map(undeclared_wrap, alarming))]
        if examination:
            notices = wraps or examination.notices or [*self._misfit_of_nodes(alarming)]
            self._withdraw_ended(examination)
        else:  # Only the sensor that errs most is likely to be more than dragged along.
            notices = [*filter(None, map(diagnose, alarming[:1]))]
        for notice in notices:
            if not self._is_known(notice):
                self._say(notice, self._step)
                self._warned_levels[notice.text] = self._level_of(notice.sensors or self._plan.sensors)
        texts = {each["text"] for each in self.in_force()}
        self._warned_levels = {text: level for text, level in self._warned_levels.items() if text in texts}
        # The readings around a true jump look like outliers, or like a q that is too small.
        has_jump = (
            examination and examination.has_jump and all(each.cause in ("outliers", "q") for each in notices)
        )
        causes = {notice.cause for notice in (*notices, *self._held_back)}
        for notice in self._held_back:
            # A prior or a manoeuvre is not to blame for a track that is wrong for another cause.
            is_excused = {
                "prior": not causes.isdisjoint(("unit", "height", "lost")),
                "lost": bool(notices) and not has_jump,
            }
            if not is_excused.get(notice.cause):
                self._say(notice, self._step)

    def _misfit_of_nodes(self, alarming: Sequence[SensorHealth]) -> Iterable[Notice]:
        """The readings are sound, so if they are far from the nodes' predictions, those are wrong."""
        is_central = method_of(self._plan.settings).schedule == "centre"
        far = [
            each.sensor.name for each in alarming if min(sums.cc / max(sums.n, 1) for sums in each.recent) > 4
        ]
        if far and not (is_central and self._plan.acquires) and not self._warnings and not self._held_back:
            yield warnings.nodes_misfit(
                sorted(far, key=self._plan.sensor_index.__getitem__), self._plan.acquires
            )

    def _withdraw_ended(self, examination: Examination) -> None:
        still = {name for each in examination.notices for name in (*each.sensors, *each.targets, each.cause)}
        labels = {each.label for each in self._history}
        for warning in self.in_force():
            sensors = warning["sensors"] or examination.sensors
            is_seen = not set(sensors).isdisjoint(examination.sensors) and labels.issuperset(
                warning["targets"]
            )
            is_found = not still.isdisjoint(warning["sensors"] + warning["targets"] or [warning["cause"]])
            # A slight fault is not found in every stretch, though it goes on.
            then = self._warned_levels.get(warning["text"], 0.0)
            is_calm = examination.is_clean or self._level_of(sensors) < min(then / _CHANGED, _CHANGED)
            if warning["cause"] not in _EVENTS and is_seen and is_calm and not is_found:
                self._withdraw(warning, self._step)

    def _warn(self, notices: Iterable[Notice]) -> None:
        for notice in notices:
            self._say(notice, self._step)
