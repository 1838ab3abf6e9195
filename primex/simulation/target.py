"""A simulated target, and what the sensors read of it."""

import cmath
import itertools
import math
import threading
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from primex import limits
from primex.bus.frames import require
from primex.errors import RunError
from primex.estimation.angles import wrapped
from primex.estimation.gaussian import square_root
from primex.estimation.metrics import TrueState
from primex.estimation.reading import LONE, NANOSECONDS, Reading, Readings
from primex.estimation.sensor import Sensor
from primex.estimation.sensor_model import SensorModel, linearised_for_runs
from primex.estimation.stacks import Array
from primex.inputs.steps import Feed, Step
from primex.networks.route import Route
from primex.plan import Plan
from primex.simulation.sensor_errors import SensorErrors

_BLANK = Reading(np.empty((0, 1)))

_RADIUS = 100.0
"""In metres, where the sensors have no extent to scale the circle by."""
_SHORTEST_LAP = 60
"""In steps, so that the motion within a step is nearly straight."""


class Simulated(Feed):
    """What one target and a scene of many have in common."""

    def __init__(self, plan: Plan) -> None:
        super().__init__()
        self._plan = plan
        topology = plan.topology
        self._routes = {
            sensor: Route(topology.nodes[name]["waypoints"], sensor.heading, plan.frame, topology.about(name))
            for name, sensor in plan.sensors.items()
            if topology.moves(name)
        }
        self._errors: dict[str, dict[Sensor, SensorErrors]] = {}
        """By the target's label."""

    def _with_errors(self, sensor: Sensor, reading: Reading, label: str, time: int, seed: int) -> Readings:
        """The reading as a sensor gives it whose errors are not white, if it does."""
        if sensor.has_white_errors:
            return (reading,)
        own = self._errors.setdefault(label, {})
        if sensor not in own:
            own[sensor] = SensorErrors(sensor, seed, self._plan.sensor_index[sensor.name], *label.encode())
        values = own[sensor].applied(reading.values, time)
        return () if values is None else (reading._replace(values=values),)

    def _posed(self, sensor: Sensor, seconds: float) -> Reading:
        """A reading with the sensor's pose, and no values yet."""
        if route := self._routes.get(sensor):
            heading = route.heading(seconds) if sensor.has_heading else None
            return _BLANK._replace(position=route.position(seconds), heading=heading)
        return _BLANK

    @staticmethod
    def _check_range(step: int, time: int, states: Array) -> None:
        if not (
            np.abs(states).max(initial=0) < limits.MAGNITUDE / 10 and time < limits.SECONDS * NANOSECONDS
        ):
            raise RunError(
                f"step {step}: the simulated target has left the range of numbers. Run fewer steps."
            )


class Target(Simulated):
    """Starts at the prior mean. Each seed is one run, the same alone as among others."""

    def __init__(self, plan: Plan, seeds: Sequence[int]) -> None:
        super().__init__(plan)
        self._seeds = seeds

    def __iter__(self) -> Iterator[Step]:
        scenario = self._plan.scenario
        sensors = self._plan.sensors
        motion = scenario.motion
        n = len(self._plan.start.mean)
        generators = [np.random.default_rng(seed) for seed in self._seeds]
        edges = list(itertools.accumulate((len(sensor.columns) for sensor in sensors.values()), initial=n))
        noise_root = square_root(motion.noise(scenario.period))
        F = motion.jacobian(self._plan.start.mean, scenario.period)
        states = np.repeat(self._plan.start.mean[:, None], len(generators), axis=1)
        self._errors.clear()
        for step in itertools.count():
            normal = np.array([generator.standard_normal(edges[-1]) for generator in generators]).T
            if step:
                first = states[:, :1]
                moved = motion.move(first[:, 0], scenario.period)[:, None]
                # More than one run is carried only under linear motion, for which this is exact.
                states = wrapped(
                    moved + F.dot(states - first) + noise_root.dot(normal[:n]), motion.angle_rows
                )
            time = round(step * scenario.period * NANOSECONDS)
            self._check_range(step, time, states)
            readings: dict[str, Readings] = {}
            for (name, sensor), start, end in zip(sensors.items(), edges, edges[1:], strict=False):
                posed = self._posed(sensor, time / NANOSECONDS)
                model = sensor.model_for(posed)
                if sensor.always_detects or self._detects(sensor, model, states[:, 0], generators[0]):
                    values = self._read(sensor, model, states, normal[start:end])
                    if own := self._with_errors(
                        sensor, Reading(values, *posed[1:]), LONE, time, self._seeds[0]
                    ):
                        readings[name] = own
            yield Step(time, readings, {LONE: TrueState(list(range(n)), states)})

    def _read(self, sensor: Sensor, model: SensorModel, states: Array, normal: Array) -> Array:
        many = states.shape[1] > 1
        exact = linearised_for_runs(model, states)[0] if many else model.measure(states[:, 0])[:, None]
        return model.wrapped(exact + sensor.noise_root.dot(normal))

    def _detects(
        self, sensor: Sensor, model: SensorModel, state: Array, generator: np.random.Generator
    ) -> bool:
        lucky = generator.random() < sensor.detection_probability
        position = state[None, self._plan.scenario.motion.position]
        return lucky and bool(sensor.field_of_view(model).contains(position)[0])


class Circle(NamedTuple):
    since: float
    """The Unix time at which a node first used it. Of two, the older is kept."""
    x: float
    y: float
    radius: float

    @classmethod
    def checked(cls, numbers: list[float]) -> "Circle":
        require(len(numbers) == len(cls._fields) and all(type(each) is float for each in numbers))
        require(all(abs(each) < limits.MAGNITUDE for each in numbers) and numbers[-1] > 0)
        return cls(*numbers)


class CirclingTarget(Target):
    """It circles amid the sensors, gently enough for the scenario's q."""

    def __init__(self, plan: Plan, since: float = 0.0) -> None:
        super().__init__(plan, [plan.settings.seed])
        x, y = plan.unknown_start.mean[plan.scenario.motion.position[:2]].tolist()
        extent = float(np.ptp(plan.sites[:, :2], axis=0).max()) if len(plan.sites) else 0.0
        self.circle = Circle(since, x, y, 0.3 * extent or _RADIUS)
        self.is_agreed = threading.Event()
        """Set once a neighbour has told of its circle."""

    def adopt(self, circle: Circle) -> None:
        """Nodes whose files differ must still read one target."""
        self.circle = min(self.circle, circle)
        self.is_agreed.set()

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
        reading = Reading(self._read(sensor, model, state, normal), *posed[1:])
        return self._with_errors(sensor, reading, LONE, time, self._seeds[0])

    def _rate(self, radius: float) -> float:
        """In one period, the circle leaves the model's prediction by a tenth of the model's own sigma."""
        motion = self._plan.scenario.motion
        period = self._plan.scenario.period
        x = motion.position[0]
        stray = 0.1 * math.sqrt(motion.noise(period)[x, x]) / radius
        angle = math.sqrt(2 * stray) if "vx" in motion.names else stray
        return min(angle, math.tau / _SHORTEST_LAP) / period

    def _state(self, time: int) -> Array:
        motion = self._plan.scenario.motion
        names = motion.names
        _, x, y, radius = self.circle
        state = self._plan.start.mean[:, None].copy()
        state[motion.position[:2], 0] = x, y
        rate = self._rate(radius)
        arm = cmath.rect(radius, rate * (time / NANOSECONDS))
        for order, prefix in enumerate(("", "v", "a")):
            value = arm * (1j * rate) ** order
            for axis, part in (("x", value.real), ("y", value.imag)):
                if prefix + axis in names:
                    row = names.index(prefix + axis)
                    state[row] = part + (0 if order else state[row])
        return state
