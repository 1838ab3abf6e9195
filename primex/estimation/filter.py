"""Predict and update: the extended Kalman filter, in information form."""

from collections.abc import Iterable
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from primex.estimation.angles import turned_towards
from primex.estimation.gaussian import Array, Gaussian, symmetric
from primex.estimation.motion import MotionModel
from primex.estimation.reading import NANOSECONDS, Reading, Readings
from primex.estimation.sensor import Sensor

# A linearised reading may shrink a variance by this factor at most. Next to a bearing sensor
# the Jacobian is unbounded, and more would leave a matrix that is singular to rounding.
_GREATEST_GAIN = 1e12


class _Transition(NamedTuple):
    G: Array  # F⁻ᵀ
    noise: Array  # F⁻¹ Q F⁻ᵀ
    drift: Array | None  # F⁻¹ c, where x' − origin = F (x − origin) + c


class Filter:
    """The steps that every method shares. It holds models only, so nodes can share one."""

    def __init__(self, motion: MotionModel, origin: Array, outlier_sigmas: float | None = None) -> None:
        self.motion = motion
        self.origin = origin
        self.outlier_sigmas = outlier_sigmas
        self._identity = np.eye(len(origin))
        self._fixed_transition = lru_cache(maxsize=256)(lambda dt: self._transition(origin, dt))
        self._fixed_terms: dict[Sensor, tuple[Array, Array, Array]] = {}

    def predict(self, density: Gaussian, dt: float) -> Gaussian:
        """Y' = (F Y⁻¹ Fᵀ + Q)⁻¹ = G (I + Y F⁻¹ Q G)⁻¹ Y Gᵀ with G = F⁻ᵀ, which allows a singular Q."""
        if dt == 0:
            return density
        G, noise, drift = (
            self._fixed_transition(dt) if self.motion.linear else self._transition(density.mean, dt)
        )
        n = len(G)
        block = G.dot(np.linalg.solve(self._identity + density.information.dot(noise), density.block))
        if drift is not None:
            block[:, n:] += block[:, :n].dot(drift)
        block[:, :n] = symmetric(block[:, :n].dot(G.T))
        predicted, angles = Gaussian(block, self.origin), self.motion.angle_rows
        return turned_towards(predicted, self.origin, angles) if angles else predicted

    def update(self, predicted: Gaussian, observations: Iterable[tuple[Sensor, Readings]]) -> Gaussian:
        """Y += Hᵀ R⁻¹ H and y += Hᵀ R⁻¹ z for each reading, all linearised at the predicted mean."""
        n = len(self.origin)
        block = predicted.block.copy()
        Y, y = block[:, :n], block[:, n:]
        for sensor, readings in observations:
            fixed = sensor.is_linear and self.outlier_sigmas is None
            for reading in readings:
                if fixed and reading.is_plain:
                    matrix, vector = self._linear(sensor, reading.values)
                else:
                    matrix, vector = self._linearised(sensor, reading, predicted)
                Y += matrix
                y += vector
        return Gaussian(block, self.origin)

    def linearise(self, sensor: Sensor, reading: Reading, x: Array) -> tuple[Array, Array]:
        """B = W H and v = W (z − h(x)) at the state x of the reading's step. W whitens, so that R = I."""
        model, W = sensor.model_for(reading), sensor.whitener_for(reading)
        dt = reading.delay / NANOSECONDS
        then = self.motion.move(x, dt) if dt else x
        B = W.dot(model.jacobian(then))
        v = W.dot(model.wrapped(reading.values[:, 0] - model.measure(then)))
        if not dt:
            return B, v
        # The target moved on before the reading: H becomes H F, and R gains H Q Hᵀ.
        W = np.linalg.inv(np.linalg.cholesky(np.eye(len(v)) + B @ self.motion.noise(dt) @ B.T))
        return W @ B @ self.motion.jacobian(x, dt), W @ v

    def _transition(self, state: Array, dt: float) -> _Transition:
        F = self.motion.jacobian(state, dt)
        back = np.linalg.inv(F).astype(np.float64)
        c = self.motion.move(state, dt) - self.origin - F @ (state - self.origin)
        drift = (back @ c)[:, None] if c.any() else None
        return _Transition(back.T.copy(), back @ self.motion.noise(dt) @ back.T, drift)

    def _linear(self, sensor: Sensor, z: Array) -> tuple[Array, Array]:
        if sensor not in self._fixed_terms:
            B = sensor.whitener @ sensor.model.jacobian(self.origin)
            at_origin = sensor.model.measure(self.origin)[:, None]
            self._fixed_terms[sensor] = symmetric(B.T @ B), B.T @ sensor.whitener, at_origin
        matrix, gain, at_origin = self._fixed_terms[sensor]
        return matrix, gain.dot(z - at_origin)

    def _linearised(self, sensor: Sensor, reading: Reading, predicted: Gaussian) -> tuple[Array, Array]:
        x, model = predicted.mean, sensor.model
        B, v = self.linearise(sensor, reading, x)
        spread = B.dot(predicted.covariance).dot(B.T)
        inflation = 1.0 if model.linear else max(1.0, spread.trace() / _GREATEST_GAIN)
        # S ≥ I, so d ≤ vᵀv: most readings need no solve.
        if self.outlier_sigmas is not None and v.dot(v) > self.outlier_sigmas**2:
            d = v.dot(np.linalg.solve(spread + np.eye(len(v)), v))
            inflation = max(inflation, d / self.outlier_sigmas**2)
        gain = B.T / inflation
        return symmetric(gain.dot(B)), gain.dot(v + B.dot(x - self.origin))[:, None]
