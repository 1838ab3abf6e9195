"""The centralized filter: every measurement in one place. It is the yardstick for every method."""

from collections.abc import Mapping
from functools import reduce
from operator import or_

from primex.estimation.reading import NANOSECONDS, Readings
from primex.fusion.plan import Plan
from primex.fusion.tick import Tick
from primex.tracks.search import Search


class CentralFilter:
    def __init__(self, plan: Plan) -> None:
        self._plan = plan
        self.code = reduce(or_, map(plan.first_code, plan.topology.names))
        self.density = self._held = plan.prior(self.code)
        self.search = Search(plan)
        self._step = -1
        self._time: int | None = None

    def step(self, tick: Tick, readings: Mapping[str, Readings]) -> None:
        """The schedule and the yardstick may share this filter, so a step is taken only once."""
        if tick.step == self._step:
            return
        plan, self._step = self._plan, tick.step
        dt = 0 if self._time is None else (tick.time - self._time) / NANOSECONDS
        observations = [(plan.sensors[name], values) for name, values in readings.items()]
        predicted = plan.filter.predict(self._held, dt)
        self.density = held = plan.filter.update(predicted, observations)
        if plan.acquires:
            self.search.begin_step(tick)
            for sensor, own in observations:
                innovations = [plan.filter.innovation(sensor, reading, predicted) for reading in own]
                self.search.observe(tick, plan.sensor_index[sensor.name], own, innovations)
            self.density, _ = self.search.conclude(tick, predicted, held)
        self._held = held if self.search.is_open else self.density
        self.code = plan.codebook.advanced(self.code, 1, tick.step) | plan.fresh_code(readings)
        self._time = tick.time
