"""A reading set against a predicted density, and whether it may be linearised there."""

import math
from functools import cache, cached_property

import numpy as np

from primex.estimation.angles import wrapped
from primex.estimation.backwards import forgets, undone
from primex.estimation.gaussian import Gaussian, square_root, symmetric
from primex.estimation.moments import log_likelihood
from primex.estimation.motion import KINEMATIC, MotionModel
from primex.estimation.reading import NANOSECONDS, Reading
from primex.estimation.residuals import linearise, whitened
from primex.estimation.sensor import Sensor
from primex.estimation.sensor_model import measure_each
from primex.estimation.stacks import (
    Array,
    PerRun,
    cholesky,
    identity,
    in_any_run,
    in_every_run,
    inner,
    is_positive_definite,
    product,
    solution,
    solved,
)
from primex.estimation.unscented import unscented

# The mean squared error of linearising, in units of the noise's variance, that is ignored. A larger one
# counts as noise, as long as it is a small share of what the density itself leaves open.
_NEGLIGIBLE = 4.0
_SMALL_SHARE = 0.05


class Innovation:
    """B = W H and v = W (z − h(x)) at the predicted mean x. W whitens, so that R = I.

    A reading of many runs gives results in the shapes of `stacks`. It takes no delay and no sigma points.
    """

    def __init__(self, motion: MotionModel, sensor: Sensor, reading: Reading, predicted: Gaussian) -> None:
        self.sensor = sensor
        self.reading = reading
        self.predicted = predicted
        self.model = sensor.model_for(reading)
        self.W = sensor.whitener_for(reading)
        self.is_vague: PerRun = False
        """True if the density is too wide for the reading to be linearised, so that it cannot be used."""
        self._motion = motion
        self._F = None
        self._spread: Array | None = None
        known = sensor.fixed_jacobian if self.model is sensor.model and self.model.linear else None
        is_batch = reading.values.shape[1] > 1
        z = reading.values if is_batch else reading.values[:, 0]
        self.x = self._then = predicted.means if is_batch else predicted.mean
        if reading.delay and not is_batch:
            self._then, self._F, Q = _at_own_time(motion, predicted, reading.delay / NANOSECONDS)
        self._expected, residual, self.H = linearise(self.model, z, self._then, known)
        self.residual = residual
        """z − h(x), in the reading's own units."""
        if self._F is None and known is not None and not is_batch and self.W is sensor.whitener:
            self.v = self.W.dot(residual)
            self.B = sensor.whitened_jacobian
        elif self._F is None:
            self._whiten(self.W)
        else:
            # The reading has its own time: R gains H Q Hᵀ, and H becomes H F.
            noise = self.H.dot(Q).dot(self.H.T)
            self.H = self.H.dot(self._F)
            self._widen_noise(noise)

    @property
    def spread(self) -> Array:
        """B P Bᵀ, so that S = I + B P Bᵀ."""
        if self._spread is None:
            self._spread = product(product(self.B, self.predicted.covariance), self.B.swapaxes(-1, -2))
        return self._spread

    @cached_property
    def nis(self) -> PerRun:
        """The normalised innovation squared, vᵀ S⁻¹ v."""
        if self.v.shape == (1,):
            return self.v.item() * (self.v.item() / (self.spread.item() + 1))
        return inner(self.v, solved(self.spread + identity(len(self.v)), self.v))

    @property
    def log_likelihood(self) -> PerRun:
        """log N(z; h(x), H P Hᵀ + R), of the values that the reading has."""
        m = len(self.v)
        jacobian = np.linalg.slogdet(product(self.W, self.W.swapaxes(-1, -2)))[1] / 2
        return log_likelihood(self.nis, self.spread + np.eye(m)) + jacobian - m * math.log(math.tau) / 2

    def is_beyond(self, sigmas: float) -> PerRun:
        # S ≥ I, so the NIS is at most vᵀv: most readings need no solve.
        return in_any_run(inner(self.v, self.v) > sigmas**2) and self.nis > sigmas**2

    def linearise_by_sigma_points(self) -> None:
        """The unscented filter's update: H = Pzx P⁻¹, and R gains what that line leaves unexplained."""
        F = np.eye(len(self.x)) if self._F is None else self._F
        expected, Pzz, Pzx = unscented(
            lambda states: measure_each(self.model, self._then[:, None] + F @ (states - self.x[:, None])),
            self.predicted,
            self.model.wrapped,
        )
        self.H = Pzx @ self.predicted.information
        self.residual = self.model.wrapped(self.reading.values[:, 0] - expected)
        self._widen_noise(_semidefinite(Pzz - self.H @ Pzx.T))

    def linearisation_errors(self) -> Array | None:
        """Each whitened row's mean squared error of linearising, unless negligible. Sets `is_vague`."""
        if self.model.linear or in_every_run(is_straight := self._is_plainly_straight()):
            return None
        offsets = product(self.predicted.root, _sample_points(len(self.x)))
        later = offsets if self._F is None else self._F.dot(offsets)
        # Models take the rows first, then the runs if there are many, and here the points.
        states = self._then[..., None] + later.swapaxes(0, -2)
        readings = measure_each(self.model, states.reshape(len(states), -1)).reshape(-1, *states.shape[1:])
        changes = self.model.wrapped(readings - self._expected[..., None]).swapaxes(0, -2)
        errors = product(self.W, changes) - product(self.B, offsets)
        squared: Array = (errors * errors).sum(axis=-1) / errors.shape[-1]
        is_negligible = is_straight | (squared.max(axis=-1) <= _NEGLIGIBLE)
        if in_every_run(is_negligible):
            return None
        squared[is_negligible] = 0.0
        is_small = squared <= np.maximum(_NEGLIGIBLE, _SMALL_SHARE * self.spread.diagonal(0, -2, -1))
        self.is_vague = ~is_small.all(axis=1) if is_small.ndim > 1 else not is_small.all()
        return squared

    def allow_for(self, errors: Array) -> None:
        """Count the errors of linearising as noise."""
        self._whiten(self.W / np.sqrt(1 + errors)[..., None])

    def _widen_noise(self, noise: Array) -> None:
        """R += noise."""
        W = self.W
        try:
            root = cholesky(identity(len(W)) + W.dot(noise).dot(W.T))
        except np.linalg.LinAlgError:  # Rounding has left a large noise slightly negative.
            root = cholesky(identity(len(W)) + W.dot(_semidefinite(noise)).dot(W.T))
        self._whiten(solution(root, W))

    def _whiten(self, W: Array) -> None:
        self.W = W
        self.v, self.B = whitened(W, self.residual, self.H)
        self._spread = None

    def _is_plainly_straight(self) -> PerRun:
        """A bound that spares most readings the sampling: the error is below √3 / 2 · curvature · tr P."""
        P = self.predicted.covariance
        if self._F is not None:
            P = self._F.dot(P).dot(self._F.T)
        variance: PerRun = 0
        for k in self._motion.position:
            variance = variance + (P.item(k, k) if P.ndim == 2 else P[:, k, k])
        curvatures = self.model.greatest_curvatures(self._then, 3 * abs(variance) ** 0.5)
        if curvatures is None:
            return False
        bounds = abs(self.W).dot(curvatures)
        return (max(bounds.tolist()) if bounds.ndim == 1 else bounds.max(axis=0)) * variance < 1.5


def _semidefinite(matrix: Array) -> Array:
    root = square_root(symmetric(matrix))
    return product(root, root.T)


def _at_own_time(motion: MotionModel, predicted: Gaussian, dt: float) -> tuple[Array, Array, Array]:
    """The state dt seconds from the step, given the step's: its mean, its derivative F and its noise Q."""
    x = predicted.mean
    Q = motion.noise(abs(dt))
    if dt > 0:
        return motion.move(x, dt), motion.jacobian(x, dt), Q
    then, back, forgotten = _backwards(motion, x, -dt)
    # Backwards, the noise w is part of the step's state: E[w | x] = Q Y (x − mean), leaving Q − Q Y Q.
    share = Q.dot(predicted.information)
    # For a reading from before the last step, the prediction no longer holds all of that noise.
    if not is_positive_definite(predicted.covariance - Q):
        share /= max(1.0, np.linalg.eigvals(share).real.max())
    F = back - back.dot(share)
    noise = F.dot(Q).dot(back.T)
    if forgotten is not None:
        # What the motion has forgotten is unknown, as far as the noise of such a time makes it.
        noise += forgotten @ Q @ forgotten.T
    return then, F, noise


def _backwards(motion: MotionModel, x: Array, dt: float) -> tuple[Array, Array, Array | None]:
    """The state dt seconds before x, its derivative, and the projection on what the motion forgets."""
    if type(motion) in KINEMATIC:
        back = motion.jacobian(x, -dt)
        return back.dot(x), back, None
    F = motion.jacobian(x, dt)
    back = undone(F)
    then = x - back @ wrapped(motion.move(x, dt) - x, motion.angle_rows)
    return then, back, np.eye(len(x)) - back @ F if forgets(F) else None


@cache
def _sample_points(n: int) -> Array:
    """Points (n, k) in many directions, with mean 0 and covariance I."""
    steps = np.sqrt([k for k in range(2, 20 * n) if all(k % f for f in range(2, math.isqrt(k) + 1))][:n])
    half = np.outer(steps, np.arange(1, n + 5)) % 1 - 0.5
    points: Array = np.linalg.solve(
        np.linalg.cholesky(half @ half.T / half.shape[1]), np.hstack([half, -half])
    )
    return points
