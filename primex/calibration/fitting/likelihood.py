"""Maximising the likelihood of a recording's innovations, in the logarithms of the noises' variances.

The smoother gives the exact slope, and the average information (the mean of the observed and the
expected) stands in for the curvature. The calibration is integrated out. Outliers are weighted down.
"""

import numpy as np
from numpy.typing import NDArray

from primex.calibration.fitting.batch import Batch, Solution, Weighted, z_scores
from primex.calibration.fitting.first_guess import MEDIAN_SIGMAS
from primex.calibration.fitting.range_calibration import SCALE, Calibration
from primex.estimation.losses import outlier_weight
from primex.estimation.stacks import Array

GATE = 3.5
"""Further off than this many sigmas, a row's weight falls with the fourth power."""
# A slight upward slope, which stops a variance that the data bound only from above near that bound.
_LIFT = 0.25
_WIDEST = 30.0
_BLOCKS = 20


class LikelihoodAscent:
    def __init__(
        self, batch: Batch, groups: NDArray[np.intp], parts: Array, calibration: Calibration
    ) -> None:
        """`groups` has each row's sensor noise, or −1. `parts` (q's, knots, n, n) is each q's share of Q."""
        self.batch = batch
        self._parts = parts
        self.calibration = calibration
        self.members = groups[:, None] == np.arange(groups.max() + 1)
        rest = batch.Q - parts.sum(axis=0)
        self._rest = np.where(np.abs(rest) > 1e-9 * np.abs(batch.Q), rest, 0.0)
        self.logs = np.zeros(self.members.shape[1] + len(parts))
        """The logarithm of each variance over its first guess: the sensors' and then the motion's."""
        self.covariance = np.eye(len(self.logs))
        self.z_scores = batch.v
        self.weights = outlier_weight(batch.v, GATE) ** 2
        self.change = np.zeros_like(batch.track)
        """From the batch's track to the smoothed one."""
        self.track_distance = np.inf
        """The same in sigmas of the readings, as a root mean square."""
        self.persistence = 1.0
        """How many readings in a row err alike, and so count as one."""
        self._strides = np.ones(len(self.logs))
        self._last_step = np.zeros(len(self.logs))

    def maximise(self, is_rough: bool) -> float:
        """Take one step, and return its length in standard errors.

        With `is_rough`, an outlier is judged against its own sensor's median.
        """
        batch = self.batch
        calibration = self.calibration
        weights = self.weights
        problem, precisions, factors = self._problem(self.logs)
        design = calibration.design()
        drifts = np.zeros((*batch.c.shape, 1 + design.shape[1]))
        drifts[:, :, 0] = batch.c
        both = problem.solve(np.column_stack([batch.v - design @ calibration.values, design]), drifts)
        products = problem.products(both)
        spreads = problem.spreads() * precisions
        slope = products[0, 1:].copy()
        # A larger scale also narrows the smoothed track, which the linear problem does not see.
        if not is_rough:
            slope[SCALE] -= (weights * spreads)[calibration.rows].sum() / self._stretch
        shift = calibration.solve(products[1:, 1:] / self.persistence, slope / self.persistence)
        self.change, residuals, pulls = (part @ np.append(1.0, -shift) for part in both)
        moves = (batch.B * self.change[batch.knots]).sum(axis=1)
        self.track_distance = float(np.sqrt(np.mean(moves**2 * precisions * weights)))

        # The gradient for each noise is its observed effect minus its expected effect.
        unknown = calibration.covariance / self.persistence
        effects = Solution(*(part[..., 1:] for part in both))
        free = 1 - weights * spreads - (effects.residuals @ unknown * effects.residuals).sum(axis=1)
        expected = problem.smoother.noise_information - effects.pulls @ unknown @ effects.pulls.mT
        seen = np.einsum("qkij,kj->kiq", self._parts, pulls) * factors
        of_motion = np.einsum("kiq,ki->q", seen, pulls) - factors * np.tensordot(self._parts, expected, 3)
        score = np.append((weights * (residuals**2 - free)) @ self.members, of_motion) / 2 + _LIFT

        errors = residuals / np.sqrt(weights)
        information = self._information(problem, effects, unknown, residuals / np.sqrt(precisions), seen)
        self.covariance = np.linalg.inv(information + _LIFT * np.eye(len(score))).astype(np.float64)
        self.z_scores = z_scores(errors, spreads, weights)
        gates = np.full(len(errors), GATE)
        if is_rough:
            for rows in self.members.T:
                gates[rows] *= max(np.median(np.abs(self.z_scores[rows])) / MEDIAN_SIGMAS, 0.3)
        # The weights move only halfway. Otherwise two rows that contradict each other would both drop out,
        # both come back, and never settle.
        self.weights = np.sqrt(weights) * outlier_weight(self.z_scores, gates)
        self.weights[self.weights > 0.9] = 1.0
        self.persistence = self._persistence(residuals)
        return self._step(self.covariance @ score)

    def value(self, logs: Array) -> float:
        """The log likelihood, up to a constant, with the present weights and calibration."""
        problem, precisions, _ = self._problem(logs)
        v = self.batch.v - self.calibration.design() @ self.calibration.values
        squares = problem.products(problem.solve(v[:, None], self.batch.c[:, :, None])).item()
        return float(self.weights @ np.log(precisions) - problem.smoother.log_determinant - squares) / 2

    @property
    def precisions(self) -> Array:
        """Of each whitened row, before it is weighted as an outlier."""
        return self._precisions(self.logs)

    def _precisions(self, logs: Array) -> Array:
        precisions: Array = np.exp(-(self.members @ logs[: self.members.shape[1]]))
        return precisions

    @property
    def _stretch(self) -> float:
        return max(1 + float(self.calibration.values[SCALE]), 0.1)

    def _problem(self, logs: Array) -> tuple[Weighted, Array, Array]:
        precisions = self._precisions(logs)
        factors = np.exp(logs[self.members.shape[1] :])
        B = self.batch.B * np.where(self.calibration.rows, self._stretch, 1.0)[:, None]
        Q = self._rest + np.tensordot(factors, self._parts, 1)
        return Weighted(self.batch, B, Q, precisions * self.weights), precisions, factors

    def _information(self, problem: Weighted, effects: Solution, unknown: Array, v: Array, c: Array) -> Array:
        """Half the products of what each noise is seen to have added: v to its rows, or c to the motion."""
        sensors = self.members.shape[1]
        added = problem.solve(
            np.pad(self.members * v[:, None], ((0, 0), (0, c.shape[2]))),
            np.pad(-c, ((0, 0), (0, 0), (sensors, 0))),
        )
        together = Solution(*(np.concatenate(pair, axis=-1) for pair in zip(added, effects, strict=True)))
        own, shared = np.split(problem.products(together)[: len(self.logs)], [len(self.logs)], axis=1)
        information: Array = (own - shared @ unknown @ shared.T) / 2
        return information

    def _step(self, step: Array) -> float:
        self._strides = np.where(
            step * self._last_step < 0, self._strides / 2, np.minimum(1, self._strides * 1.5)
        )
        self._last_step = step
        # Newton's step overshoots for a variance that is far too large. For a lone one, this is exact.
        tamed = np.where(step < 0, -np.log1p(np.minimum(np.abs(step), 20)), np.minimum(step, 2))
        logs = np.clip(self.logs + self._strides * tamed, -_WIDEST, _WIDEST)
        length = np.abs(logs - self.logs) / np.sqrt(self.covariance.diagonal())
        self.logs = logs
        return float(length.max(initial=0.0))

    def _persistence(self, residuals: Array) -> float:
        """Real errors last. Their sums over long blocks then vary more than those of white noise."""
        ratios = [
            sum(block.sum() ** 2 for block in np.array_split(own, _BLOCKS)) / (own @ own)
            for rows in self.members.T
            if (own := residuals[rows]).any()
        ]
        return max(1.0, float(np.median(ratios or 1.0)))
