"""A whole recording as one linear problem, in the deviations from a track that is improved in turn."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from primex.calibration.fitting.nominal import NominalTrajectory
from primex.estimation.angles import wrapped
from primex.estimation.motion import MotionModel
from primex.estimation.reading import NANOSECONDS
from primex.estimation.residuals import linearise, whitened
from primex.estimation.smoother import Smoother
from primex.estimation.stacks import Array
from primex.inputs.steps import Step
from primex.networks.scenario import loose_sigmas
from primex.plan import Plan

# The sigmas of an unknown position and speed. They are centred on the track, so they pull it nowhere.
_UNKNOWN = 1e4, 1e3


class Batch:
    """There is a knot at the time of each step and reading, and a row for each value that was read."""

    def __init__(self, plan: Plan, steps: Sequence[Step], nominal: NominalTrajectory) -> None:
        self.motion = motion = plan.scenario.motion
        taken = [
            (step.time + reading.delay, plan.sensors[name], reading)
            for step in steps
            for name, readings in step.readings.items()
            for reading in readings
        ]
        step_times = np.array([step.time for step in steps])
        times = np.unique([*step_times, *(time for time, _, _ in taken)])
        self.step_knots = np.searchsorted(times, step_times)
        self._dts = np.diff(times, prepend=times[0]) / NANOSECONDS
        self.track = nominal.states[np.maximum(np.searchsorted(step_times, times, "right") - 1, 0)]
        self._prior = nominal.prior
        self._starts = [0, *self.step_knots[[*nominal.restarts, *nominal.joins]]]

        knots = np.searchsorted(times, [time for time, _, _ in taken]).tolist()
        self._readings = [
            (knot, sensor.model_for(reading), sensor.whitener_for(reading), reading.values[:, 0])
            for knot, (_, sensor, reading) in zip(knots, taken, strict=True)
        ]
        rows = [
            (knot, plan.sensor_index[sensor.name], column, bool(reading.sigma and reading.sigma[column]))
            for knot, (_, sensor, reading) in zip(knots, taken, strict=True)
            for column in sensor.rows_of(reading)
        ]
        self.knots, self.sensors, self.columns, self.has_own_sigma = map(np.array, zip(*rows, strict=True))
        self.first_weights = np.concatenate([W[:, 0] for _, _, W, _ in self._readings])
        """How much of its reading's first value each whitened row holds."""

        n = len(motion.names)
        self.Q = self.noise_of(motion)
        self.Q[self._starts] = np.diag(loose_sigmas(motion, *_UNKNOWN) ** 2)
        if self._prior:
            self.Q[0] = self._prior.covariance
        self.F = np.zeros((len(times), n, n))
        self._offsets = np.full((len(times), n), np.nan)
        self._strides = np.ones(len(times))
        self._last_change = np.zeros((len(times), motion.dimensions))
        self._linearise()

    def noise_of(self, motion: MotionModel) -> Array:
        """Q (knots, n, n) on the way to each knot, and 0 where the track starts."""
        dts, which = np.unique(self._dts[1:], return_inverse=True)
        Q = np.zeros((len(self._dts), len(motion.names), len(motion.names)))
        if len(dts):
            Q[1:] = np.array([motion.noise(dt) for dt in dts.tolist()])[which]
        Q[self._starts] = 0
        return Q

    def move(self, change: Array) -> None:
        """Go towards `track + change`. A knot that swings to and fro takes ever shorter strides."""
        shift = change[:, self.motion.position]
        swings = (shift * self._last_change).sum(axis=1) < -0.5 * (self._last_change**2).sum(axis=1)
        self._strides = np.where(swings, self._strides / 2, np.minimum(1.0, self._strides * 1.3))
        self.track = self.track + self._strides[:, None] * change
        self._last_change = shift
        self._linearise()

    def _linearise(self) -> None:
        """Set v = W (z − h), B = W H and the first value of h for each row, and F and c for each knot."""
        v = []
        B = []
        first = []
        for knot, model, W, z in self._readings:
            expected, residual, H = linearise(model, z, self.track[knot])
            own_v, own_B = whitened(W, residual, H)
            v.append(own_v)
            B.append(own_B)
            first += [expected[0]] * len(W)
        self.v = np.concatenate(v)
        self.B = np.concatenate(B)
        self.first_expected = np.array(first)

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

    def __init__(self, batch: Batch, B: Array, Q: Array, precisions: Array) -> None:
        self._batch = batch
        self._B = B
        self._roots = np.sqrt(precisions)[:, None]
        knots, n = batch.track.shape
        rows = len(B)
        places = (n * batch.knots[:, None] + np.arange(n)).ravel()
        weighted = B * self._roots
        self._H = csr_array((weighted.ravel(), places, n * np.arange(rows + 1)), shape=(rows, knots * n))
        self.smoother = Smoother(batch.F, Q, (self._H.T @ weighted).reshape(knots, n, n))

    def solve(self, v: Array, c: Array) -> Solution:
        """For whitened rows v (rows, columns) and drifts c (knots, n, columns)."""
        v = v * self._roots
        changes, pulls = self.smoother.solve((self._H.T @ v).reshape(c.shape), c)
        return Solution(changes, v - self._H @ changes.reshape(-1, v.shape[1]), pulls)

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
        P = self.smoother.covariances[self._batch.knots]
        spreads: Array = np.maximum(np.einsum("ri,rij,rj->r", self._B, P, self._B), 0.0)
        return spreads


def z_scores(errors: Array, spreads: Array, weights: Array) -> Array:
    """How many sigmas each row is from what all the other rows predict. The noise's variance is 1."""
    free = np.maximum(1 - weights * spreads, 1e-6)
    sigmas: Array = errors / np.sqrt(free * (free + spreads))
    return sigmas
