"""A whole recording as one linear problem, in the deviations from a track that is improved in turn."""

import itertools
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from primex.calibration.nominal import NominalTrajectory
from primex.calibration.parameters import Kind, Parameter, per_row, pivots_of, shifts_of
from primex.calibration.values import Indices, Values
from primex.estimation.angles import wrapped
from primex.estimation.motion import MotionModel, rates_of_change
from primex.estimation.reading import NANOSECONDS
from primex.estimation.smoother import Smoother
from primex.estimation.stacks import Array
from primex.inputs.steps import Step
from primex.networks.scenario import loose_sigmas

# The sigmas of an unknown position and speed. They are centred on the track, so they pull it nowhere.
_UNKNOWN = 1e4, 1e3
_NUDGE = 1e-3
"""In metres, for a derivative by a place."""
_BENDS_LAST = 2
"""Moves of the track. The bends cost a linearisation for each axis, and only steer a small term."""
_STALE_KNOTS = 0.25
"""A delay of under this share of the usual step is left to the track's rate of change."""


class Batch:
    """There is a knot at the time of each step and reading. A segment of them begins at each start."""

    _strides: Array
    _last_change: Array

    def __init__(self, values: Values, steps: Sequence[Step], nominal: NominalTrajectory) -> None:
        self.values = values
        self.motion = values.plan.scenario.motion
        self.parameters: dict[Parameter, float] = {}
        self._prior = nominal.prior
        self._bends: list[Array] = []
        self._moves_since_bends = 0
        self._pivots = pivots_of(values)
        self._step_times = np.array([step.time for step in steps])
        self._segments = np.searchsorted(
            np.unique([*nominal.restarts, *nominal.joins]), range(len(steps)), "right"
        )
        """Of each step."""
        self._keys = np.column_stack([self._segments, self._step_times])
        """Each knot's segment and time."""
        self.track = nominal.states
        self._place_knots(np.zeros(len(values)))
        self._linearise()

    def noise_of(self, motion: MotionModel) -> Array:
        """Q (knots, n, n) on the way to each knot, and 0 where the track starts."""
        dts, which = np.unique(self._dts, return_inverse=True)
        Q: Array = np.array([motion.noise(dt) for dt in np.maximum(dts, 1e-9).tolist()])[which]
        Q[self._starts] = 0
        return Q

    def move(self, change: Array, parameters: Mapping[Parameter, float] | None = None) -> None:
        """Go towards `track + change`. A knot that swings to and fro takes ever shorter strides."""
        shift = change[:, self.motion.position]
        swings = (shift * self._last_change).sum(axis=1) < -0.5 * (self._last_change**2).sum(axis=1)
        self._strides = np.where(swings, self._strides / 2, np.minimum(1.0, self._strides * 1.3))
        self.track = self.track + self._strides[:, None] * change
        self._last_change = shift
        self._moves_since_bends += 1
        self.parameters = dict(self.parameters if parameters is None else parameters)
        delays = per_row(self.parameters, Kind.DELAY, len(self.values))
        if np.abs(delays - self._delays).max() > _STALE_KNOTS * self._usual_step:
            self._place_knots(delays)
        self._linearise()

    def estimates_of(self, parameters: Sequence[Parameter]) -> Array:
        return np.array([self.parameters[each] for each in parameters])

    def design(self, parameters: Sequence[Parameter]) -> Array:
        """How each whitened row's expected value changes with each parameter (rows, parameters)."""
        raw = np.zeros((len(self.values), len(parameters)))
        slopes = {Kind.OFFSET: np.ones(len(raw)), Kind.GAIN: self.scaled}
        if any(each.kind is Kind.DELAY for each in parameters):
            slopes[Kind.DELAY] = self._rates()
        for column, each in zip(raw.T, parameters, strict=True):
            if each.kind is Kind.SHIFT:
                nudges = dict.fromkeys(each.sensors, _NUDGE * np.eye(3)[each.axis])
                slope = self.values.slope(self.track[self.knots], shifts_of(self.parameters), nudges)
                column[:] = self.gains * slope / _NUDGE
            else:
                column[:] = each.rows * slopes[each.kind]
        return self.values.whitened(raw)

    def bends(self) -> list[Array]:
        """The derivative of B along each axis of the position. It changes slowly, and is kept a while."""
        if not self._bends or self._moves_since_bends > _BENDS_LAST:
            self._moves_since_bends = 0
            self._bends = []
            for axis in self.motion.position:
                states = self.track[self.knots]
                states[:, axis] += _NUDGE
                H = self.gains[:, None] * self.values.expected(states, shifts_of(self.parameters)).H
                self._bends.append((self.values.whitened(H) - self.B) / _NUDGE)
        return self._bends

    def _rates(self) -> Array:
        """Of each row's expected value, in time."""
        rates: Array = (self._H * rates_of_change(self.motion, self.track)[self.knots]).sum(axis=1)
        return rates

    def _place_knots(self, delays: Array) -> None:
        """With these seconds added to the rows' times."""
        values = self.values
        times = values.times + np.round(delays * NANOSECONDS).astype(np.int64)
        of_steps = np.column_stack([self._segments, self._step_times])
        of_rows = np.column_stack([self._segments[values.steps], times])
        keys, knots = np.unique(np.vstack([of_steps, of_rows]), axis=0, return_inverse=True)
        self.step_knots, self.knots = np.split(knots.ravel(), [len(of_steps)])
        self._starts = np.flatnonzero(np.diff(keys[:, 0], prepend=-1))
        self._dts = np.diff(keys[:, 1], prepend=0) / NANOSECONDS
        self._dts[self._starts] = 0.0
        self._usual_step = (
            float(np.median(np.abs(np.diff(self._step_times)))) / NANOSECONDS if len(of_steps) > 1 else 0.0
        )
        self._delays = delays
        self.track = _interpolated(self._keys, self.track, keys)
        self._keys = keys
        n = len(self.motion.names)
        self.start_noise = np.zeros((len(keys), n, n))
        """The covariance at each start, which stands in for Q there."""
        self.start_noise[self._starts] = np.diag(loose_sigmas(self.motion, *_UNKNOWN) ** 2)
        if self._prior:
            self.start_noise[0] = self._prior.covariance
        self.F = np.zeros((len(keys), n, n))
        self._offsets = np.full((len(keys), n), np.nan)
        self._strides = np.ones(len(keys))
        self._last_change = np.zeros((len(keys), self.motion.dimensions))

    def _linearise(self) -> None:
        """Set v = W (z − h) and B = W H for each row, and F and c for each knot."""
        values = self.values
        rows = len(values)
        h, residual, H = values.expected(self.track[self.knots], shifts_of(self.parameters))
        self.gains = 1 + per_row(self.parameters, Kind.GAIN, rows)
        self.scaled = h - self._pivots
        """The part of each row's expected value that a gain acts on."""
        self._H = self.gains[:, None] * H
        correction = (self.gains - 1) * self.scaled + per_row(self.parameters, Kind.OFFSET, rows)
        if (unplaced := per_row(self.parameters, Kind.DELAY, rows) - self._delays).any():
            correction += unplaced * self._rates()
        self.residuals = values.wrapped(residual - correction)
        """z − h, in each row's own unit."""
        self.v = values.whitened(self.residuals[:, None])[:, 0]
        self.B = values.whitened(self._H)
        self._linearise_motion()

    def _linearise_motion(self) -> None:
        motion = self.motion
        earlier = np.roll(self.track, 1, axis=0)
        moved = np.einsum("kij,kj->ki", self.F, earlier) + self._offsets
        todo = np.isnan(moved[:, 0]) | (not motion.linear)
        todo[self._starts] = False
        for k in np.flatnonzero(todo).tolist():
            exact = motion.move(earlier[k], self._dts[k])
            # Jacobians are slow to compute, and many plugins' motion models are linear without declaring it.
            if not np.abs(exact - moved[k]).max() < 1e-9:
                self.F[k] = motion.jacobian(earlier[k], self._dts[k])
            moved[k] = exact
            self._offsets[k] = exact - self.F[k].dot(earlier[k])
        moved[self._starts] = self.track[self._starts]
        if self._prior:
            moved[0] = self._prior.mean
        self.c = wrapped((moved - self.track).T, motion.angle_rows).T


def _interpolated(keys: Indices, track: Array, new_keys: Indices) -> Array:
    """Within each segment. The keys are in order."""
    states = np.empty((len(new_keys), track.shape[1]))
    segments = np.arange(keys[-1, 0] + 2)
    old, new = (np.searchsorted(each[:, 0], segments).tolist() for each in (keys, new_keys))
    for (a, b), (c, d) in zip(itertools.pairwise(old), itertools.pairwise(new), strict=True):
        if a < b:
            before = keys[a:b, 1] - keys[a, 1]
            after = new_keys[c:d, 1] - keys[a, 1]
            states[c:d] = np.column_stack([np.interp(after, before, axis) for axis in track[a:b].T])
    return states


class Solution(NamedTuple):
    """Each has a last axis of columns."""

    changes: Array
    """(knots, n): the smoothed deviations from the track."""
    residuals: Array
    """(rows,): what is left of each row, times the root of its precision."""
    pulls: Array
    """(knots, n): λ, such that the smoothed process noise is Q λ."""


class Weighted:
    """The batch's problem with a given process noise, and a precision for each row."""

    def __init__(self, batch: Batch, Q: Array, precisions: Array) -> None:
        self._knots = batch.knots
        self._B = batch.B
        self._roots = np.sqrt(precisions)[:, None]
        self._H = batch.B * self._roots
        self._read = np.flatnonzero(self._H.any(axis=0)).tolist()
        """The parts of the state that some row depends on."""
        self._order = np.argsort(batch.knots, kind="stable")
        self._heard, self._firsts = np.unique(batch.knots[self._order], return_index=True)
        self._shape = batch.track.shape
        self.smoother = Smoother(batch.F, Q + batch.start_noise, self._gathered(self._H))

    def solve(self, v: Array, c: Array) -> Solution:
        """For whitened rows v (rows, columns), and drifts c (knots, n, k) for the last k of them."""
        v = v * self._roots
        drifts = np.zeros((*self._shape, v.shape[1]))
        drifts[..., v.shape[1] - c.shape[2] :] = c
        changes, pulls = self.smoother.solve(self._gathered(v), drifts)
        for part in self._read:
            v -= self._H[:, part, None] * changes[self._knots, part]
        return Solution(changes, v, pulls)

    def _gathered(self, v: Array) -> Array:
        """Σ Hᵀ v over each knot's rows."""
        sums = np.zeros((*self._shape, v.shape[1]))
        for part in self._read:
            sums[self._heard, part] = np.add.reduceat((self._H[:, part, None] * v)[self._order], self._firsts)
        return sums

    def products(self, solution: Solution) -> Array:
        """Σ aᵀ S⁻¹ b over the innovations a and b of each two columns."""
        _, residuals, pulls = solution
        flat = (-1, residuals.shape[1])
        total: Array = residuals.T @ residuals + pulls.reshape(flat).T @ (self.smoother.Q @ pulls).reshape(
            flat
        )
        return total

    def spreads(self) -> Array:
        """B P Bᵀ for each row, with the smoothed P."""
        P = self.smoother.covariances[self._knots]
        spreads: Array = np.maximum(np.einsum("ri,rij,rj->r", self._B, P, self._B), 0.0)
        return spreads


def z_scores(errors: Array, spreads: Array, weights: Array) -> Array:
    """How many sigmas each row is from what all the other rows predict. The noise's variance is 1."""
    free = np.maximum(1 - weights * spreads, 1e-6)
    sigmas: Array = errors / np.sqrt(free * (free + spreads))
    return sigmas
