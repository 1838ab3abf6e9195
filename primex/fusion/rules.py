"""Pairwise fusion rules. All but `inverse_intersection` are a weighted geometric mean."""

from collections.abc import Callable
from functools import lru_cache

import numpy as np

from primex.estimation.gaussian import Gaussian, lower_root, symmetric
from primex.estimation.stacks import Array

_TIE = 1e-9
"""Information matrices that differ by a smaller share differ only by rounding."""
TIES = {"even": 0.5, "keep": 0.0}
"""The neighbour's weight where the covariances are equal, by `--ci-tie`."""


def blend(mine: Gaussian, theirs: Gaussian, weight: float) -> Gaussian:
    """(1 − w) · mine + w · theirs, in information form. Both must share their origin."""
    if weight == 0:
        return mine
    if weight == 1:
        return theirs
    kept, taken = _factors(weight)
    block = mine.block * kept
    block += theirs.block * taken
    return Gaussian(block, mine.origin)


@lru_cache(maxsize=1024)
def _factors(weight: float) -> tuple[Array, Array]:
    """Codes give the same few weights again and again, and NumPy multiplies quicker by an array."""
    return np.array(1 - weight), np.array(weight)


def memoryless_weight(mine: int, theirs: int, count: Callable[[int], float] = int.bit_count) -> float:
    """Return the neighbour's weight, from 0 to 1, given a node's own code and the neighbour's.

    It is b / (a + b), where a counts the bits that are only in `mine`, and b those only in `theirs`.
    That solves the paper's KKT system (section IV-A). `count` gives the size of a set of bits.
    """
    both = mine & theirs
    b = count(theirs ^ both)
    return b / (count(mine ^ both) + b) if b else 0.0


def trace_optimal_weight(mine: Gaussian, theirs: Gaussian, tie: float) -> float:
    """The neighbour's weight that minimises the fused covariance's trace; `tie` where any would."""
    Y = mine.information
    D = theirs.information - Y
    if _is_tie(Y, D):
        return tie
    # The trace is convex in w, with slope −tr(P D P): most pairs are settled at an end.
    P = mine.covariance
    other = theirs.covariance
    if np.vdot(P.dot(D), P) <= 0:
        return 0.0
    if np.vdot(other.dot(D), other) >= 0:
        return 1.0
    return _minimum(_trace_terms(mine, D))


def inverse_intersection(mine: Gaussian, theirs: Gaussian, tie: float) -> Gaussian:
    """P⁻¹ = A⁻¹ + B⁻¹ − (w A + (1 − w) B)⁻¹ for covariances A and B, with the w that minimises tr P.

    With M the covariance of their blend, that is (1 − w) A⁻¹ M A⁻¹ + w B⁻¹ M B⁻¹, in which nothing cancels.
    """
    w = _inverse_weight(mine, theirs, tie)
    mixed = blend(mine, theirs, w)
    if w in (0, 1):
        return mixed
    own, other = (each.information.dot(mixed.covariance).dot(each.block) for each in (mine, theirs))
    block = own * (1 - w) + other * w
    block[:, : len(block)] = symmetric(block[:, : len(block)])
    return Gaussian(block, mine.origin)


def _inverse_weight(mine: Gaussian, theirs: Gaussian, tie: float) -> float:
    D = theirs.information - mine.information
    if _is_tie(mine.information, D):
        return tie
    # With μ = 1 + λ, the trace is a constant plus Σ c μ / (1 + μ) / (1 + w (μ² − 1)), which is convex.
    ratios = [(c, max(1 + value, _TIE**2)) for c, value in _trace_terms(mine, D)]
    if sum(c * mu * (mu - 1) for c, mu in ratios) <= 0:
        return 0.0
    if sum(c * (mu - 1) / mu**3 for c, mu in ratios) >= 0:
        return 1.0
    return _minimum([(c * mu / (1 + mu), mu**2 - 1) for c, mu in ratios])


def _is_tie(Y: Array, D: Array) -> bool:
    return bool(np.vdot(D, D) <= _TIE**2 * np.vdot(Y, Y))


def _trace_terms(mine: Gaussian, D: Array) -> list[tuple[float, float]]:
    """With P = L Lᵀ and Lᵀ D L = U Λ Uᵀ, tr (Y + w D)⁻¹ = Σ cᵢ / (1 + w λᵢ), where cᵢ = |L uᵢ|²."""
    L = lower_root(mine)
    values, vectors = np.linalg.eigh(L.T.dot(D).dot(L))
    return list(zip((L.dot(vectors) ** 2).sum(axis=0).tolist(), values.tolist(), strict=True))


def _minimum(terms: list[tuple[float, float]]) -> float:
    """Newton's method on Σ c / (1 + w λ), kept inside a shrinking bracket."""
    low = 0.0
    high = 1.0
    w = 0.5
    for _ in range(60):
        slope = curvature = 0.0
        for c, value in terms:
            rate = value / (1 + w * value)
            part = c * rate / (1 + w * value)
            slope -= part
            curvature += 2 * part * rate
        step = slope / curvature
        if abs(step) < 1e-10:
            break
        low, high = (low, w) if slope > 0 else (w, high)
        w = w - step if low < w - step < high else (low + high) / 2
    return w
