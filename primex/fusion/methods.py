"""From the name of a method to its nodes."""

from typing import Any

from primex.fusion import exact, memoryless  # noqa: F401  (importing them registers the methods)
from primex.fusion.node import BaseNode
from primex.fusion.plan import Plan
from primex.fusion.triggers import Trigger
from primex.registry import lookup
from primex.settings import Settings


def method_of(settings: Settings) -> type[BaseNode[Any]]:
    return lookup(BaseNode, settings.method)


def can_batch(plan: Plan) -> bool:
    """Whether codes, weights and covariances are the same in every run, so one pass can carry all means."""
    return (
        method_of(plan.settings).batchable
        and lookup(Trigger, plan.settings.trigger).batchable
        and not plan.settings.drop
        and plan.scenario.motion.linear
        and plan.scenario.outlier_sigmas is None
        and all(sensor.model.linear and sensor.always_detects for sensor in plan.sensor_list)
    )
