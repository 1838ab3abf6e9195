"""The centralized filter: every measurement in one place. It is the yardstick for every method."""

from collections.abc import Mapping
from functools import reduce
from operator import or_

from primex.estimation.reading import NANOSECONDS, Readings
from primex.fusion.plan import Plan
from primex.fusion.tick import Tick


class CentralFilter:
    def __init__(self, plan: Plan) -> None:
        self._plan = plan
        self.code = reduce(or_, map(plan.first_code, plan.topology.names))
        self.density = plan.prior(self.code)
        self._step = -1
        self._time: int | None = None

    def step(self, tick: Tick, readings: Mapping[str, Readings]) -> None:
        """The schedule and the yardstick may share this filter, so a step is taken only once."""
        if tick.step == self._step:
            return
        plan, self._step = self._plan, tick.step
        dt = 0 if self._time is None else (tick.time - self._time) / NANOSECONDS
        observations = [(plan.sensors[name], values) for name, values in readings.items()]
        self.density = plan.filter.update(plan.filter.predict(self.density, dt), observations)
        self.code = plan.codebook.advanced(self.code, 1, tick.step) | plan.fresh_code(readings)
        self._time = tick.time
