"""When one pass through the nodes can carry many Monte Carlo runs."""

from primex.fusion.plan import Plan
from primex.fusion.triggers import Trigger
from primex.methods import method_of
from primex.registry import lookup


def can_batch(plan: Plan) -> bool:
    """Whether codes, weights and covariances are the same in every run, so one pass can carry all means."""
    return (
        method_of(plan.settings).batchable
        and lookup(Trigger, plan.settings.trigger).batchable
        and not plan.settings.drop
        and plan.scenario.motion.linear
        and not plan.scenario.motion.angles
        and plan.scenario.outlier_sigmas is None
        and not any(map(plan.topology.moves, plan.sensors))
        and all(sensor.is_linear and sensor.always_detects for sensor in plan.sensor_list)
    )
