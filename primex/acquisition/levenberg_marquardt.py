"""Levenberg–Marquardt on a trajectory from many starts at once, with Student's t as the loss.

Each step solves (Jᵀ Λ J + μ diag) δ = Jᵀ Λ r, where Λ holds the robust weights. The damping μ falls if the
cost does, and else the step is undone and μ rises (Marquardt, SIAM Journal 11, 1963).
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from primex.acquisition.trajectory import Trajectory
from primex.estimation.losses import STUDENT_FREEDOM, student_loss
from primex.estimation.stacks import Array, solution

_GROSS_SIGMAS = 30.0
"""A reading that is further off costs no more, so that garbage cannot decide between two minima."""
_ITERATIONS = 50
"""A start that has not converged by then is creeping along a valley, and is taken as it is."""
# Most starts have converged by this iteration. Of the others, only the best few are worth the time.
_THIN_OUT_AT = 14
_THIN_OUT_TO = 10


OUTLIER_COST = float(student_loss(np.array(_GROSS_SIGMAS**2)))
"""What the worst reading adds to a score. Scores are −2 log likelihood."""


class PriorResiduals(NamedTuple):
    """What is assumed before the readings, as whitened residuals A u − b."""

    A: Array
    b: Array
    is_loose: NDArray[np.bool_]
    """True for a row that is a guess, which the readings may overrule as they would an outlier."""

    def squares(self, us: Array) -> Array:
        squares: Array = (us @ self.A.T - self.b) ** 2
        return squares

    def cost(self, us: Array) -> Array:
        squares = self.squares(us)
        cost: Array = np.where(self.is_loose, student_loss(squares), squares).sum(axis=1)
        return cost


class Minima(NamedTuple):
    us: Array
    scores: Array
    squares: Array
    """Each observation's mean squared residual, for each minimum."""

    def joined(self, more: "Minima") -> "Minima":
        return Minima(*map(np.concatenate, zip(self, more, strict=True)))


def levenberg_marquardt(
    trajectory: Trajectory, assumed: PriorResiduals, us: Array, counts: Array | float = 1.0
) -> Minima:
    """The local minima that the starts `us` lead to. `counts` weighs each observation."""
    us = us.copy()
    damping = np.full(len(us), 1e-3)
    moving = np.arange(len(us))
    weights = trajectory.rows * counts
    residuals, J = trajectory.residuals(us)
    for iteration in range(_ITERATIONS):
        if iteration == _THIN_OUT_AT:
            scores = _scores(trajectory, assumed, us[moving], trajectory.squares(residuals[moving]))
            moving = moving[np.argsort(scores, kind="stable")[:_THIN_OUT_TO]]
        u = us[moving]
        A, slope = normal_equations(trajectory, assumed, u, residuals[moving], J[moving], counts)
        trial = u + solve_scaled(A, slope[:, :, None], damping[moving])[:, :, 0]
        new_residuals, new_J = trajectory.residuals(trial)

        squares = trajectory.squares(residuals[moving])
        scale = _scale(squares)
        cost = student_loss(squares / scale) @ weights + assumed.cost(u)
        gain = cost - student_loss(trajectory.squares(new_residuals) / scale) @ weights - assumed.cost(trial)
        better = gain > 0
        kept = moving[better]
        us[kept] = trial[better]
        residuals[kept] = new_residuals[better]
        J[kept] = new_J[better]

        has_converged = (gain < 1e-3) & (damping[moving] < 1e-2)
        is_stuck = damping[moving] > 1e4
        is_done = np.where(better, has_converged, is_stuck) | (np.abs(gain) < 1e-7)
        damping[moving] *= np.where(better, 0.1, 30.0)
        moving = moving[~is_done]
        if not len(moving):
            break
    squares = trajectory.squares(residuals)
    return Minima(us, _scores(trajectory, assumed, us, squares), squares)


def normal_equations(
    trajectory: Trajectory,
    assumed: PriorResiduals,
    us: Array,
    residuals: Array,
    J: Array,
    counts: Array | float,
) -> tuple[Array, Array]:
    """Jᵀ Λ J and Jᵀ Λ r with the prior's rows added, where Λ holds the robust weights."""
    squares = trajectory.squares(residuals)
    weights = np.repeat(counts / (_scale(squares) + squares / STUDENT_FREEDOM), trajectory.rows, axis=1)
    weighted = (J * weights[:, :, None]).swapaxes(1, 2)
    trust = np.where(assumed.is_loose, 1 / (1 + assumed.squares(us) / STUDENT_FREEDOM), 1.0)
    A = weighted @ J + (assumed.A.T * trust[:, None]) @ assumed.A
    return A, (weighted @ residuals[:, :, None])[:, :, 0] + (
        (assumed.b - us @ assumed.A.T) * trust
    ) @ assumed.A


def solve_scaled(A: Array, b: Array, damping: Array) -> Array:
    """Solve (A + damping · diag A) x = b for stacked matrices, whose unknowns may differ widely in size."""
    scale = 1 / np.sqrt(np.maximum(A.diagonal(0, 1, 2), 1e-30))[:, :, None]
    ridge = (damping + 1e-13)[:, None, None] * np.eye(A.shape[1])
    x: Array = scale * solution(A * scale * scale.swapaxes(1, 2) + ridge, b * scale)
    return x


def _scale(squares: Array) -> Array:
    """The noise is widened to the median residual, so that far from the target no reading is an outlier."""
    median: Array = np.maximum(np.sort(squares, axis=1)[:, squares.shape[1] // 2, None], 1.0)
    return median


def _scores(trajectory: Trajectory, assumed: PriorResiduals, us: Array, squares: Array) -> Array:
    costs = np.minimum(student_loss(squares) * trajectory.rows, OUTLIER_COST)
    scores: Array = np.nan_to_num(costs.sum(axis=1) + assumed.cost(us), nan=np.inf)
    return scores
