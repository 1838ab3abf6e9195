"""How far a recording's errors persist, as its residuals show it."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from primex.calibration.values import Indices, Mask, Values
from primex.estimation.stacks import Array

_BLOCKS = 20
"""Enough for a variance of their sums, and long enough to outlast most errors."""
_STRIPS = 4
"""The places are ordered along a path that winds through so many strips, for roughly square blocks."""
_SHORTEST_BLOCK = 4
_DRAWS = 4.0
"""An error that outlasts a block is taken to have this many independent values in the whole recording."""
_READINGS = 10
"""An error persists if it is still there in the mean of this many readings."""
_CLIP = 3.0
"""In sigmas. The outlier rule keeps larger errors from the track."""
_SIGNIFICANT = 4.0
"""In standard errors, so that white noise is hardly ever taken to persist."""


class Blocks:
    """Each series' rows, cut into blocks by their time and again by the target's place.

    Echoes and walls give the same error whenever the target is in the same place.
    """

    def __init__(self, values: Values, places: Array, leverage: float) -> None:
        """`places` are the target's, by row. `leverage` is the share of white noise that the track takes."""
        # Of an error that persists, it takes as many values as it has coordinates.
        kept = 1 - places.shape[1] / len(values.series_keys)
        self._absorption = max(1.0, (1 - leverage) / kept) if kept > 0 else 1.0
        self._series = values.series
        counts = np.bincount(values.series)
        self._blocks = np.clip(counts // _SHORTEST_BLOCK, 1, _BLOCKS)
        everywhere = np.zeros(len(values), int)
        strips = _cut(everywhere, places[:, 0], _STRIPS)
        snake = np.where(strips % 2, places[:, 1], -places[:, 1])
        along = np.lexsort((snake, strips)).argsort()
        self._cuts = [
            values.series * _BLOCKS + _cut(values.series, order, self._blocks[values.series])
            for order in (np.arange(len(values)), along)
        ]

    def overdispersions(self, residuals: Array) -> Array:
        """For each series: by what factor its evidence is overstated if its errors are taken to be white.

        It is the variance of the blocks' sums, over what white noise would give. This is the ĉ of
        quasi-likelihood (Burnham and Anderson, "Model Selection and Multimodel Inference", 2002, 2.5).
        """
        blocks = self._blocks
        sums = np.array([np.bincount(cut, residuals, len(blocks) * _BLOCKS) for cut in self._cuts])
        squares = (sums.reshape(len(sums), -1, _BLOCKS) ** 2).sum(axis=2).max(axis=0)
        ratios = self._absorption * squares / (np.bincount(self._series, residuals**2) + 1e-300)
        beyond_chance = np.maximum(ratios - 1 - 2 * np.sqrt(2 / blocks), 0.0)
        own = np.maximum(ratios, 1.0) + beyond_chance * np.maximum(blocks / _DRAWS - 1, 0.0)
        # One series may look white by luck, where all have the same kind of error.
        overdispersions: Array = np.maximum(own, np.median(own))
        return overdispersions


def _cut(groups: Indices, keys: NDArray[Any], parts: int | Indices) -> Indices:
    """For each row, which of so many equal parts of its group it is in, in the order of the `keys`."""
    counts = np.bincount(groups)
    ranks = np.lexsort((keys, groups)).argsort() - (np.cumsum(counts) - counts)[groups]
    return np.asarray(ranks * parts // counts[groups], np.intp)


class Persistence(NamedTuple):
    is_visible: bool
    """False without more sensors than coordinates, since the track then absorbs any error that persists."""
    shares: Array
    """For each series, the variance that persists over that of its noise. All are 0 for white noise."""


def persistence(values: Values, errors: Array, B: Array, is_used: Mask) -> Persistence:
    """From the rows' `errors` about the smoothed track, and their slopes B by position, in their own sigmas.

    Over about ten readings of each sensor, the mean errors m lack what a shift of the track can absorb. With
    the leverages h of that shift, E m² = (1 − h) (share + 1 / readings).
    """
    count = len(values.series_keys)
    squares, white, freedom = np.zeros((3, count))
    used = np.flatnonzero(is_used)
    used = used[np.lexsort((values.times[used], values.targets[used]))]
    for rows in _stretches(values, used):
        series, which, sizes = np.unique(values.series[rows], return_inverse=True, return_counts=True)
        members = (which == np.arange(len(series))[:, None]) / sizes[:, None]
        roots = np.sqrt(sizes)
        means = members @ np.clip(errors[rows], -_CLIP, _CLIP) * roots
        slopes = members @ B[rows] * roots[:, None]
        L = np.eye(len(series)) - slopes @ np.linalg.pinv(slopes, 1e-6)
        squares[series] += (L @ means) ** 2
        white[series] += L.diagonal()
        freedom[series] += L**2 @ sizes
    if white.sum() < _SIGNIFICANT:
        return Persistence(False, np.zeros(count))
    pooled = (squares.sum() - white.sum()) / freedom.sum()
    own = (squares - white) / np.maximum(freedom, 1e-9)
    is_own = squares > white + _SIGNIFICANT * np.sqrt(2 * white) + _SIGNIFICANT**2 / 2
    is_pooled = squares.sum() > white.sum() + _SIGNIFICANT * np.sqrt(2 * white.sum())
    return Persistence(True, np.maximum(own * is_own, pooled * is_pooled))


def _stretches(values: Values, rows: Indices) -> list[Indices]:
    """Runs of one target's rows, in which each series that is heard has about `_READINGS`."""
    stretches = []
    start = 0
    heard: set[int] = set()
    series = values.series[rows].tolist()
    targets = values.targets[rows].tolist()
    for k, (own, target) in enumerate(zip(series, targets, strict=True)):
        if target != targets[start] or k - start >= _READINGS * len(heard) > 0:
            stretches.append(rows[start:k])
            start = k
            heard = set()
        heard.add(own)
    return [*stretches, rows[start:]]
