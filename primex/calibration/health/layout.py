"""What the topology and the scenario alone say will go wrong, found numerically to serve plugins too."""

import math
from collections.abc import Sequence

import numpy as np

from primex.acquisition.mirror import Mirror, tie_direction
from primex.calibration.health.warnings import Notice, named, undeclared_angle
from primex.estimation.motion import AXES, MotionModel
from primex.estimation.sensor import Sensor
from primex.estimation.sensor_model import measure_each
from primex.estimation.stacks import Array
from primex.plan import Plan

_PLACES = 12
_ALIKE_SIGMAS = 2.0
# A sensor too noisy to tell any two places apart does not make a mirror.
_DISTINCT = 9.0


def check_motion(plan: Plan) -> list[Notice]:
    """A component that comes out the same when it goes in a turn further on is wrapped."""
    motion = plan.scenario.motion
    start = plan.start.mean
    dt = plan.scenario.period
    if motion.linear:
        return []
    turns = math.tau * np.eye(len(start))
    moved = motion.move(start, dt)
    return [
        undeclared_angle(name)
        for k, name in enumerate(motion.names)
        if name not in motion.angles and np.abs(motion.move(start + turns[k], dt) - moved).max() < 1e-6
    ]


def check_layout(plan: Plan) -> list[Notice]:
    """For sensors whose readings bring no pose of their own."""
    if any(map(plan.topology.moves, plan.sensors)):
        return []
    motion = plan.scenario.motion
    sensors = plan.sensor_list
    sites = plan.sites if len(plan.sites) else plan.start.mean[None, motion.position]
    references = [plan.topology.position(s.reference) for s in sensors if s.reference]
    sites = np.vstack([sites, *(place[: motion.dimensions] for place in references if place)])
    centre, normal, along = Mirror.through(sites)
    size = float(np.ptp(sites, axis=0).max()) or 10.0
    # Places along the sensors' line or plane, and how far to one side of it each is tried.
    scatter = np.outer(np.arange(1, _PLACES + 1), np.sqrt([2, 3, 5])[: motion.dimensions]) % 1
    feet = centre + size * (scatter[:, 1:] - 0.5) @ along
    heights = size * (0.2 + 0.5 * scatter[:, :1])
    here, between, mirrored = (_states(plan, feet + side * heights * normal) for side in (1, 0, -1))
    who = named(plan.topology.sensors)
    if not any(_is_observable(sensors, motion, state) for state in here.T[:3]):
        text = (
            f"The layout can never fix a position: in some direction the target can move and {who} would "
            "read the same, so its place is ambiguous and rests on the prior. Add a sensor elsewhere, or "
            "of another kind." + " If the target's height is known, track in 2D." * (motion.dimensions == 3)
        )
        return [Notice("unobservable", (), text)]
    if not _is_mirror(sensors, here, between, mirrored):
        return []
    shape = "plane" if motion.dimensions == 3 else "line"
    text = (
        f"The layout is ambiguous: {who} lie on or near one {shape}, and a target's mirror image in it "
        f"gives the same readings. The track takes {_side(plan, centre, normal, size)}. To settle it, add a "
        f"sensor off that {shape}, or give a prior on the right side."
    )
    return [Notice("ambiguous", (), text)]


def _states(plan: Plan, places: Array) -> Array:
    states = np.repeat(plan.start.mean[:, None], len(places), axis=1)
    states[plan.scenario.motion.position] = places.T
    return states


def _is_observable(sensors: Sequence[Sensor], motion: MotionModel, state: Array) -> bool:
    directions = np.zeros((motion.dimensions, motion.dimensions))
    for sensor in sensors:
        B = sensor.model.jacobian(state)[np.ix_(sensor.used, motion.position)]
        B = B / np.maximum(np.linalg.norm(B, axis=1, keepdims=True), 1e-300)
        directions += B.T @ B
        if not np.isfinite(directions).all() or np.linalg.eigvalsh(directions)[0] > 1e-9:
            return True
    return False


def _is_mirror(sensors: Sequence[Sensor], here: Array, between: Array, mirrored: Array) -> bool:
    alike = np.ones(_PLACES, bool)
    to_mirror = np.zeros(_PLACES)
    to_between = np.zeros(_PLACES)
    for sensor in sensors:
        model = sensor.model
        z = measure_each(sensor.model, here)
        across, half = (
            sensor.whitener @ model.wrapped(measure_each(model, states) - z) for states in (mirrored, between)
        )
        alike &= np.abs(across).max(axis=0) < _ALIKE_SIGMAS
        if alike.mean() < 0.5:
            return False
        to_mirror += (across**2).sum(axis=0)
        to_between += (half**2).sum(axis=0)
    return bool((alike & (to_between > _DISTINCT * to_mirror)).mean() >= 0.5)


def _side(plan: Plan, centre: Array, normal: Array, size: float) -> str:
    """Acquisition breaks a tie towards the start's mean, and from the mirror itself towards larger values."""
    offset = float(normal @ (plan.start.mean[plan.scenario.motion.position] - centre))
    axis = AXES[int(np.abs(normal).argmax())]
    if abs(offset) < 0.01 * size:
        upwards = bool(normal @ tie_direction(len(normal)) > 0)
        return "the upper side" if axis == "z" and upwards else f"the side of {_towards(upwards, axis)}"
    whose = "the prior's side" if plan.scenario.prior else "the side nearer the ground"
    return f"{whose}, that of {_towards(offset > 0, axis)}"


def _towards(greater: bool, axis: str) -> str:
    return f"{'greater' if greater else 'smaller'} {axis}"
