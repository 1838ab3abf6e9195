"""The noises that can be fitted, and how each is written in a topology or a scenario."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from primex import limits
from primex.errors import InputError
from primex.estimation.motion import AXES
from primex.estimation.sensor import Sensor
from primex.networks.scenario import Scenario
from primex.networks.topology import Topology


class SensorNoise(NamedTuple):
    """Columns whose sigmas change by one factor: each alone, or all if they are correlated."""

    sensor: Sensor
    columns: tuple[int, ...]

    @property
    def given(self) -> float:
        return float(self.sensor.sigmas[self.columns[0]])

    @property
    def label(self) -> str:
        return "sigma" if len(self.sensor.columns) == 1 else f"sigma_{self.sensor.columns[self.columns[0]]}"


class MotionNoise(NamedTuple):
    """A key of `[motion]`, on some axes or as one number."""

    key: str
    axes: tuple[int, ...]
    given: float
    power: float = 1.0
    """Q grows with this power of the value. A plugin's q may be a standard deviation."""

    @property
    def label(self) -> str:
        return "_".join(filter(None, [self.key, "".join(AXES[axis] for axis in self.axes)]))


def sensor_noises(sensors: Sequence[Sensor]) -> list[SensorNoise]:
    noises = []
    for sensor in sensors:
        is_correlated = np.count_nonzero(sensor.whitener) > len(sensor.used)
        groups = [sensor.used] if is_correlated else [[column] for column in sensor.used]
        noises += [SensorNoise(sensor, tuple(columns)) for columns in groups]
    return noises


def motion_noises(scenario: Scenario) -> list[MotionNoise]:
    """`q` and `q_...`. The vertical has its own q, and x and y share one unless they were given two."""
    noises = []
    for key, value in scenario.document()["motion"].items():
        if (key != "q" and not key.startswith("q_")) or np.array(value).dtype.kind not in "if":
            continue
        values = np.ravel(value).tolist()
        if len(values) == 1 and key == "q" and scenario.motion.dimensions == 3:
            values *= 3 if _accepts(scenario, MotionNoise(key, (2,), value)) else 1
        if len(values) == 1:
            noises.append(MotionNoise(key, (), values[0]))
        elif len(values) == scenario.motion.dimensions:
            groups = [(0, 1), (2,)] if values[0] == values[1] else [(0,), (1,), (2,)]
            noises += [MotionNoise(key, axes, values[axes[0]]) for axes in groups if axes[0] < len(values)]
    return [noise._replace(power=power) for noise in noises if (power := _power(scenario, noise))]


def _accepts(scenario: Scenario, noise: MotionNoise) -> bool:
    try:
        with_motion_noises(scenario, {noise: 1.0})
    except InputError:
        return False
    return True


def _power(scenario: Scenario, noise: MotionNoise) -> float:
    """0 for a key that does not make Q grow."""
    try:
        Q = [with_motion_noises(scenario, {noise: value}).motion.noise(1.0) for value in (1.0, 2.0, 4.0)]
    except InputError:
        return 0.0
    first, second = np.diff(np.trace(Q, axis1=1, axis2=2))
    return round(math.log2(second / first), 3) if 0 < first < second else 0.0


def with_motion_noises(scenario: Scenario, values: Mapping[MotionNoise, float]) -> Scenario:
    table = dict(scenario.document()["motion"])
    for noise, value in values.items():
        earlier = np.broadcast_to(table[noise.key], scenario.motion.dimensions).tolist()
        each = [value if axis in noise.axes else old for axis, old in enumerate(earlier)]
        table[noise.key] = each if noise.axes else value
    return Scenario.from_document({**scenario.document(), "motion": table}, scenario.source)


def noise_keys(topology: Topology, sigmas: Sequence[tuple[SensorNoise, float]]) -> dict[str, dict[str, Any]]:
    """For each sensor, the key that sets these sigmas, in the form that its table uses already."""
    keys: dict[str, dict[str, Any]] = {}
    for noise, sigma in sigmas:
        sensor = noise.sensor
        size = len(noise.sensor.columns)
        table = {**topology.nodes[sensor.name]["sensor"], **keys.get(sensor.name, {})}
        key = next(key for key in ("sigma", "variance", "covariance") if table.get(key) is not None)
        factors = np.ones(size)
        factors[[*noise.columns]] = max(sigma, 2 * limits.SMALLEST_VARIANCE**0.5) / noise.given
        scale = {"sigma": factors, "variance": factors**2, "covariance": np.outer(factors, factors)}[key]
        value = np.vectorize(lambda number: float(f"{number:.10g}"))(scale * table[key]).tolist()
        keys[sensor.name] = {key: value[0] if size == 1 and key != "covariance" else value}
    return keys


def with_sensor_keys(topology: Topology, keys: Mapping[str, Mapping[str, Any]]) -> Topology:
    changed = {
        name: {**topology.nodes[name], "sensor": {**topology.nodes[name]["sensor"], **own}}
        for name, own in keys.items()
    }
    return replace(topology, nodes={**topology.nodes, **changed})
