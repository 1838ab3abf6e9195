"""A simulated scene: targets that come and go, and what the sensors read of them and of clutter."""

import itertools
import math
from collections.abc import Iterator, Mapping, Sequence

import numpy as np
from numpy.typing import NDArray

from primex import limits
from primex.errors import InputError
from primex.estimation.angles import wrapped
from primex.estimation.gaussian import square_root
from primex.estimation.metrics import TrueState
from primex.estimation.moments import moved
from primex.estimation.reading import NANOSECONDS, Reading, Readings
from primex.estimation.sensor import Sensor
from primex.estimation.sensor_model import measure_each
from primex.estimation.stacks import Array
from primex.inputs.steps import Feed, Step
from primex.networks.scenario import loose_sigmas
from primex.plan import Plan
from primex.simulation.target import Simulated, Target

_COUNT = 5
_LIFETIME_STEPS = 60
_STEPS_TO_CROSS = 200
_SIGMAS = 200
"""Around a sensor without a reach, targets appear within this many of its largest sigma."""
_TRIES = 2000
"""To place a target where a field and the region overlap."""


def simulation(plan: Plan, seeds: Sequence[int]) -> Feed:
    """The scenario's targets. Only one target can be carried for many seeds at once."""
    return Scene(plan, seeds[0]) if plan.scenario.targets.is_scene else Target(plan, seeds)


class Scene(Simulated):
    """A target appears in some sensor's field. It ends by chance, or on leaving all fields or the region."""

    def __init__(self, plan: Plan, seed: int) -> None:
        super().__init__(plan)
        scenario = plan.scenario
        self._seed = seed
        self._motion = scenario.motion
        self._targets = scenario.targets
        self._count = _COUNT if self._targets.number is None else self._targets.number
        for name, sensor in plan.sensors.items():
            if sensor.clutter and sensor.reach == math.inf and plan.associates:
                plan.topology.options(name).fail(
                    "sensor.clutter", "simulated clutter is spread within the sensor's reach. Give it one."
                )
        extent = plan.layout_size
        self._radii = {
            sensor: extent or _SIGMAS * sensor.sigmas.max() if sensor.reach == math.inf else sensor.reach
            for sensor in plan.sensor_list
        }
        speed = self._targets.speed or 2 * max(self._radii.values()) / _STEPS_TO_CROSS / scenario.period
        # Accelerations and turn rates start at 0. Drawn from a filter's wide prior, they would be absurd.
        self._sigmas = loose_sigmas(self._motion, 0.0, speed)
        for k, name in enumerate(self._motion.names):
            self._sigmas[k] *= name in ("vx", "vy", "vz", "speed", *self._motion.angles)

    @property
    def named(self) -> bool:
        return not self._plan.associates

    def __iter__(self) -> Iterator[Step]:
        motion = self._motion
        period = self._plan.scenario.period
        generator = np.random.default_rng(self._seed)
        names = (f"t{k}" for k in itertools.count(1))
        ending = -math.expm1(-period / (self._targets.lifetime or _LIFETIME_STEPS * period))
        noise_root = square_root(motion.noise(period))
        n = len(motion.names)
        labels: list[str] = []
        self._errors.clear()
        states = np.empty((0, n))
        for step in itertools.count():
            time = round(step * period * NANOSECONDS)
            poses = {sensor: self._posed(sensor, time / NANOSECONDS) for sensor in self._plan.sensor_list}
            if labels:
                states = (
                    moved(motion, states, period)[0] + generator.standard_normal(states.shape) @ noise_root.T
                )
                stays = np.any([self._in_reach(*pose, states) for pose in poses.items()], axis=0)
                stays &= self._in_region(states)
                stays &= generator.random(len(labels)) >= ending
                labels = [*itertools.compress(labels, stays)]
                states = states[stays]
            for _ in range(generator.poisson(self._count * ending) if step else self._count):
                labels.append(next(names))
                states = np.vstack([states, self._new_target(poses, generator)])
            states = wrapped(states.T, motion.angle_rows).T
            self._errors = {label: self._errors[label] for label in labels if label in self._errors}
            self._check_range(step, time, states)
            scans = {
                sensor.name: self._scan(sensor, pose, time, labels, states, generator)
                for sensor, pose in poses.items()
            }
            readings = {name: scan for name, scan in scans.items() if scan}
            truths = {k: TrueState([*range(n)], x[:, None]) for k, x in zip(labels, states, strict=True)}
            read = {reading.target for scan in readings.values() for reading in scan}
            named = tuple(label for label in labels if label in read)
            if self.named:
                yield Step(time, readings, truths={label: truths[label] for label in named}, targets=named)
            else:
                yield Step(time, readings, truths=truths)

    def _scan(
        self,
        sensor: Sensor,
        pose: Reading,
        time: int,
        labels: list[str],
        states: Array,
        generator: np.random.Generator,
    ) -> Readings:
        seen = self._in_reach(sensor, pose, states) & (
            generator.random(len(states)) < sensor.detection_probability
        )
        sources = states[seen]
        if sensor.clutter and not self.named:
            sources = np.vstack(
                [sources, self._anywhere(sensor, pose, generator.poisson(sensor.clutter), generator)]
            )
        if not len(sources):
            return ()
        if len(sources) > limits.READINGS_PER_SENSOR_AND_STEP:
            raise InputError(
                f"{self._plan.scenario.source}: targets.count: a scan has {len(sources):,} readings; "
                f"the limit is {limits.READINGS_PER_SENSOR_AND_STEP:,}. Lower the count or the clutter."
            )
        model = sensor.model_for(pose)
        exact = measure_each(model, sources.T)
        values = model.wrapped(exact + sensor.noise_root @ generator.standard_normal(exact.shape)).T
        owners = [*itertools.compress(labels, seen)]
        readings = [pose._replace(values=z[:, None]) for z in values[len(owners) :]]
        for z, label in zip(values, owners, strict=False):
            own = self._with_errors(sensor, pose._replace(values=z[:, None]), label, time, self._seed)
            if offset := self._targets.power_offsets.get(label):
                own = self._plan.with_power({sensor.name: own}, offset)[sensor.name]
            readings += [each._replace(target=label if self.named else None) for each in own]
        if not self.named:  # In the order that a log's rows are given, which says nothing of which are false.
            readings.sort(key=lambda reading: reading.values.tolist())
        return tuple(readings)

    def _in_reach(self, sensor: Sensor, pose: Reading, states: Array) -> NDArray[np.bool_]:
        return sensor.field_of_view(sensor.model_for(pose)).contains(states[:, self._motion.position])

    def _in_region(self, states: Array) -> NDArray[np.bool_]:
        region = self._targets.region
        return region.margins(states[:, self._motion.position]) >= 0 if region else np.ones(len(states), bool)

    def _new_target(self, poses: Mapping[Sensor, Reading], generator: np.random.Generator) -> Array:
        """A state (1, n) in some sensor's field, and in the region."""
        region = self._targets.region
        for _ in range(_TRIES):
            sensor = self._plan.sensor_list[int(generator.integers(len(poses)))]
            state = self._anywhere(sensor, poses[sensor], 1, generator)
            if not region:
                return state
            # The region may be a small part of the field, or the field of the region.
            if not self._in_region(state)[0]:
                corners = region.corners
                state[0, self._motion.position[:2]] = generator.uniform(corners.min(0), corners.max(0))
            if self._in_region(state)[0] and self._in_reach(sensor, poses[sensor], state)[0]:
                return state
        raise InputError(
            f"{self._plan.scenario.source}: targets.region: no sensor sees into it. Check its corners, "
            "and the sensors' position, reach and heading."
        )

    def _anywhere(self, sensor: Sensor, pose: Reading, count: int, generator: np.random.Generator) -> Array:
        """States (count, n), spread evenly over the sensor's field."""
        d = self._motion.dimensions
        model = sensor.model_for(pose)
        site = model.position
        radius = math.sqrt(max(self._radii[sensor] ** 2 - float(site[d:] @ site[d:]), 0.0))
        directions = generator.standard_normal((count, d))
        if sensor.sector < math.tau:
            bearings = np.arctan2(directions[:, 1], directions[:, 0]) * sensor.sector / math.tau
            level = np.hypot(directions[:, 0], directions[:, 1])
            directions[:, 0] = level * np.cos(model.heading + bearings)
            directions[:, 1] = level * np.sin(model.heading + bearings)
        distances = radius * generator.random(count) ** (1 / d) / np.linalg.norm(directions, axis=1)
        states: Array = generator.standard_normal((count, len(self._sigmas))) * self._sigmas
        states[:, self._motion.position] = site[:d] + directions * distances[:, None]
        return states
