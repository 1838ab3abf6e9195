"""A first track through a recording, from the centralized filter, at which to linearise."""

import itertools
import math
from collections import deque
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from primex.acquisition.reacquisition import Status
from primex.estimation.gaussian import Gaussian
from primex.estimation.reading import NANOSECONDS
from primex.estimation.stacks import Array
from primex.fusion.tick import Tick
from primex.inputs.steps import Step
from primex.plan import Plan
from primex.tracks.estimators import Estimators
from primex.tracks.track import Track

Progress = Callable[[str, int, int], None]
"""Is told the stage's name, how much of it is done, and of how much."""

_LOOK_BACK = 64
# What each step adds to acquisition's budget, and the size at which it resumes after that has run out.
_BUDGET_PER_STEP = 0.025
_LEAST_BUDGET = 3.0
_USUAL_NIS = 8.0
_GREATEST_NIS = 25.0


class NominalTrajectory(NamedTuple):
    states: Array
    """(steps, n). Angles run on past ±π."""
    is_fixed: NDArray[np.bool_]
    """False at the steps where the readings so far did not fix a position."""
    restarts: list[int]
    """The steps at which the target turned out to be somewhere else than the model allows."""
    prior: Gaussian | None
    """None if there is none, or the readings contradict it."""
    is_ambiguous: bool
    joins: Sequence[int] = ()
    """The steps at which another named target begins."""


def silent(stage: str, done: int, total: int) -> None:
    """A `Progress` that shows nothing."""


def follow(
    plan: Plan,
    steps: Sequence[Step],
    progress: Progress,
    budget: float = math.inf,
    starts: Mapping[str, Gaussian] = {},
) -> NominalTrajectory:
    """Run the centralized filter. Acquisition is slow, and may take only a `budget` of steps at first.

    A label that is among the `starts` begins there, and not at the prior.
    """
    of_targets = itertools.groupby(steps, lambda step: step.targets)
    parts = [_follow_one(plan, [*own], progress, budget, starts.get(label)) for (label,), own in of_targets]
    firsts = [0, *itertools.accumulate(len(part.states) for part in parts[:-1])]
    return NominalTrajectory(
        np.concatenate([part.states for part in parts]),
        np.concatenate([part.is_fixed for part in parts]),
        [start + k for start, part in zip(firsts, parts, strict=True) for k in part.restarts],
        parts[0].prior,
        any(part.is_ambiguous for part in parts),
        firsts[1:],
    )


def _follow_one(
    plan: Plan, steps: Sequence[Step], progress: Progress, budget: float, first: Gaussian | None
) -> NominalTrajectory:
    central = Track.central(Estimators(plan))
    acquisition = central.acquisition
    plain = plan.with_filter(acquires=False)
    has_prior = plan.scenario.prior or any("prior" in node for node in plan.topology.nodes.values())
    prior = central.density if has_prior and not first else None
    if first:
        central.method.restart(first)
    states = np.zeros((len(steps), len(plan.origin)))
    is_fixed = np.zeros(len(steps), dtype=bool)
    restarts: list[int] = []
    before: deque[Gaussian] = deque(maxlen=_LOOK_BACK)
    is_ambiguous = False
    for k, step in enumerate(steps):
        progress("Following the target", k, len(steps))
        before.append(central.density)
        central.begin_step(Tick(k, step.time, steps[0].time), step.readings)
        assessment = central.end_step()
        is_ambiguous |= bool(assessment and assessment.is_ambiguous)
        states[k] = central.density.mean
        is_fixed[k] = not acquisition.is_open and bool(step.readings)
        if assessment and assessment.status is Status.LOST:
            restarts.append(_start_of_loss(plan, steps, k, before))
            is_fixed[restarts[-1] : k] = False
            before.clear()
        if budget < math.inf:
            budget += _BUDGET_PER_STEP - (central.may_acquire and acquisition.buffer is not None)
            central.may_acquire = budget > (0 if central.may_acquire else _LEAST_BUDGET)
            # With no acquisition to come, a reading that is hard to linearise must be used all the same.
            central.method.plan = plan if central.may_acquire or acquisition.is_open else plain
    angles = plan.scenario.motion.angle_rows
    states[:, angles] = np.unwrap(states[:, angles], axis=0)
    seconds = np.array([step.time - steps[0].time for step in steps]) / NANOSECONDS
    for start, end in itertools.pairwise([0, *restarts, len(steps)]):
        if len(known := start + np.flatnonzero(is_fixed[start:end])):
            for component in states.T:
                component[start:end] = np.interp(seconds[start:end], seconds[known], component[known])
    later = [k for k in restarts if k]
    return NominalTrajectory(states, is_fixed, later, None if 0 in restarts else prior, is_ambiguous)


def _start_of_loss(plan: Plan, steps: Sequence[Step], found: int, before: deque[Gaussian]) -> int:
    """A loss is noticed late. It began where the innovations' excess, summed backwards, is greatest."""
    excess = []
    for k, density in zip(range(found, -1, -1), reversed(before), strict=False):
        predicted = plan.filter.predict(density, (steps[k].time - steps[max(k - 1, 0)].time) / NANOSECONDS)
        innovations = [
            plan.filter.innovation(plan.sensors[name], reading, predicted)
            for name, readings in steps[k].readings.items()
            for reading in readings
        ]
        excess.append(sum(1 if i.is_vague else min(i.nis, _GREATEST_NIS) - _USUAL_NIS for i in innovations))
    return found - int(np.cumsum(excess).argmax())
