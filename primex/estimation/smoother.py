"""The Rauch–Tung–Striebel smoother of a linear chain xₖ = Fₖ xₖ₋₁ + cₖ + wₖ, with wₖ ~ N(0, Qₖ).

It runs in reversed time: an information filter from the last knot to the first, and then the smoothing
pass forwards. The result is the same, but no Q is inverted and no covariance is subtracted, so neither a
singular Q nor an unknown start costs precision. A knot with F = 0 is a start, with mean c and covariance Q.
"""

from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np

from primex.estimation.gaussian import symmetric
from primex.estimation.stacks import Array

_Maps = Sequence[Array]


class Smoother:
    def __init__(self, F: Array, Q: Array, U: Array) -> None:
        """All are (knots, n, n), and F[0] is 0. U is Hᵀ R⁻¹ H, summed over each knot's readings."""
        self._F = F
        self.Q = Q
        # J: what the readings from a knot onwards say about its state.
        self._J = _scan((_reversed_next(F), _reversed_next(Q), U[::-1]), _joined, _informed)[::-1]
        self._growth = np.eye(F.shape[1]) + Q @ self._J
        self._M: Array = np.linalg.inv(self._growth).astype(np.float64, copy=False)
        # Given all readings and the state before it, a state has the mean A x + ... and the covariance C.
        self._A = self._M @ F
        self._C = symmetric(self._M @ Q)

    @cached_property
    def covariances(self) -> Array:
        """(knots, n, n), given all readings."""
        return symmetric(_recurrence(self._A, self._C, lambda A, P: A @ P @ A.mT))

    def solve(self, u: Array, c: Array) -> tuple[Array, Array]:
        """The smoothed means, and λ such that the smoothed process noise is Q λ.

        u is Hᵀ R⁻¹ z. All are (knots, n, columns): each column is a problem of its own.
        """
        J = self._J
        A = self._A
        back = _reversed_next(A).mT
        eta = _recurrence(back, u[::-1] - back @ _reversed_next(J @ c), np.matmul)[::-1]
        means = _recurrence(A, self._M @ c + self._C @ eta, np.matmul)
        return means, self._M.mT @ (eta - J @ (self._F @ np.roll(means, 1, axis=0) + c))

    @property
    def noise_information(self) -> Array:
        """The covariance (knots, n, n) of λ over the recordings that the model could give."""
        JA = self._J @ self._A
        return symmetric(self._J @ self._M - JA @ np.roll(self.covariances, 1, axis=0) @ JA.mT)

    @property
    def log_determinant(self) -> float:
        """Σ log det S over the innovations of whitened readings."""
        return float(np.linalg.slogdet(self._growth)[1].sum())


def _reversed_next(values: Array) -> Array:
    """For each knot from the last to the first, the value at the knot after it, or 0."""
    return np.concatenate([np.zeros_like(values[:1]), values[:0:-1]])


def _informed(step: _Maps, J: Array) -> Array:
    """One step of the information filter: U + Fᵀ (J⁻¹ + Q)⁻¹ F."""
    F, Q, U = step
    return symmetric(U + F.mT @ np.linalg.solve(np.eye(J.shape[1]) + J @ Q, J) @ F)


def _joined(first: _Maps, second: _Maps) -> _Maps:
    """The one step of the information filter that does the work of two."""
    F1, Q1, U1 = first
    F2, Q2, U2 = second
    M = np.linalg.inv(np.eye(F1.shape[1]) + Q2 @ U1)
    FM = F1 @ M
    return FM @ F2, symmetric(FM @ Q2 @ F1.mT + Q1), symmetric(U2 + F2.mT @ U1 @ M @ F2)


def _recurrence(A: Array, b: Array, carry: Callable[[Array, Array], Array]) -> Array:
    """yₖ = carry(Aₖ, yₖ₋₁) + bₖ."""

    def apply(step: _Maps, y: Array) -> Array:
        return carry(step[0], y) + step[1]

    return _scan((A, b), lambda first, second: (second[0] @ first[0], apply(second, first[1])), apply)


def _scan(
    steps: _Maps, join: Callable[[_Maps, _Maps], _Maps], apply: Callable[[_Maps, Array], Array]
) -> Array:
    """yₖ = apply(stepₖ, yₖ₋₁), where a step's last part is what it makes of 0.

    Steps are joined in pairs, again and again, so that NumPy is called about log₂(knots) times.
    """
    values = steps[-1].copy()
    if len(values) > 1:
        pairs = join([part[:-1:2] for part in steps], [part[1::2] for part in steps])
        values[1::2] = _scan(pairs, join, apply)
        values[2::2] = apply([part[2::2] for part in steps], values[1:-1:2])
    return values
