"""The warnings that a node can give by itself, from its own sensor's statistics and its own searches."""

import logging
from collections import Counter

from agents.free.runner import Runner
from primex.errors import quoted
from primex.fusion.plan import Plan
from primex.health import warnings
from primex.health.diagnosis import diagnose
from primex.health.layout import check_motion
from primex.health.report import figures
from primex.health.warnings import Notice
from primex.methods import method_of
from primex.runs.checkup import LONGEST_SEARCH, LOOK_EVERY
from primex.runs.free_node import OLDEST_READING
from primex.runs.outcome import Outcome
from primex.tracks.unnamed.tracker import tracker_of

log = logging.getLogger(__name__)

_UNUSED = {
    "late": f"came over {OLDEST_READING} steps late, or while the node was held up",
    "too many": "were more than a step can take",
    "unfixed": "fix no position",
    "unnamed": "name no target while others do",
}


class OwnCheckup:
    def __init__(self, name: str, plan: Plan, runner: Runner) -> None:
        self._name = name
        self._plan = plan
        self._runner = runner
        self._steps = self._open_steps = 0
        self._patient_steps = round(max(10, 10 / plan.scenario.period))
        self._warnings: dict[str, dict[str, object]] = {}
        self._told: Counter[str] = Counter()
        for notice in check_motion(plan):
            self._warn(notice)

    def record(self, outcome: Outcome) -> None:
        searches, health = self._runner.node.track.report()
        self._steps += 1
        self._open_steps = self._open_steps + 1 if searches.is_open else 0
        if health and not health.totals.readings and self._steps == self._patient_steps:
            log.info(
                "Sensor %s has given no reading yet. Does its program flush each line?", quoted(self._name)
            )
        if searches.times_lost:
            self._warn(warnings.lost(self._steps, searches.times_lost))
        if searches.times_ambiguous:
            self._warn(warnings.side_chosen(self._steps))
        if self._open_steps == LONGEST_SEARCH:
            alone = method_of(self._plan.settings).schedule == "alone"
            self._warn(warnings.unfixed([self._name], searches.steps_acquiring < 0.9 * self._steps, alone))
        if health and self._steps % LOOK_EVERY == 0 and (complaint := diagnose(health)):
            notice = warnings.of_sensors([self._name], complaint, health.outlier_sigmas is not None)
            if not complaint.is_plain_to_see and len(self._plan.sensors) > 1:
                doubt = (
                    "Another sensor that drags the track looks the same: `primex monitor` tells them apart."
                )
                notice = notice._replace(text=f"{notice.text} {doubt}")
            self._warn(notice)
        if self._plan.scenario.targets.associate and (own := outcome.step.readings.get(self._name)):
            usable = (
                tracker_of(self._plan)
                .scan(self._plan.sensor_index[self._name], own, outcome.tick.time, None)
                .usable
            )
            self._runner.node.ignored += Counter(unfixed=len(own) - int(usable.sum()))
        for cause, count in self._runner.node.ignored.items():
            if count and count >= 10 * self._told[cause]:
                self._told[cause] = count
                why = _UNUSED.get(cause, cause)
                name = quoted(self._name)
                log.warning(
                    "Readings of sensor %s %s, and are not used (%s so far).", name, why, f"{count:,}"
                )

    def summary(self) -> dict[str, object]:
        searches, health = self._runner.node.track.report()
        return {
            "steps_acquiring": searches.steps_acquiring,
            "times_lost": searches.times_lost,
            "sensors": {self._name: figures(health, searches)} if health else {},
            "warnings": [*self._warnings.values()],
        }

    def _warn(self, notice: Notice) -> None:
        if notice.cause not in self._warnings:
            self._warnings[notice.cause] = notice.as_warning(self._steps)
            log.warning("%s", notice.text)
