"""How much better each hypothesis explains the innovations, after a penalty for its parameters.

Evidence is twice the logarithm of a Bayes factor. With k parameters whose prior has the likeliest width, a
gain g in deviance is worth k (r − 1 − log r), where r = g / k. The gain is first divided by the
overdispersion that is left under that hypothesis, or else every real sensor would be guilty.
"""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from primex.calibration.batch import Solution, Weighted
from primex.calibration.hypotheses import Hypothesis
from primex.calibration.likelihood import Likelihood
from primex.calibration.values import Mask
from primex.estimation.stacks import Array

FAULT = 14.0
"""The evidence that a fault needs. Chance gives it to one hypothesis in 50,000, and some dozens are tried."""
_FEWEST_FOR_BURSTS = 30
_APART = 3.0
"""In sigmas of the direct ranges. Nearer than that, long ones cannot be told from them."""
_MOST_LONG = 0.75
"""With more of them long, the direct ones could as well be the wrong ones."""
_COLUMNS_AT_ONCE = 48
"""It bounds the memory."""


class Evidence(NamedTuple):
    hypothesis: Hypothesis
    weight: float
    values: Array
    """The likeliest of its parameters, as far as the problem is linear."""


def evidence_for(likelihood: Likelihood, candidates: Sequence[Hypothesis]) -> Iterator[Evidence]:
    """For adding each to the hypotheses that are assumed already."""
    batch = likelihood.batch
    problem = likelihood.problem()
    assumed = likelihood.parameters
    for group in _in_groups(candidates):
        parameters = [*assumed, *(each for hypothesis in group for each in hypothesis.parameters)]
        solution = problem.solve(np.column_stack([batch.design(parameters), batch.v]), batch.c[:, :, None])
        slopes = likelihood.determinant_slopes(problem, parameters, solution.changes[..., :-1])
        regression = _Regression(likelihood, problem, solution, slopes)
        before = regression.fitted([*range(len(assumed))])
        start = len(assumed)
        for hypothesis in group:
            own = [*range(start, start := start + len(hypothesis.parameters))]
            after = regression.fitted([*range(len(assumed)), *own])
            ratios = likelihood.overdispersions_under(after.residuals)
            ratio = likelihood.overdispersion_of(solution.residuals[:, own], ratios)
            if not hypothesis.is_usual:  # An error that is left in other sensors leaks into this one.
                ratio = max(ratio, ratios.mean())
            weight = _worth(regression.gain(before, after) / ratio, len(own))
            yield Evidence(hypothesis, weight, after.values[len(assumed) :])


def evidence_kept(likelihood: Likelihood, hypothesis: Hypothesis) -> float:
    """For one that is assumed, given the others."""
    at = [likelihood.parameters.index(each) for each in hypothesis.parameters]
    values = likelihood.batch.estimates_of(hypothesis.parameters)
    covariance = likelihood.parameter_covariance if hypothesis.is_usual else likelihood.unshrunk_covariance
    gain = values @ np.linalg.pinv(covariance[np.ix_(at, at)], 1e-12) @ values
    # How far errors persist has decided how much a usual one is shrunk, and need not decide that again.
    return (
        float(gain * np.median(likelihood.overdispersions))
        if hypothesis.is_usual
        else _worth(float(gain), len(at))
    )


def evidence_in_common(likelihood: Likelihood, shared: Sequence[Hypothesis]) -> float:
    """For the correction that these make together, which is what a track absorbs best: θᵀ C⁻¹ θ."""
    parameters = [each for hypothesis in shared for each in hypothesis.parameters]
    at = [*map(likelihood.parameters.index, parameters)]
    values = likelihood.batch.estimates_of(parameters)
    return float(values @ np.linalg.solve(likelihood.parameter_covariance[np.ix_(at, at)], values))


def rivals_of(likelihood: Likelihood, hypothesis: Hypothesis, candidates: Sequence[Hypothesis]) -> list[str]:
    """The other sensors that would explain the readings as well if they had this fault instead."""
    batch = likelihood.batch
    problem = likelihood.problem()
    values = batch.estimates_of(hypothesis.parameters)
    effect = batch.design(hypothesis.parameters) @ values
    rivals = []
    for other in candidates:
        if (
            other.cause == hypothesis.cause
            and len(other.sensors) == 1
            and other.sensors != hypothesis.sensors
        ):
            columns = np.column_stack([batch.design(other.parameters), effect])
            solution = problem.solve(columns, np.zeros((*batch.c.shape, 0)))
            products = problem.products(solution)
            left = (
                products[-1, -1] - products[-1, :-1] @ np.linalg.pinv(products[:-1, :-1]) @ products[:-1, -1]
            )
            ratio = likelihood.overdispersion_of(solution.residuals[:, -1:], likelihood.overdispersions)
            if left / ratio < FAULT / 2:
                rivals.append(other.sensors[0])
    return [*dict.fromkeys(rivals)]


class Bursts(NamedTuple):
    series: int
    weight: float
    rows: Mask


def evidence_for_bursts(likelihood: Likelihood, series: int) -> Bursts:
    """That some of a series' ranges are too long, as where the direct path is blocked.

    A mixture of two Gaussians is fitted to its errors by expectation–maximisation, and set against one.
    """
    values = likelihood.batch.values
    rows = np.flatnonzero((values.series == series) & likelihood.used & (likelihood.weights > 0.5))
    errors = likelihood.batch.v[rows]
    is_long = np.zeros(len(values), bool)
    if len(rows) < _FEWEST_FOR_BURSTS or not errors.std():
        return Bursts(series, 0.0, is_long)
    long = (errors > np.median(errors)).astype(float)
    for _ in range(30):
        shares = np.array([1 - long, long]) + 1e-9
        means = shares @ errors / shares.sum(axis=1)
        squares = (errors - means[:, None]) ** 2
        variances = np.maximum((shares * squares).sum(axis=1) / shares.sum(axis=1), 0.01 * errors.var())
        densities = (shares.mean(axis=1) / np.sqrt(variances))[:, None] * np.exp(
            -squares / variances[:, None] / 2
        )
        long = densities[1] / (densities.sum(axis=0) + 1e-300)
    # If the direct ranges are right on average, the bursts also account for what looks like a bias.
    plain = errors.var() if means[0] ** 2 > 2 * variances[0] else np.mean(errors**2)
    gain = 2 * np.log(densities.sum(axis=0) + 1e-300).sum() + len(rows) * (np.log(plain) + 1)
    is_long[rows] = (long > 0.5) & (errors > means[0])
    left = np.zeros(len(values))
    left[rows] = (errors - means[0]) * ~is_long[rows]
    ratio = likelihood.blocks.overdispersions(left)[series]
    is_apart = means[1] - means[0] > _APART * np.sqrt(variances[0]) and long.mean() < _MOST_LONG
    return Bursts(series, _worth(gain / ratio, 3) * is_apart, is_long)


class _Fitted(NamedTuple):
    values: Array
    reduction: float
    """Of the deviance."""
    residuals: Array


class _Regression:
    """Of the innovations, which are the solution's last column, on any of its other columns."""

    def __init__(
        self, likelihood: Likelihood, problem: Weighted, solution: Solution, determinant_slopes: Array
    ) -> None:
        self._series = likelihood.batch.values.series
        self._residuals = solution.residuals
        self._products = problem.products(solution)
        self._slopes = self._products[:-1, -1] - determinant_slopes

    def fitted(self, columns: list[int]) -> _Fitted:
        information = self._products[np.ix_(columns, columns)]
        ridge = np.diag(1e-9 * information.diagonal() + 1e-30)
        values = np.linalg.solve(information + ridge, self._slopes[columns]).astype(np.float64)
        residuals = self._residuals[:, -1] - self._residuals[:, columns] @ values
        return _Fitted(values, float(values @ self._slopes[columns]), residuals)

    def gain(self, before: _Fitted, after: _Fitted) -> float:
        """With each series' variance fitted again, since a fault has widened it."""
        old, new = (np.bincount(self._series, each.residuals**2) + 1e-9 for each in (before, after))
        return after.reduction - before.reduction + float((old * np.log(old / new) - (old - new)).sum())


def _worth(gain: float, parameters: int) -> float:
    ratio = gain / parameters
    return parameters * (ratio - 1 - math.log(ratio)) if ratio > 1 else 0.0


def _in_groups(candidates: Sequence[Hypothesis]) -> Iterator[list[Hypothesis]]:
    group: list[Hypothesis] = []
    for hypothesis in candidates:
        group.append(hypothesis)
        if sum(len(each.parameters) for each in group) >= _COLUMNS_AT_ONCE:
            yield group
            group = []
    if group:
        yield group
