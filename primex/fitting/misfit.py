"""Signs that no setting can make a sensor's readings fit one target."""

import numpy as np
from numpy.typing import NDArray

from primex.estimation.gaussian import Array
from primex.fitting.batch import Batch
from primex.fitting.first_guess import MEDIAN_SIGMAS, Series
from primex.fitting.likelihood import GATE

_FEW = 20
_MOST_OUTLIERS = 0.3
_MOST_JITTERS = 10.0
_WIDEST_ANGLE = 0.6
_WIDEST_RANGE = 0.3
_OWN_SIGMAS = 3.0
_STRANDS = 6
_STRAND_GAP = 25.0


def misfit(
    series: Series, batch: Batch, rows: NDArray[np.bool_], surprises: Array, sigma: float
) -> str | None:
    """What is wrong with one column of a sensor, whose `rows` are marked. `sigma` is the fitted one."""
    own = surprises[rows]
    if len(own) < _FEW:
        return None
    if np.mean(batch.has_own_sigma[rows]) > 0.5:
        spread = float(np.median(np.abs(own))) / MEDIAN_SIGMAS
        return f"errs by {spread:.2g} times the sigmas in the log" if spread > _OWN_SIGMAS else None
    if not series.resolution:
        return "never changes"
    if (share := np.mean(np.abs(own) > GATE)) > _MOST_OUTLIERS:
        return f"is far from the track in {share:.0%} of the readings"
    if _has_strands(own[np.abs(own) <= GATE] * sigma, series.resolution):
        return "jumps between separate values, as with several targets"
    if sigma > _MOST_JITTERS * series.jitter:
        return f"is {sigma:.3g} from the track, but steady to {series.jitter:.2g}"
    widest = _WIDEST_RANGE * abs(np.median(series.values)) if series.name == "range" else np.inf
    if sigma > (_WIDEST_ANGLE if series.is_angle else widest):
        return f"is {sigma:.3g} from the track, and so says next to nothing"
    return None


def _has_strands(errors: Array, resolution: float) -> bool:
    """Whether an error is far closer to one of the last few than to the one just before it.

    For white noise, the two distances below are about 8 to 1.
    """
    if len(errors) < 2 * _FEW:
        return False
    windows = np.lib.stride_tricks.sliding_window_view(errors, _STRANDS + 1)
    gaps = np.abs(windows[:, :-1] - windows[:, -1:])
    return bool(np.quantile(gaps[:, -1], 0.75) > _STRAND_GAP * max(np.median(gaps.min(axis=1)), resolution))
