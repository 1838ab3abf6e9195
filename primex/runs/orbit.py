"""A simulated target whose place follows from the Unix time, so that nodes agree on it without talking."""

import cmath
import math

import numpy as np

from primex.estimation.gaussian import Array
from primex.estimation.metrics import TrueState
from primex.estimation.reading import NANOSECONDS, Reading, Readings
from primex.fusion.plan import Plan
from primex.runs.target import Target

_RADIUS = 100.0
_SHORTEST_LAP = 60


class Orbit(Target):
    """It circles amid the sensors, gently enough for the scenario's q."""

    def __init__(self, plan: Plan) -> None:
        super().__init__(plan, [plan.settings.seed])
        motion = plan.scenario.motion
        period = plan.scenario.period
        x, y = motion.position[:2]
        self._centre = plan.start.mean.copy()
        self._centre[[x, y]] = plan.unknown_start().mean[[x, y]]
        extent = float(np.ptp(plan.sites[:, :2], axis=0).max()) if len(plan.sites) else 0.0
        self._radius = 0.3 * extent or _RADIUS
        # In one period, the circle leaves the model's prediction by a tenth of the model's own sigma.
        stray = 0.1 * math.sqrt(motion.noise(period)[x, x]) / self._radius
        angle = math.sqrt(2 * stray) if "vx" in motion.names else stray
        self._rate = min(angle, math.tau / _SHORTEST_LAP) / period

    def truth(self, time: int) -> TrueState:
        position = self._plan.scenario.motion.position
        return TrueState(position, self._state(time)[position])

    def readings(self, name: str, time: int) -> Readings:
        sensor = self._plan.sensors[name]
        state = self._state(time)
        generator = np.random.default_rng([self._plan.settings.seed, self._plan.sensor_index[name], time])
        posed = self._posed(sensor, time / NANOSECONDS)
        model = sensor.model_for(posed)
        if not (sensor.always_detects or self._detects(sensor, model, state[:, 0], generator)):
            return ()
        normal = generator.standard_normal((len(sensor.columns), 1))
        return (Reading(self._read(sensor, model, state, normal), *posed[1:]),)

    def _state(self, time: int) -> Array:
        state = self._centre[:, None].copy()
        names = self._plan.scenario.motion.names
        arm = cmath.rect(self._radius, self._rate * (time / NANOSECONDS))
        for order, prefix in enumerate(("", "v", "a")):
            value = arm * (1j * self._rate) ** order
            for axis, part in (("x", value.real), ("y", value.imag)):
                if prefix + axis in names:
                    row = names.index(prefix + axis)
                    state[row] = part + (0 if order else state[row])
        return state
