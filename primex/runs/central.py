"""The centralized filter: every measurement in one place. Every method is compared with it."""

from collections import Counter
from collections.abc import Mapping
from functools import reduce
from operator import or_
from typing import Protocol

from primex.estimation.gaussian import Gaussian
from primex.estimation.reading import NANOSECONDS, Readings, by_target
from primex.fusion.plan import Plan
from primex.fusion.tick import Tick
from primex.health.report import Report
from primex.health.statistics import SensorHealth
from primex.runs.unnamed import UnnamedCentral
from primex.tracks.roster import Roster
from primex.tracks.search import Search, SearchTotals
from primex.tracks.tracks import Held


class Central(Protocol):
    """The tracks of all readings."""

    assigned: Mapping[str, Mapping[str, Readings]]
    """This step's readings, by label and then by sensor."""
    ignored: Counter[str]
    """The readings that no track could use, by cause."""

    def step(self, tick: Tick, readings: Mapping[str, Readings]) -> None:
        """Both the schedule and the engine may call it, so a step that was taken is not taken again."""

    def held(self) -> list[Held]: ...

    def reports(self) -> Mapping[str, Report]: ...


def central_for(plan: Plan, keeps_health: bool) -> Central:
    """With `keeps_health`, it also judges each sensor's readings."""
    health = {
        name: SensorHealth(sensor, plan.scenario) for name, sensor in plan.sensors.items() if keeps_health
    }
    if plan.scenario.targets.associate:
        return UnnamedCentral(plan, health)
    return (NamedCentral if plan.named else CentralFilter)(plan, health)


class CentralFilter:
    def __init__(
        self, plan: Plan, health: Mapping[str, SensorHealth] = {}, *, start: Gaussian | None = None
    ) -> None:
        """`start` takes the place of the plan's priors."""
        self._plan = plan
        self.code = reduce(or_, map(plan.first_code, plan.topology.names))
        self.density = self.predicted = self._held = start or plan.prior(self.code)
        self.may_search = plan.acquires
        self.is_settled = True
        """False if a search was open in this step, or has replaced the track."""
        self._health = health
        self.assigned: Mapping[str, Mapping[str, Readings]] = {}
        self.ignored: Counter[str] = Counter()
        self.search = Search(plan)
        self._step = -1
        self._time: int | None = None

    def held(self) -> list[Held]:
        return [Held("", self.density, self.code)]

    def reports(self) -> dict[str, Report]:
        searches = self.search.outcome()
        return {name: Report(searches, health) for name, health in self._health.items()}

    def step(self, tick: Tick, readings: Mapping[str, Readings]) -> None:
        if tick.step == self._step:
            return
        plan = self._plan
        self._step = tick.step
        self.assigned = {"": readings}
        dt = 0 if self._time is None else (tick.time - self._time) / NANOSECONDS
        observations = [(plan.sensors[name], values) for name, values in readings.items()]
        self.predicted = predicted = plan.filter.predict(self._held, dt)
        self.density = held = plan.filter.update(predicted, observations)
        innovations = {
            sensor.name: [plan.filter.innovation(sensor, reading, predicted) for reading in own]
            for sensor, own in (observations if self.may_search or self._health else ())
        }
        self.is_settled = not self.search.is_open
        if self.may_search:
            self.search.begin_step(tick)
            for name, own in readings.items():
                self.search.observe(tick, plan.sensor_index[name], own, innovations[name])
            self.density, restart = self.search.conclude(tick, predicted, held)
            self.is_settled &= not (restart or self.search.is_open)
        if self._health:
            for name in readings:
                self._health[name].observe(innovations[name], self.is_settled, id(self))
        self._held = held if self.search.is_open else self.density
        self.code = plan.codebook.advanced(self.code, 1, tick.step) | plan.fresh_code(readings)
        self._time = tick.time


class NamedCentral:
    """A centralized filter for each name."""

    def __init__(self, plan: Plan, health: Mapping[str, SensorHealth]) -> None:
        self._health = health
        self._roster = Roster(plan, lambda: CentralFilter(plan, health))
        self._totals = SearchTotals()
        self._step = -1
        self._stepping: dict[str, CentralFilter] = {}
        self.assigned: Mapping[str, Mapping[str, Readings]] = {}
        self.ignored: Counter[str] = Counter()

    def held(self) -> list[Held]:
        return [Held(label, own.density, own.code) for label, own in self._stepping.items()]

    def reports(self) -> dict[str, Report]:
        return {name: Report(self._totals.searches, health) for name, health in self._health.items()}

    def step(self, tick: Tick, readings: Mapping[str, Readings]) -> None:
        if tick.step == self._step:
            return
        self._roster.drop_silent(tick.time)
        assigned: dict[str, dict[str, Readings]] = {label: {} for label in tick.targets}
        for sensor, of_sensor in readings.items():
            for label, own in by_target(of_sensor).items():
                assigned.get(label, {})[sensor] = own
        self._step = tick.step
        self._stepping = {}
        self.assigned = assigned
        for label, its in tick.targets.items():
            central = self._stepping[label] = self._roster.heard_of(label, tick.time, its.start)
            central.step(its, assigned[label])
        self._totals.add(tick.step, (central.search for central in self._stepping.values()))
