"""The centralized tracker of a run with unnamed targets."""

import logging
from collections import Counter
from collections.abc import Mapping

from primex.errors import quoted
from primex.estimation.reading import Readings
from primex.fusion.plan import Plan
from primex.fusion.tick import Tick
from primex.health.report import Report, Searches
from primex.health.statistics import SensorHealth
from primex.inputs.cell_text import format_time
from primex.tracks.tracks import Held
from primex.tracks.unnamed.tracker import tracker_of

log = logging.getLogger(__name__)

_ENOUGH_SCANS = 20


class UnnamedCentral:
    """The central tracker over every scan."""

    def __init__(self, plan: Plan, health: Mapping[str, SensorHealth]) -> None:
        self._plan = plan
        self._health = health
        self._tracker = tracker_of(plan)
        self._picture = self._tracker.blank
        self._step = -1
        self._code = 0
        self.assigned: Mapping[str, Mapping[str, Readings]] = {}
        """Empty, since health is not to judge the readings that were chosen for fitting a track."""
        self.ignored: Counter[str] = Counter()
        self._has_warned = False

    def held(self) -> list[Held]:
        return self._tracker.held(self._picture, self._code)

    def reports(self) -> dict[str, Report]:
        return {name: Report(Searches(), health) for name, health in self._health.items()}

    def step(self, tick: Tick, readings: Mapping[str, Readings]) -> None:
        if tick.step == self._step:
            return
        plan = self._plan
        self._step = tick.step
        scans = {plan.sensor_index[name]: own for name, own in readings.items()}
        self._picture = self._tracker.next(self._picture, tick.step, tick.time, scans)
        self._code = plan.codebook.advanced(self._code, 1, tick.step) | plan.fresh_code(readings)
        if self._health:
            for name in readings:
                self._health[name].totals.readings += len(readings[name])
        for sensor, own in scans.items():
            self._check_clutter(sensor, len(own))
        for sensor, count in self._picture.unused.items():
            if not self.ignored:
                log.warning(
                    "Sensor %s at time %s has a reading that fixes no position. Such readings are not used.",
                    quoted(plan.topology.sensors[sensor]),
                    format_time(tick.time),
                )
            self.ignored["unfixed"] += count

    def _check_clutter(self, place: int, readings: int) -> None:
        """More clutter than is stated gives false tracks. New targets leave some readings over too."""
        sensor = self._plan.sensor_list[place]
        habits = self._picture.habits[place]
        if sensor.clutter is None or habits.scans < _ENOUGH_SCANS or self._has_warned:
            return
        if habits.unclaimed > 3 * sensor.clutter + 1 + readings / 4:
            self._has_warned = True
            log.warning(
                "Sensor %s has %.1f readings in a scan that no track takes, and its clutter is %g. "
                "Tracks may be false. Raise its clutter or leave that out, and check sigma, q and speed.",
                quoted(sensor.name),
                habits.unclaimed,
                sensor.clutter,
            )
