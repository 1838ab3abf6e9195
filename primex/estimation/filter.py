"""Predict and update: the extended or unscented Kalman filter, in information form."""

from collections.abc import Iterable
from functools import lru_cache, partial
from typing import Any, NamedTuple

import numpy as np

from primex.estimation.angles import turned_towards, wrapped
from primex.estimation.gaussian import Array, Gaussian, symmetric, vectors_of
from primex.estimation.innovation import Innovation
from primex.estimation.motion import MotionModel
from primex.estimation.reading import Reading, Readings
from primex.estimation.sensor import Sensor
from primex.estimation.stacks import applied, in_any_run, in_every_run, larger, product
from primex.estimation.unscented import unscented

# A linearised reading may shrink a variance by this factor at most. Next to a bearing sensor
# the Jacobian is unbounded, and more would leave a matrix that is singular to rounding.
_GREATEST_GAIN = 1e12
_KEPT_PREDICTIONS = 64


class _Transition(NamedTuple):
    G: Array  # F⁻ᵀ
    noise: Array  # F⁻¹ Q F⁻ᵀ
    drift: Array | None  # F⁻¹ c, where x' − origin = F (x − origin) + c


class Filter:
    """The steps that every method shares. It holds models only, so nodes can share one."""

    def __init__(
        self,
        motion: MotionModel,
        origin: Array,
        outlier_sigmas: float | None,
        acquires: bool,
        is_unscented: bool,
    ) -> None:
        """With `acquires`, a reading is used only as far as it can be linearised."""
        self.acquires = acquires
        self.is_unscented = is_unscented
        self._predicted: Gaussian | None = None
        self._innovations: dict[int, Innovation] = {}
        self._predictions: dict[tuple[Gaussian, float], Gaussian] = {}
        self.motion = motion
        self.origin = origin
        self.outlier_sigmas = outlier_sigmas
        self._identity = np.eye(len(origin))
        self._fixed_transition = lru_cache(maxsize=256)(lambda dt: self._transition(origin, dt))
        self._fixed_terms: dict[Sensor, tuple[Array, Array, Array]] = {}

    def predict(self, density: Gaussian, dt: float) -> Gaussian:
        """Many nodes end a step with the very same density, so the last few predictions are kept."""
        if dt == 0:
            return density
        predicted = self._predictions.get((density, dt))
        if predicted is None:
            if len(self._predictions) >= _KEPT_PREDICTIONS:
                self._predictions.clear()
            predicted = self._predictions[density, dt] = self._predict(density, dt)
        return predicted

    def _predict(self, density: Gaussian, dt: float) -> Gaussian:
        """Y' = (F Y⁻¹ Fᵀ + Q)⁻¹ = G (I + Y F⁻¹ Q G)⁻¹ Y Gᵀ with G = F⁻ᵀ, which allows a singular Q."""
        if self.is_unscented and not self.motion.linear:
            return self._predict_by_sigma_points(density, dt)
        G, noise, drift = (
            self._fixed_transition(dt) if self.motion.linear else self._transition(density.mean, dt)
        )
        n = len(G)
        block = density.block
        # As `product`, chosen once: this is where a single run spends its time.
        dot: Any = np.ndarray.dot if block.ndim == 2 else np.matmul
        block = dot(G, np.linalg.solve(self._identity + dot(block[..., :n], noise), block))
        Y = block[..., :n]
        if drift is not None:
            block[..., n:] += dot(Y, drift)
        Y[...] = symmetric(dot(Y, G.T))
        predicted = Gaussian(block, self.origin)
        angles = self.motion.angle_rows
        return turned_towards(predicted, self.origin, angles) if angles else predicted

    def update(
        self,
        predicted: Gaussian,
        observations: Iterable[tuple[Sensor, Readings]],
        held: Gaussian | None = None,
    ) -> Gaussian:
        """Y += Hᵀ R⁻¹ H and y += Hᵀ R⁻¹ z for each reading, all linearised at the predicted mean.

        They are added to `held`, if that has come of the prediction since.
        """
        return Gaussian(self._added((held or predicted).block.copy(), predicted, observations), self.origin)

    def likelihood(self, predicted: Gaussian, sensor: Sensor, readings: Readings) -> Array:
        """What `update` would add for these readings."""
        return self._added(np.zeros_like(predicted.block), predicted, [(sensor, readings)])

    def _added(
        self, block: Array, predicted: Gaussian, observations: Iterable[tuple[Sensor, Readings]]
    ) -> Array:
        Y = block[..., : len(self.origin)]
        y = vectors_of(block)
        for sensor, readings in observations:
            fixed = sensor.is_linear and self.outlier_sigmas is None
            for reading in readings:
                if fixed and reading.is_plain:
                    matrix, vector = self._linear(sensor, reading.values)
                elif in_every_run((innovation := self.innovation(sensor, reading, predicted)).is_vague):
                    continue
                else:
                    matrix, vector = self._linearised(innovation)
                Y += matrix
                y += vector
        return block

    def innovation(self, sensor: Sensor, reading: Reading, predicted: Gaussian) -> Innovation:
        """The update and whoever watches it ask for the same ones, so the last few are kept."""
        if predicted is not self._predicted:
            self._predicted = predicted
            self._innovations = {}
        innovation = self._innovations.get(id(reading))
        if innovation is None or innovation.sensor is not sensor:
            innovation = self._innovations[id(reading)] = Innovation(self.motion, sensor, reading, predicted)
            errors = innovation.linearisation_errors() if self.acquires else None
            if self.is_unscented and not (sensor.model.linear or innovation.is_vague):
                innovation.linearise_by_sigma_points()
            elif errors is not None and not in_every_run(innovation.is_vague):
                innovation.allow_for(errors)
        return innovation

    def _predict_by_sigma_points(self, density: Gaussian, dt: float) -> Gaussian:
        motion = self.motion
        wrap = partial(wrapped, rows=self.motion.angle_rows)
        mean, P, _ = unscented(
            lambda states: np.array([motion.move(x, dt) for x in states.T]).T, density, wrap
        )
        return Gaussian.from_moments(wrap(mean), P + motion.noise(dt), self.origin)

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

    def _linearised(self, innovation: Innovation) -> tuple[Array, Array]:
        B = innovation.B
        v = innovation.v
        inflation = (
            1.0
            if innovation.model.linear
            else larger(1.0, innovation.spread.trace(0, -2, -1) / _GREATEST_GAIN)
        )
        if self.outlier_sigmas is not None and in_any_run(innovation.is_beyond(self.outlier_sigmas)):
            inflation = larger(inflation, innovation.nis / self.outlier_sigmas**2)
        gain = B.swapaxes(-1, -2)
        if type(inflation) is np.ndarray:
            gain = gain / np.where(innovation.is_vague, np.inf, inflation)[:, None, None]
        elif inflation > 1:
            gain = gain / inflation
        vector = applied(gain, v + applied(B, (innovation.x.T - self.origin).T))
        return symmetric(product(gain, B)), vector.reshape(len(vector), -1)
