"""When one pass through the nodes can carry many Monte Carlo runs."""

from primex.estimation.sensor_model import takes_runs
from primex.fusion.plan import Plan
from primex.fusion.triggers import Trigger
from primex.methods import method_of
from primex.registry import declares, lookup


def can_batch(plan: Plan) -> bool:
    """Whether codes and weights are the same in every run, and all parts can take the densities of many."""
    parts = method_of(plan.settings), lookup(Trigger, plan.settings.trigger)
    scenario = plan.scenario
    sensors = plan.sensor_list
    if not (
        all(part.batchable for part in parts)
        and not (plan.settings.drop or plan.settings.jitter or plan.settings.clock_offset)
        and not scenario.targets.is_scene
        and scenario.motion.linear
        and not scenario.motion.angles
        and all(sensor.always_detects for sensor in sensors)
    ):
        return False
    return shares_covariances(plan) or (
        all(declares(part, "codes_only") for part in parts)
        and all(takes_runs(sensor.model) for sensor in sensors)
        # Sigma points take one run, and without a prior every run begins with a search.
        and (plan.is_linear or (scenario.filter == "ekf" and scenario.prior is not None))
    )


def shares_covariances(plan: Plan) -> bool:
    """Whether the runs of a batch differ in their means alone. If not, their densities are stacked."""
    return (
        plan.is_linear
        and plan.scenario.outlier_sigmas is None
        and not any(map(plan.topology.moves, plan.sensors))
    )
