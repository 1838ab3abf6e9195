"""Pairwise fusion rules. Each is a weighted geometric mean, and they differ in the weight."""

from collections.abc import Callable

import numpy as np

from primex.estimation.gaussian import Gaussian, lower_root

_TIE = 1e-9


def blend(mine: Gaussian, theirs: Gaussian, weight: float) -> Gaussian:
    """(1 − w) · mine + w · theirs, in information form. Both must share their origin."""
    if weight == 0:
        return mine
    if weight == 1:
        return theirs
    return Gaussian(mine.block * (1 - weight) + theirs.block * weight, mine.origin)


def memoryless_weight(mine: int, theirs: int, count: Callable[[int], float] = int.bit_count) -> float:
    """The neighbour's weight b / (a + b), which solves the paper's KKT system (section IV-A).

    a counts the bits that only my code holds, and b those that only the neighbour's holds.
    """
    b = count(theirs & ~mine)
    return b / (count(mine & ~theirs) + b) if b else 0.0


def trace_optimal_weight(mine: Gaussian, theirs: Gaussian, tie: float) -> float:
    """The neighbour's weight that minimises the fused covariance's trace; `tie` where any would."""
    Y = mine.information
    D = theirs.information - Y
    if np.vdot(D, D) <= _TIE**2 * np.vdot(Y, Y):
        return tie
    # The trace is convex in w, with slope −tr(P D P): most pairs are settled at an end.
    P, other = mine.covariance, theirs.covariance
    if np.vdot(P.dot(D), P) <= 0:
        return 0.0
    if np.vdot(other.dot(D), other) >= 0:
        return 1.0
    # With P = L Lᵀ and Lᵀ D L = U Λ Uᵀ, the trace is Σ cᵢ / (1 + w λᵢ), where cᵢ = |L uᵢ|².
    L = lower_root(mine)
    values, vectors = np.linalg.eigh(L.T.dot(D).dot(L))
    return _minimum(list(zip((L.dot(vectors) ** 2).sum(axis=0).tolist(), values.tolist(), strict=True)))


def _minimum(terms: list[tuple[float, float]]) -> float:
    """Newton's method on Σ c / (1 + w λ), kept inside a shrinking bracket."""
    low, high, w = 0.0, 1.0, 0.5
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
