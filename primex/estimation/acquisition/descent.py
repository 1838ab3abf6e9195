"""Levenberg–Marquardt on a trajectory from many starts at once, with a loss that forgives outliers."""

from typing import NamedTuple

import numpy as np

from primex.estimation.acquisition.trajectory import Trajectory
from primex.estimation.gaussian import Array

# The loss is Student's t with these degrees of freedom.
_FREEDOM = 4.0
_GROSS_SIGMAS = 30.0
_ITERATIONS = 50
_THIN_OUT_AT = 14
_THIN_OUT_TO = 10


def _loss(squares: Array) -> Array:
    loss: Array = (_FREEDOM + 1) * np.log1p(squares / _FREEDOM)
    return loss


OUTLIER_COST = float(_loss(np.array(_GROSS_SIGMAS**2)))
"""What the worst reading adds to a score. Scores are −2 log likelihood."""


class Belief(NamedTuple):
    """What is assumed before the readings, as whitened residuals A u − b."""

    A: Array
    b: Array
    is_loose: Array
    """True for a row that is a guess, which the readings may overrule as they would an outlier."""

    def squares(self, us: Array) -> Array:
        squares: Array = (us @ self.A.T - self.b) ** 2
        return squares

    def cost(self, us: Array) -> Array:
        squares = self.squares(us)
        cost: Array = np.where(self.is_loose, _loss(squares), squares).sum(axis=1)
        return cost


class Minima(NamedTuple):
    us: Array
    scores: Array
    squares: Array
    """Each observation's mean squared residual, for each minimum."""

    def joined(self, more: "Minima") -> "Minima":
        return Minima(*map(np.concatenate, zip(self, more, strict=True)))


def descend(trajectory: Trajectory, belief: Belief, us: Array, counts: Array | float = 1.0) -> Minima:
    """The local minima that the starts `us` lead to. `counts` weighs each observation."""
    us, damping, moving = us.copy(), np.full(len(us), 1e-3), np.arange(len(us))
    residuals, J = trajectory.residuals(us)
    for iteration in range(_ITERATIONS):
        if iteration == _THIN_OUT_AT:
            scores = _scores(trajectory, belief, us[moving], trajectory.squares(residuals[moving]))
            moving = moving[np.argsort(scores, kind="stable")[:_THIN_OUT_TO]]
        u = us[moving]
        squares = trajectory.squares(residuals[moving])
        A, slope = normal_equations(trajectory, belief, u, residuals[moving], J[moving], counts)
        trial = u + solve_scaled(A, slope[:, :, None], damping[moving])[:, :, 0]
        new_residuals, new_J = trajectory.residuals(trial)
        scale = _scale(squares)
        weights = trajectory.rows * counts
        before = _loss(squares / scale) @ weights + belief.cost(u)
        gain = before - _loss(trajectory.squares(new_residuals) / scale) @ weights - belief.cost(trial)
        better = gain > 0
        kept = moving[better]
        us[kept] = trial[better]
        residuals[kept] = new_residuals[better]
        J[kept] = new_J[better]
        done = np.where(better, (gain < 1e-3) & (damping[moving] < 1e-2), damping[moving] > 1e4)
        damping[moving] *= np.where(better, 0.1, 30.0)
        if not len(moving := moving[~(done | (np.abs(gain) < 1e-7))]):
            break
    squares = trajectory.squares(residuals)
    return Minima(us, _scores(trajectory, belief, us, squares), squares)


def normal_equations(
    trajectory: Trajectory, belief: Belief, us: Array, residuals: Array, J: Array, counts: Array | float
) -> tuple[Array, Array]:
    """Jᵀ Λ J and Jᵀ Λ r with the belief's rows added, where Λ holds the robust weights."""
    squares = trajectory.squares(residuals)
    weights = np.repeat(counts / (_scale(squares) + squares / _FREEDOM), trajectory.rows, axis=1)
    weighted = (J * weights[:, :, None]).swapaxes(1, 2)
    trust = np.where(belief.is_loose, 1 / (1 + belief.squares(us) / _FREEDOM), 1.0)
    A = weighted @ J + (belief.A.T * trust[:, None]) @ belief.A
    return A, (weighted @ residuals[:, :, None])[:, :, 0] + ((belief.b - us @ belief.A.T) * trust) @ belief.A


def solve_scaled(A: Array, b: Array, damping: Array) -> Array:
    """Solve (A + damping · diag A) x = b for stacked matrices, whose unknowns may differ widely in size."""
    scale = 1 / np.sqrt(np.maximum(A.diagonal(0, 1, 2), 1e-30))[:, :, None]
    ridge = (damping + 1e-13)[:, None, None] * np.eye(A.shape[1])
    x: Array = scale * np.linalg.solve(A * scale * scale.swapaxes(1, 2) + ridge, b * scale)
    return x


def _scale(squares: Array) -> Array:
    """The noise is widened to the median residual, so that far from the target no reading is an outlier."""
    median: Array = np.maximum(np.sort(squares, axis=1)[:, squares.shape[1] // 2, None], 1.0)
    return median


def _scores(trajectory: Trajectory, belief: Belief, us: Array, squares: Array) -> Array:
    costs = np.minimum(_loss(squares) * trajectory.rows, OUTLIER_COST)
    scores: Array = np.nan_to_num(costs.sum(axis=1) + belief.cost(us), nan=np.inf)
    return scores
