"""Where a few steps of raw readings put the target, and how sure that is.

This is the maximum a posteriori trajectory, sought from many starts. A minimum's score is −2 log of its
posterior, so exp(−Δ/2) is the odds of one that scores Δ more than the best. Its covariance is Laplace's.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from primex.acquisition.levenberg_marquardt import (
    OUTLIER_COST,
    Minima,
    PriorResiduals,
    levenberg_marquardt,
    normal_equations,
    solve_scaled,
)
from primex.acquisition.mirror import Mirror, tie_direction
from primex.acquisition.trajectory import Observation, Trajectory
from primex.estimation.earth import altitudes, up_at
from primex.estimation.gaussian import square_root, symmetric
from primex.estimation.motion import MotionModel
from primex.estimation.stacks import Array

RIVAL_SCORE = 12.0
"""A minimum that scores within this of the best has not been ruled out."""
_TIE_SCORE = 1.0
"""Scores this close differ only by noise, and nodes with other readings would rank them otherwise."""
_DISTINCT_SIGMAS = 4.0
"""Minima that are closer are one place, reached from two starts."""
_MOST_MODES = 8
"""Rivals beyond these are too unlikely to be worth starting from again."""
_RADII = (0.3, 1.0, 3.0, 30.0)
"""Of the rings of starts, in sizes of the layout: within it, at its edge, beyond it and far away."""
_RELINEARISATIONS = 3
"""Of a nonlinear motion model, each at the trajectory that the last one gave."""
# Sensors on the ground say little of the altitude. These are in metres, and span the airspace.
_FLIGHT_LEVEL = 6e3
_FLIGHT_SIGMA = 4e3
_CLOSE_SIGMAS = 3.0
"""If most readings are this near to the iterated update, a search could not explain them better."""
_VAGUER = 25
"""The guess applies beside the prior where the prior's variance is over this many times the guess's."""
_ALLOWED_SIGMAS = 6
"""The prior allows a start whose position is within this many of its sigmas."""
_MOST = 0.6
"""The share that counts as most of the readings, in a misfit."""
_IMAGE_SIGMAS = 10.0
"""A mirror image that fits the readings no better than this is not followed up."""


class Guess(NamedTuple):
    """What is taken for granted of a target about which nothing is known."""

    mean: Array
    """Its position is only where ties are broken towards."""
    sigmas: Array
    """How far each other component may be from the mean. For the position, the size of the layout."""
    is_airborne: bool = False
    """True if the sensors stand far apart on the Earth, so that the target cannot be far below them."""


class PriorHypothesis(NamedTuple):
    mean: Array
    covariance: Array
    time: float
    """In seconds after the present."""
    penalty: float
    """The score that a fix must gain to be believed against this prior."""


class Fix(NamedTuple):
    mean: Array
    covariance: Array
    """Of the best minimum alone."""
    rivals: Array
    """The present states (k, n) of other minima that fit nearly as well."""
    spread: Array
    """What the rivals add to the covariance."""
    misfit: float
    """Most readings are within this many sigmas of it."""
    prior_misfit: float
    """The same for the prior's mean."""
    keeps_prior: bool


class FixProblem(NamedTuple):
    motion: MotionModel
    observations: Sequence[Observation]
    prior: PriorHypothesis
    guess: Guess
    starts: Array
    """Present states (k, n) to start from."""
    directions: int
    """How many more starts lie on each ring around the sensors."""


def find_fix(problem: FixProblem) -> Fix:
    """Two hypotheses compete: that the prior holds, and that the target is somewhere else altogether."""
    with np.errstate(all="ignore"):  # A start that runs away only ends with a bad score.
        return _iterated_update(problem) or _searched(problem)


def _iterated_update(problem: FixProblem) -> Fix | None:
    """The fix from the prior and the readings since, if they check each other and leave no doubt.

    That is the usual case after a pause, where the prior is sound but too wide to linearise at. It is the
    iterated Kalman update (Bell and Cathey, IEEE TAC 38, 1993), and takes a fraction of a search.
    """
    motion, observations, prior, guess, starts, _ = problem
    fresh = [each for each in observations if not each.is_in_prior]
    rows = sum(len(each.sensor.rows_of(each.reading)) for each in fresh)
    if len(fresh) == len(observations) or rows <= motion.dimensions or not motion.linear:
        return None
    trajectory = Trajectory(motion, fresh, prior.time, prior.mean)
    solver = _Solver(motion, trajectory, prior, guess, prior.mean[motion.position])
    fix, _ = solver.solve(starts, within_prior=True)
    return fix if fix.keeps_prior and not len(fix.rivals) and fix.misfit < _CLOSE_SIGMAS else None


def _searched(problem: FixProblem) -> Fix:
    motion, observations, prior, guess, starts, directions = problem
    starts = np.vstack([starts, _fresh_starts(motion, observations, guess, directions)])
    nominal = prior.mean
    place = np.mean(_sites(observations, motion.dimensions) or [guess.mean[motion.position]], axis=0)
    for _ in range(1 if motion.linear and not guess.is_airborne else _RELINEARISATIONS):
        trajectory = Trajectory(motion, observations, prior.time, nominal)
        fix, nominal = _Solver(motion, trajectory, prior, guess, place).solve(starts)
        starts = np.vstack([fix.mean, fix.rivals])
        place = fix.mean[motion.position]
    return fix


class _Solver:
    """The problem with its motion linearised once."""

    def __init__(
        self, motion: MotionModel, trajectory: Trajectory, prior: PriorHypothesis, guess: Guess, place: Array
    ) -> None:
        """The altitude is linearised at `place`."""
        self._place = place
        self._position = motion.position
        self._trajectory = trajectory
        self._prior = prior
        self._guess = guess
        self._whitener = np.linalg.inv(square_root(_well_conditioned(prior.covariance)))
        self._others = np.array([k not in motion.position for k in range(len(prior.mean))])
        self._guessed = guess.mean.copy()
        self._guessed[motion.angle_rows] = prior.mean[motion.angle_rows]

    def solve(self, starts: Array, within_prior: bool = False) -> tuple[Fix, Array]:
        """The fix, and the states at its knots. Sought `within_prior`, it keeps that only beyond doubt."""
        trajectory = self._trajectory
        prior = self._prior
        us = trajectory.through(starts)
        assumptions = [self._prior_residuals(with_prior=True)]
        near, prior_squares = self._near_prior(us)
        minima = self._minima(assumptions[0], near)
        held = len(minima.us)
        is_in_doubt = minima.scores.min() > prior.penalty - RIVAL_SCORE
        if is_in_doubt and not within_prior:
            assumptions.append(self._prior_residuals(with_prior=False))
            afresh = self._minima(assumptions[1], us)
            minima = minima.joined(afresh._replace(scores=afresh.scores + prior.penalty))

        states = trajectory.now.at(minima.us)
        if self._guess.is_airborne:
            is_underground = altitudes(states[:, self._position]) < -_FLIGHT_SIGMA / 4
            minima = minima._replace(scores=minima.scores + OUTLIER_COST * is_underground)
        best = self._best(minima.scores, states)
        plausible = [
            k for k in np.argsort(minima.scores) if minima.scores[k] < minima.scores[best] + RIVAL_SCORE
        ]
        u = minima.us[best, None]
        assumed = assumptions[best >= held]
        counts = np.ones(len(trajectory.rows))
        if best < held and any(each.is_in_prior for each in trajectory.observations):
            counts = np.array([1e-9 if each.is_in_prior else 1.0 for each in trajectory.observations])
            u = levenberg_marquardt(trajectory, assumed, u, counts).us
        covariance = self._covariance(u, assumed, counts, states[plausible] - states[best])

        information = np.linalg.inv(covariance)
        modes = [best]
        for k in plausible:
            gaps = states[modes] - states[k]
            if (gaps @ information * gaps).sum(axis=1).min() > _DISTINCT_SIGMAS**2:
                modes.append(k)
        gaps = states[modes] - states[best]
        odds = np.exp((minima.scores[best] - minima.scores[modes]) / 2)
        fix = Fix(
            trajectory.now.at(u)[0],
            covariance,
            states[modes[1:_MOST_MODES]],
            (gaps.T * odds) @ gaps / odds.sum(),
            _misfit(minima.squares[best]),
            _misfit(prior_squares),
            best < held and not (is_in_doubt and within_prior),
        )
        return fix, np.array([knot.at(u)[0] for knot in trajectory.knots])

    def _minima(self, assumed: PriorResiduals, us: Array) -> Minima:
        """Those that the starts lead to. Near a mirror all may end on one side, so the other is tried too."""
        trajectory = self._trajectory
        position = self._position
        minima = levenberg_marquardt(trajectory, assumed, us)
        sites = _sites(trajectory.observations, len(position))
        best = minima.us[minima.scores.argmin()]
        if len(sites) < len(position) or not np.isfinite(best).all():
            return minima
        image = trajectory.mirrored(best, Mirror.through(np.array(sites)))
        gaps = np.linalg.norm((trajectory.now.at(minima.us) - trajectory.now.at(image))[:, position], axis=1)
        is_new = not (gaps <= gaps[minima.scores.argmin()] / 10).any()
        if is_new and _misfit(trajectory.squares(trajectory.residuals(image)[0])[0]) < _IMAGE_SIGMAS:
            return minima.joined(levenberg_marquardt(trajectory, assumed, image))
        return minima

    def _prior_residuals(self, with_prior: bool) -> PriorResiduals:
        trajectory = self._trajectory
        prior = self._prior
        sigmas = self._guess.sigmas
        n = len(sigmas)
        G, c = trajectory.at_prior
        guessed = self._others & (prior.covariance.diagonal() > _VAGUER * sigmas**2 if with_prior else True)
        rows = [(G[guessed] / sigmas[guessed, None], ((self._guessed - c) / sigmas)[guessed])]
        if self._guess.is_airborne:
            rows.append(self._altitude_row())
        loose = sum(len(b) for _, b in rows)
        rows.append((np.eye(trajectory.size)[n:], np.zeros(trajectory.size - n)))
        if with_prior:
            rows.append((self._whitener @ G, self._whitener @ (prior.mean - c)))
        A, b = map(np.concatenate, zip(*rows, strict=True))
        return PriorResiduals(A, b, np.arange(len(b)) < loose)

    def _altitude_row(self) -> tuple[Array, Array]:
        G, c = self._trajectory.now
        up = up_at(self._place)
        at_zero = altitudes(self._place) + up @ (c[self._position] - self._place)
        row = up[None] @ G[self._position]
        return row / _FLIGHT_SIGMA, np.array([_FLIGHT_LEVEL - at_zero]) / _FLIGHT_SIGMA

    def _near_prior(self, us: Array) -> tuple[Array, Array]:
        """The prior's mean, points around it and the starts that it allows; and the mean's residuals."""
        trajectory = self._trajectory
        prior = self._prior
        position = self._position
        n = len(prior.mean)
        G, c = trajectory.at_prior
        root = square_root(prior.covariance[np.ix_(position, position)])
        places = np.linalg.lstsq(root, (trajectory.at_prior.at(us) - prior.mean)[:, position].T)[0]
        states = np.tile(prior.mean, (1 + 2 * len(position), 1))
        states[1:, position] += np.vstack([root, -root])
        own = np.pad(np.linalg.lstsq(G[:, :n], (states - c).T)[0].T, ((0, 0), (0, trajectory.size - n)))
        squares = trajectory.squares(trajectory.residuals(own[:1])[0])[0]
        return np.vstack([own, us[(places * places).sum(axis=0) < _ALLOWED_SIGMAS**2]]), squares

    def _best(self, scores: Array, states: Array) -> int:
        """Among equals the one nearest to the guess, so that all nodes take the same side of a mirror."""
        best, *ties = np.argsort(scores)[: (scores <= scores.min() + _TIE_SCORE).sum()].tolist()
        places = (states - self._guess.mean)[:, self._position]
        apart = 1e-3 * self._guess.sigmas[self._position[0]]
        for k in ties:
            gap = places[k] - places[best]
            # If the guess is equally near to both places, this small lean picks the upper one.
            lean = 0.02 * math.hypot(*gap) * tie_direction(len(gap))
            if math.hypot(*gap) > apart and gap @ (lean - (places[k] + places[best]) / 2) > 0:
                best = k
        return int(best)

    def _covariance(self, u: Array, assumed: PriorResiduals, counts: Array, gaps: Array) -> Array:
        """By the Laplace approximation. Where the readings leave a direction open, it spans the minima."""
        trajectory = self._trajectory
        position = self._position
        G = trajectory.now.G
        A, _ = normal_equations(trajectory, assumed, u, *trajectory.residuals(u), counts)
        span = max(3 * self._guess.sigmas[position[0]], np.abs(gaps[:, position]).max())
        if len(position) == 3:  # Far from the sensors, one range leaves the whole of a large sphere open.
            span = max(span, 2 * math.dist(trajectory.now.at(u)[0, position], self._place))
        A += G[position].T @ G[position] / span**2
        return _well_conditioned(G @ solve_scaled(A, G.T[None], np.zeros(1))[0])


def _fresh_starts(
    motion: MotionModel, observations: Sequence[Observation], guess: Guess, directions: int
) -> Array:
    """Rings of growing size around the sensors that read, and a point beside each of a few of them."""
    d = motion.dimensions
    sites = np.array(_sites(observations, d) or [np.zeros(d)])
    size = float(np.ptp(sites, axis=0).max()) or guess.sigmas[motion.position[0]]
    k = np.arange(directions * len(_RADII))
    turn = k * math.pi * (3 - math.sqrt(5)) + 0.4
    rise = np.sin(k * 2.9 + 0.7) * 0.8 * (d - 2)
    outwards = np.column_stack([np.cos(turn) * np.cos(rise), np.sin(turn) * np.cos(rise), np.sin(rise)])[
        :, :d
    ]
    beside = sites[: directions + 2][: len(k)]
    places = np.vstack(
        [
            sites.mean(axis=0) + size * np.repeat(_RADII, directions)[:, None] * outwards,
            beside + 0.1 * size * outwards[: len(beside)],
        ]
    )
    starts = np.tile(guess.mean, (len(places), 1))
    starts[:, motion.position] = places
    return starts


def _sites(observations: Sequence[Observation], dimensions: int) -> list[Array]:
    models = dict.fromkeys(each.sensor.model_for(each.reading) for each in observations)
    return [model.position[:dimensions] for model in models if model.needs_position]


def _misfit(squares: Array) -> float:
    return math.sqrt(np.sort(squares)[int(_MOST * len(squares))])


def _well_conditioned(covariance: Array) -> Array:
    """Widened just enough to be inverted safely."""
    sigmas = np.sqrt(np.maximum(np.abs(covariance.diagonal()), 1e-24))
    values, vectors = np.linalg.eigh(symmetric(covariance) / np.outer(sigmas, sigmas))
    return symmetric((vectors * np.maximum(values, 1e-9)) @ vectors.T * np.outer(sigmas, sigmas))
