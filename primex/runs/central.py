"""The centralized filter: every measurement in one place. It is the yardstick for every method."""

from collections.abc import Mapping
from functools import reduce
from operator import or_

from primex.estimation.gaussian import Gaussian
from primex.estimation.reading import NANOSECONDS, Readings
from primex.fusion.plan import Plan
from primex.fusion.tick import Tick
from primex.health.report import Report
from primex.health.statistics import SensorHealth
from primex.tracks.search import Search


class CentralFilter:
    def __init__(self, plan: Plan, *, judges: bool = False, start: Gaussian | None = None) -> None:
        """If it `judges`, it keeps each sensor's health. `start` takes the place of the plan's priors."""
        self._plan = plan
        self.code = reduce(or_, map(plan.first_code, plan.topology.names))
        self.density = self.predicted = self._held = start or plan.prior(self.code)
        self.may_search = plan.acquires
        self.is_settled = True
        """False if a search was open in this step, or has replaced the track."""
        self._health = {k: SensorHealth(s, plan.scenario) for k, s in plan.sensors.items() if judges}
        self.search = Search(plan)
        self._step = -1
        self._time: int | None = None

    def reports(self) -> dict[str, Report]:
        searches = self.search.outcome()
        return {name: Report(searches, health) for name, health in self._health.items()}

    def step(self, tick: Tick, readings: Mapping[str, Readings]) -> None:
        """The schedule and the yardstick may share this filter, so a step is taken only once."""
        if tick.step == self._step:
            return
        plan, self._step = self._plan, tick.step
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
        for name in readings if self._health else ():
            self._health[name].observe(innovations[name], self.is_settled)
        self._held = held if self.search.is_open else self.density
        self.code = plan.codebook.advanced(self.code, 1, tick.step) | plan.fresh_code(readings)
        self._time = tick.time
