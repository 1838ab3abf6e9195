"""The best track through a recording: the smoother, linearised again at its own result until that stays."""

import itertools
import logging
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from primex.calibration.batch import Batch, Weighted, z_scores
from primex.calibration.fitting.named import steps_by_name
from primex.calibration.nominal import NominalTrajectory, Progress, follow
from primex.calibration.values import Values
from primex.errors import listed, quoted
from primex.estimation.angles import wrapped
from primex.estimation.losses import outlier_weight
from primex.estimation.persistent_errors import PersistentErrors
from primex.estimation.reading import LONE, NANOSECONDS
from primex.estimation.stacks import Array
from primex.inputs.steps import Step
from primex.inputs.text.cells import format_time
from primex.plan import Plan

log = logging.getLogger(__name__)

_PASSES = 30
_SETTLED = 0.01
_UNSETTLED = 1.0
# Without an outlier rule, only absurd values are discounted. The filter gets past those by an acquisition.
_GARBAGE_SIGMAS = 30.0


@dataclass(frozen=True, eq=False)
class Smoothed:
    """The track that `smooth` returns. Each step's estimate uses the later readings too."""

    state: tuple[str, ...]
    """The names of the state's components."""
    times: Array = field(repr=False)
    """(steps,), in seconds"""
    means: Array = field(repr=False)
    """(steps, state)"""
    covariances: Array = field(repr=False)
    """(steps, state, state)"""
    tracks: Mapping[str, "Smoothed"] = field(default_factory=dict, repr=False)
    """With named targets, each one's own. The arrays above are then empty."""


def smooth_steps(plan: Plan, steps: Sequence[Step], progress: Progress) -> Smoothed:
    tracks = {label: _smooth_one(plan, own, progress) for label, own in steps_by_name(plan, steps).items()}
    if LONE in tracks:
        return tracks[LONE]
    names = plan.scenario.motion.names
    return Smoothed(
        names, np.empty(0), np.empty((0, len(names))), np.empty((0, len(names), len(names))), tracks
    )


def _smooth_one(plan: Plan, steps: Sequence[Step], progress: Progress) -> Smoothed:
    scenario = plan.scenario
    motion = plan.scenario.motion
    gate = scenario.outlier_sigmas or (_GARBAGE_SIGMAS if scenario.acquire else math.inf)
    nominal = follow(plan, steps, progress)
    batch = Batch(Values(plan, steps), steps, nominal)
    Q = batch.noise_of(motion)
    weights = outlier_weight(batch.v, gate)
    for number in range(_PASSES):
        progress("Smoothing", number, _PASSES)
        problem = Weighted(batch, Q, weights)
        change, residuals, _ = (part[..., 0] for part in problem.solve(batch.v[:, None], batch.c[:, :, None]))
        means = batch.track + change
        covariances = problem.smoother.covariances
        moves = np.sqrt((change**2 / np.maximum(covariances.diagonal(0, 1, 2), 1e-300)).max(axis=1))
        sigmas = z_scores(residuals / np.sqrt(weights), problem.spreads(), weights)
        if number and moves.max() < _SETTLED:
            break
        weights = np.sqrt(weights * outlier_weight(sigmas, gate))
        batch.move(change)

    of = _of_target(steps[0])
    if not nominal.is_fixed.any():
        log.warning("%sThe readings never fix a position, so the track is one of many that fit them.", of)
    if nominal.is_ambiguous:
        log.warning(
            "%sA mirror image of the track fits the readings as well. Give a prior on the right side.", of
        )
    warn_of_restarts(nominal, steps)
    if unsettled := int((moves[batch.step_knots] > _UNSETTLED).sum()):
        log.warning(
            "%sThe smoothed track did not settle at %d of %d steps. Do not trust it there.",
            of,
            unsettled,
            len(steps),
        )
    if (share := np.mean(np.abs(sigmas) > 4)) > (0.1 if scenario.outlier_sigmas else 0.02):
        log.warning(
            "%s%.0f %% of the values are over 4 sigmas from the smoothed track, so the settings do not fit "
            "the readings. If the settings are not from `primex fit`, try that.",
            of,
            100 * share,
        )
    times = np.array([step.time / NANOSECONDS for step in steps])
    at = batch.step_knots
    widened = _with_persistent_errors(plan, steps, means[at], covariances[at])
    return Smoothed(motion.names, times, wrapped(means[at].T, motion.angle_rows).T, widened)


def _with_persistent_errors(plan: Plan, steps: Sequence[Step], means: Array, covariances: Array) -> Array:
    """Each step rests on the sensors that read within a window of steps to either side of it."""
    errors = PersistentErrors(plan.sensor_list, plan.scenario.motion)
    if not errors.exist:
        return covariances
    has_read = np.array([[name in step.readings for name in plan.sensors] for step in steps])
    window = plan.settings.window
    for k, step in enumerate(steps):
        errors.note(step.readings)
        counts = has_read[max(k - window, 0) : k + window + 1].sum(axis=0, keepdims=True)
        covariances[k] = errors.widened(means[k, None], covariances[k, None], counts)[0]
    return covariances


def warn_of_restarts(nominal: NominalTrajectory, steps: Sequence[Step]) -> None:
    for _, own in itertools.groupby((steps[k] for k in nominal.restarts), lambda step: step.targets):
        lost = [*own]
        times = listed((format_time(step.time) for step in lost), 5)
        log.warning(
            "%sThe target was lost at %s s. The track starts afresh there.", _of_target(lost[0]), times
        )


def _of_target(step: Step) -> str:
    return "".join(f"target {quoted(label)}: " for label in step.targets if label != LONE)
