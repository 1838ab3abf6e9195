"""Carrying many Monte Carlo runs in one pass through the nodes, and when that can be done."""

from collections.abc import Sequence
from dataclasses import replace
from functools import reduce
from operator import and_

import numpy as np
from numpy.typing import NDArray

from primex.acquisition.divergence import DivergenceDetector
from primex.estimation.innovation import Innovation
from primex.estimation.sensor_model import takes_runs
from primex.fusion.triggers import Trigger
from primex.methods import method_of
from primex.plan import Plan
from primex.registry import declares, lookup
from primex.simulation.sharing import SharedEstimators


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
        and all(sensor.always_detects and sensor.has_white_errors for sensor in sensors)
    ):
        return False
    return shares_covariances(plan) or (
        all(declares(part, "codes_only") for part in parts)
        and all(takes_runs(sensor.model) for sensor in sensors)
        # Sigma points take one run, and without a prior every run begins with an acquisition.
        and (plan.is_linear or (scenario.filter == "ekf" and scenario.prior is not None))
    )


def shares_covariances(plan: Plan) -> bool:
    """Whether the runs of a batch differ in their means alone. If not, their densities are stacked."""
    return (
        plan.is_linear
        and plan.scenario.outlier_sigmas is None
        and not any(map(plan.topology.moves, plan.sensors))
    )


class BatchEstimators(SharedEstimators):
    """Every density carries all runs. They cannot acquire together, so a run that might is only marked."""

    def __init__(self, plan: Plan, strayed: NDArray[np.bool_]) -> None:
        """`strayed` has a flag for each run. The results of one that gets marked are void."""
        stacked = not shares_covariances(plan)
        priors = [prior.repeated(len(strayed), stacked) for prior in plan.priors]
        super().__init__(replace(plan, priors=priors))
        self._strayed = strayed

    def divergence_detector(self, sigmas: float) -> DivergenceDetector:
        return _StrayMarker(sigmas, self._strayed)


class _StrayMarker(DivergenceDetector):
    def __init__(self, sigmas: float, strayed: NDArray[np.bool_]) -> None:
        super().__init__(sigmas)
        self._strayed = strayed

    def asks_for_acquisition(self, innovations: Sequence[Innovation]) -> bool:
        """No detector asks in a step in which some reading agrees."""
        self._strayed |= reduce(and_, (each.is_vague | each.is_beyond(self.sigmas) for each in innovations))
        return False
