"""A reading set against a predicted density, and whether it may be linearised there."""

import math
from functools import cache, cached_property

import numpy as np

from primex.estimation.gaussian import Array, Gaussian
from primex.estimation.motion import MotionModel
from primex.estimation.reading import NANOSECONDS, Reading
from primex.estimation.sensor import Sensor
from primex.estimation.sensor_model import measure_each

# Mean squared errors of linearising, in units of the noise's variance. Up to the first, the error is
# ignored. Past the second, it must also be a small share of what the density itself leaves open.
_NEGLIGIBLE, _LARGE, _LARGE_SHARE = 0.25, 4.0, 0.05


class Innovation:
    """B = W H and v = W (z − h(x)) at the predicted mean x. W whitens, so that R = I."""

    def __init__(self, motion: MotionModel, sensor: Sensor, reading: Reading, predicted: Gaussian) -> None:
        self.sensor, self.reading, self.predicted = sensor, reading, predicted
        self.model, self.W = sensor.model_for(reading), sensor.whitener_for(reading)
        self._motion, self._F = motion, None
        self.x = self._then = predicted.mean
        if dt := reading.delay / NANOSECONDS:
            self._then, self._F = motion.move(self.x, dt), motion.jacobian(self.x, dt)
        self._expected = self.model.measure(self._then)
        self.residual = self.model.wrapped(reading.values[:, 0] - self._expected)
        """z − h(x), in the reading's own units."""
        self.H = self.model.jacobian(self._then)
        if self._F is not None:
            # The target moved on before the reading: R gains H Q Hᵀ, and H becomes H F.
            B = self.W @ self.H
            self.W = np.linalg.solve(np.linalg.cholesky(np.eye(len(B)) + B @ motion.noise(dt) @ B.T), self.W)
            self.H = self.H @ self._F
        self.B, self.v = self.W.dot(self.H), self.W.dot(self.residual)
        self.is_vague = False
        """True if the density is too wide for the reading to be linearised, so that it cannot be used."""

    @cached_property
    def spread(self) -> Array:
        """B P Bᵀ, so that S = I + B P Bᵀ."""
        spread: Array = self.B.dot(self.predicted.covariance).dot(self.B.T)
        return spread

    @cached_property
    def nis(self) -> float:
        """The normalised innovation squared, vᵀ S⁻¹ v."""
        return float(self.v.dot(np.linalg.solve(self.spread + np.eye(len(self.v)), self.v)))

    def is_beyond(self, sigmas: float) -> bool:
        # S ≥ I, so the NIS is at most vᵀv: most readings need no solve.
        return bool(self.v.dot(self.v) > sigmas**2 and self.nis > sigmas**2)

    def allow_for_curvature(self) -> None:
        """Add the error of linearising to the noise, or mark the reading as vague if that is too large."""
        if self.model.linear or self._is_plainly_straight():
            return
        offsets = self.predicted.root.dot(_sample_points(len(self.x)))
        later = offsets if self._F is None else self._F.dot(offsets)
        changes = measure_each(self.model, self._then[:, None] + later) - self._expected[:, None]
        errors = self.W.dot(self.model.wrapped(changes)) - self.B.dot(offsets)
        squared = (errors * errors).sum(axis=1) / errors.shape[1]
        if not squared.max() <= _NEGLIGIBLE:
            self.is_vague = not (squared <= np.maximum(_LARGE, _LARGE_SHARE * self.spread.diagonal())).all()
            if not self.is_vague:
                shrink = 1 / np.sqrt(1 + squared)
                self.W, self.B, self.v = self.W * shrink[:, None], self.B * shrink[:, None], self.v * shrink
                del self.spread

    def _is_plainly_straight(self) -> bool:
        """A bound that spares most readings the sampling: the error is below √3 / 2 · curvature · tr P."""
        if self._F is not None:
            return False
        P = self.predicted.covariance
        variance = sum([P.item(axis, axis) for axis in self._motion.position])
        curvatures = self.model.greatest_curvatures(self.x, 3 * math.sqrt(abs(variance)))
        return curvatures is not None and max(abs(self.W).dot(curvatures).tolist()) * variance < 0.5


@cache
def _sample_points(n: int) -> Array:
    """Points (n, k) in many directions, with mean 0 and covariance I."""
    steps = np.sqrt([k for k in range(2, 20 * n) if all(k % f for f in range(2, math.isqrt(k) + 1))][:n])
    half = np.outer(steps, np.arange(1, n + 5)) % 1 - 0.5
    points: Array = np.linalg.solve(
        np.linalg.cholesky(half @ half.T / half.shape[1]), np.hstack([half, -half])
    )
    return points
