"""Whether a scope is wide enough: two sensors that can read one target must be within it of each other.

If they are not, each may hold a track that lacks the other's readings, and both may lead it.
"""

import itertools
import logging
import math
from functools import lru_cache

import numpy as np

from primex.errors import quoted
from primex.estimation.field_of_view import FieldOfView
from primex.estimation.reading import SensorReadings, by_target
from primex.estimation.sensor import Sensor
from primex.plan import Plan

log = logging.getLogger(__name__)

_RINGS = 16
"""A field is tried at so many distances, in twice as many directions. A thinner overlap is of no account."""
_KEPT_NEIGHBOURHOODS = 4096


def warn_of_overlapping_fields(plan: Plan, all_see_everywhere: bool) -> None:
    """From the topology. A sensor with no stated reach counts only if it is known to see everywhere."""
    scope = plan.settings.scope
    sensors = [each for each in plan.sensor_list if _is_bounded(each) or all_see_everywhere] if scope else []
    fields = [_field_of(each) for each in sensors]
    sites = np.array([field.site for field in fields])
    reaches = np.array([field.reach for field in fields])
    for sensor, field in zip(sensors, fields, strict=True):
        near = plan.topology.hops_from(sensor.name, scope)
        may_overlap = np.linalg.norm(sites - field.site, axis=1) < reaches + field.reach
        for k in may_overlap.nonzero()[0].tolist():
            is_apart = sensors[k].name not in near and _overlap(
                field, fields[k], plan.scenario.motion.dimensions
            )
            if is_apart and _warn(plan, sensor.name, sensors[k].name, "can read the same target"):
                return


class ReadersTogether:
    """The same from the readings of named targets, for the sensors whose fields are not stated."""

    def __init__(self, plan: Plan) -> None:
        self._plan = plan
        self._near = lru_cache(_KEPT_NEIGHBOURHOODS)(plan.topology.hops_from)
        scope = plan.settings.scope
        self._is_watching = bool(scope) and not (plan.associates or all(map(_is_bounded, plan.sensor_list)))

    def note(self, readings: SensorReadings) -> None:
        if not self._is_watching:
            return
        plan = self._plan
        for readers in by_target(readings).values():
            for a, b in itertools.permutations(readers, 2):
                is_unchecked = not (_is_bounded(plan.sensors[a]) and _is_bounded(plan.sensors[b]))
                is_apart = is_unchecked and b not in self._near(a, plan.settings.scope)
                if is_apart and _warn(plan, a, b, "have read the same target at once"):
                    self._is_watching = False
                    return


def _warn(plan: Plan, a: str, b: str, how: str) -> bool:
    """False if no path leads from one to the other, since no scope would then help."""
    hops = plan.topology.hops_from(a, math.inf).get(b)
    if hops:
        log.warning(
            "--scope %d is too small: sensors %s and %s %s, but are %d links apart. Their tracks may lack "
            "each other's readings, or be reported twice. Use --scope %d or more, or add links.",
            *(plan.settings.scope, quoted(a), quoted(b), how, hops, hops),
        )
    return bool(hops)


def _is_bounded(sensor: Sensor) -> bool:
    return sensor.is_fixed and sensor.reach < math.inf


def _field_of(sensor: Sensor) -> FieldOfView:
    field = sensor.field_of_view(sensor.model)
    return field if _is_bounded(sensor) else FieldOfView(field.site, math.inf)


def _overlap(one: FieldOfView, other: FieldOfView, dimensions: int) -> bool:
    smaller, larger = sorted([one, other], key=lambda field: field.reach)
    if larger.reach == math.inf:
        return True
    turns = np.exp(1j * np.linspace(0, math.tau, 2 * _RINGS, endpoint=False))
    ring = np.outer(np.linspace(0, smaller.reach, _RINGS, endpoint=False), turns).ravel()
    height = (smaller.site[2] + larger.site[2]) / 2 if dimensions == 3 else 0.0
    points = np.column_stack(
        [smaller.site[0] + ring.real, smaller.site[1] + ring.imag, np.full(len(ring), height)]
    )
    return bool((smaller.contains(points) & larger.contains(points)).any())
