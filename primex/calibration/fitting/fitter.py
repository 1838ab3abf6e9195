"""The whole fit: a first guess, a first track, the best explanation, and the values that it comes to."""

import logging
from collections.abc import Sequence

import numpy as np

from primex.calibration.explanation import Explanation
from primex.calibration.first_guess import FirstGuess
from primex.calibration.fitting.fitted_values import Fit, FittedValues
from primex.calibration.fitting.smoothing import warn_of_restarts
from primex.calibration.nominal import Progress, follow
from primex.calibration.repeats import shared_labels, without_held_readings
from primex.calibration.values import Values
from primex.errors import InputError, listed, quoted
from primex.inputs.steps import Step
from primex.plan import Plan

log = logging.getLogger(__name__)

FEWEST_STEPS = 5
"""Of a track. With fewer, q cannot be told from the sigmas."""
_CAUSES = "Check the units, the sensors' positions and names, the clocks, and that there is one target."
_LONGEST_UNFIXED = 32
"""In steps. Further from any fix, the first track is too wrong to linearise at."""
_ACQUIRING_STEPS = 120
"""A budget of some seconds."""
_LAST_STEPS = 20


def fit_steps(plan: Plan, steps: Sequence[Step], source: str, progress: Progress) -> Fit:
    """The steps are each target's in turn. Raises InputError if the recording does not fit."""
    steps = _without_shared_labels(plan, steps, source)
    fresh = without_held_readings(plan, steps)
    guess = FirstGuess.of(plan, fresh)
    nominal = follow(guess.plan(plan), fresh, progress, _ACQUIRING_STEPS)
    near = np.ones(2 * _LONGEST_UNFIXED + 1)
    is_followed = np.convolve(nominal.is_fixed, near)[_LONGEST_UNFIXED:-_LONGEST_UNFIXED] > 0
    if is_followed.mean() < 0.5 or nominal.is_fixed.sum() < 2:
        raise InputError(
            f"{source}: the readings fix no position in most steps, so nothing can be fitted. "
            f"Add sensors or a prior. {_CAUSES}"
        )
    if not is_followed.all():
        log.warning(
            "%s: %d steps are left out, as their readings fix no position.", source, (~is_followed).sum()
        )
        steps = [
            step if kept else step._replace(readings={})
            for step, kept in zip(steps, is_followed, strict=True)
        ]
        guess = FirstGuess.of(plan, without_held_readings(plan, steps))
    try:
        explanation = Explanation(plan, steps, nominal, guess, True, progress)
        explanation.likelihood.maximise(_LAST_STEPS, 0.15)
    except np.linalg.LinAlgError:
        raise InputError(f"{source}: no track fits this recording. {_CAUSES}") from None
    fitted = FittedValues(explanation, source).fit()
    if not explanation.likelihood.has_settled:
        log.warning("%s: the fit did not settle, so its errors may be larger than stated.", source)
    warn_of_restarts(explanation.nominal, steps)
    return fitted


def _without_shared_labels(plan: Plan, steps: Sequence[Step], source: str) -> Sequence[Step]:
    shared = shared_labels(Values(plan, steps))
    kept = [step for step in steps if step.targets[0] not in shared]
    if not kept:
        raise InputError(
            f"{source}: no settings fit this recording: its readings jump between separate courses, as with "
            "several targets. Give each its own name in a target column."
        )
    if shared:
        log.warning(
            "%s: several targets seem to share the name %s, so those rows are left out. Give each its own.",
            source,
            listed(map(quoted, shared)),
        )
    return kept
