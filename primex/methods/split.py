"""The base of the consensus filters, which keep a step's prediction and its readings apart."""

import numpy as np

from primex.estimation.gaussian import Gaussian, weighted_product
from primex.estimation.reading import NANOSECONDS, Readings
from primex.fusion.tick import Tick
from primex.methods.method import MessageType, Method
from primex.plan import Plan


class Split(Method[MessageType]):
    batchable = needs_rounds = True
    triggered = sends_code = False

    likelihood: Gaussian
    """[U | u] = [Hᵀ R⁻¹ H | Hᵀ R⁻¹ z] of this step. It need not be a proper density."""

    def __init__(self, name: str, plan: Plan) -> None:
        super().__init__(name, plan)
        self.density = plan.prior(self.code)
        self._time: int | None = None
        self._is_back = False

    def _filter(self, tick: Tick, readings: Readings, missed: int) -> bool:
        plan = self.plan
        since = tick.start if self._time is None else self._time
        self.predicted = plan.filter.predict(self.density, (tick.time - since) / NANOSECONDS)
        self._time = tick.time
        # After an absence the mean may be far off, so nothing is linearised at it.
        self._is_back = missed > 0
        if reads := bool(readings) and not self._is_back:
            block = self.measurement_update(self.plan.sensors[self.name], readings).likelihood()
        else:
            block = np.zeros_like(self.predicted.block)
        self.likelihood = Gaussian(block, plan.origin)
        self.density = weighted_product([self.predicted, self.likelihood], [1, 1])
        return reads

    def _held_by(self, listener: str) -> int:
        return 0
