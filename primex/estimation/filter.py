"""Predict and update: the extended or unscented Kalman filter, in information form.

Bar-Shalom, Li and Kirubarajan, "Estimation with Applications to Tracking and Navigation", 2001, section 7.2.
"""

from collections.abc import Iterable
from functools import lru_cache, partial
from typing import Any, NamedTuple

import numpy as np

from primex.estimation.angles import turned_towards, wrapped
from primex.estimation.backwards import forgets
from primex.estimation.gaussian import Gaussian, information_of, symmetric, vectors_of
from primex.estimation.innovation import Innovation
from primex.estimation.motion import KINEMATIC, MotionModel
from primex.estimation.reading import Reading, Readings
from primex.estimation.sensor import Sensor
from primex.estimation.stacks import (
    Array,
    PerRun,
    applied,
    identity,
    in_any_run,
    in_every_run,
    larger,
    product,
    solution,
    trace,
)
from primex.estimation.unscented import unscented

# A linearised reading may shrink a variance by this factor at most. Next to a bearing sensor
# the Jacobian is unbounded, and more would leave a matrix that is singular to rounding.
_GREATEST_GAIN = 1e12
# A log with jittered times has few distinct intervals, or else so many that no cache would help.
_KEPT_TRANSITIONS = 256


class _Transition(NamedTuple):
    """x' − origin = F (x − origin) + c + w, where w has the covariance Q."""

    F: Array
    Q: Array
    c: Array

    def applied_to(self, density: Gaussian) -> Array:
        """The block of P' = F P Fᵀ + Q, for any F."""
        F, Q, c = self
        P = density.covariance
        n = len(F)
        Y = information_of(F @ P @ F.T + Q)
        offsets = F @ P @ density.block[..., n:] + c[:, None]
        return np.concatenate([Y, Y @ offsets], axis=-1)


class _InvertedTransition(NamedTuple):
    """The same transition for an F that can be inverted. It is quicker, and needs no covariance."""

    G: Array  # F⁻ᵀ
    noise: Array  # F⁻¹ Q F⁻ᵀ
    drift: Array | None  # F⁻¹ c

    def applied_to(self, density: Gaussian) -> Array:
        """The block of Y' = (F Y⁻¹ Fᵀ + Q)⁻¹ = G (I + Y F⁻¹ Q G)⁻¹ Y Gᵀ."""
        G, noise, drift = self
        n = len(G)
        before = density.block
        # As `product`, chosen once: this is where a single run spends its time.
        dot: Any = np.ndarray.dot if before.ndim == 2 else np.matmul
        block: Array = dot(G, solution(identity(n) + dot(before[..., :n], noise), before))
        Y = block[..., :n]
        if drift is not None:
            block[..., n:] += dot(Y, drift)
        Y[...] = symmetric(dot(Y, G.T))
        return block


class Filter:
    """The steps that every method shares. It holds only models, so nodes can share one."""

    def __init__(
        self,
        motion: MotionModel,
        origin: Array,
        outlier_sigmas: float | None,
        acquires: bool,
        is_unscented: bool,
    ) -> None:
        """With `acquires`, a reading is used only as far as it can be linearised."""
        self.motion = motion
        self.origin = origin
        self.outlier_sigmas = outlier_sigmas
        self.acquires = acquires
        self.is_unscented = is_unscented
        self._fixed_transition = lru_cache(_KEPT_TRANSITIONS)(partial(self._transition, origin))
        self._fixed_terms: dict[Sensor, tuple[Array, Array, Array]] = {}

    def predict(self, density: Gaussian, dt: float) -> Gaussian:
        """x' = f(x) and P' = F P Fᵀ + Q. Both F and Q may be singular."""
        if dt == 0:
            return density
        if self.is_unscented and not self.motion.linear:
            return self._predict_by_sigma_points(density, dt)
        transition = self._fixed_transition(dt) if self.motion.linear else self._transition(density.mean, dt)
        predicted = Gaussian(transition.applied_to(density), self.origin)
        angles = self.motion.angle_rows
        return turned_towards(predicted, self.origin, angles) if angles else predicted

    def update(self, predicted: Gaussian, observations: Iterable[tuple[Sensor, Readings]]) -> Gaussian:
        """The prediction after these sensors' readings, which are all linearised at its mean."""
        return updated(predicted, [MeasurementUpdate(self, predicted, *each) for each in observations])

    def innovation(self, sensor: Sensor, reading: Reading, predicted: Gaussian) -> Innovation:
        """A reading against a prediction, linearised as this filter does it."""
        innovation = Innovation(self.motion, sensor, reading, predicted)
        if innovation.model.linear:
            return innovation
        errors = innovation.linearisation_errors() if self.acquires else None
        if self.is_unscented and not innovation.is_vague:
            innovation.linearise_by_sigma_points()
        elif errors is not None and not in_every_run(innovation.is_vague):
            innovation.allow_for(errors)
        return innovation

    def linear_information(self, sensor: Sensor, z: Array) -> tuple[Array, Array]:
        """Hᵀ R⁻¹ H and Hᵀ R⁻¹ z for a linear sensor, which need no prediction."""
        if sensor not in self._fixed_terms:
            B = sensor.whitener @ sensor.model.jacobian(self.origin)
            at_origin = sensor.model.measure(self.origin)[:, None]
            self._fixed_terms[sensor] = symmetric(B.T @ B), B.T @ sensor.whitener, at_origin
        matrix, gain, at_origin = self._fixed_terms[sensor]
        return matrix, gain.dot(z - at_origin)

    def information(self, innovation: Innovation) -> tuple[Array, Array]:
        """Bᵀ B / s and Bᵀ (v + B x) / s, where the outlier rule widens the noise by s = NIS / gate²."""
        B = innovation.B
        inflation: PerRun = 1.0
        if not innovation.model.linear:
            inflation = larger(1.0, trace(innovation.spread) / _GREATEST_GAIN)
        if self.outlier_sigmas is not None and in_any_run(innovation.is_beyond(self.outlier_sigmas)):
            inflation = larger(inflation, innovation.nis / self.outlier_sigmas**2)
        gain = B.swapaxes(-1, -2)
        if type(inflation) is np.ndarray:
            gain = gain / np.where(innovation.is_vague, np.inf, inflation)[:, None, None]
        elif inflation > 1:
            gain = gain / inflation
        vector = applied(gain, innovation.v + applied(B, (innovation.x.T - self.origin).T))
        return symmetric(product(gain, B)), vector.reshape(len(vector), -1)

    def _predict_by_sigma_points(self, density: Gaussian, dt: float) -> Gaussian:
        motion = self.motion
        wrap = partial(wrapped, rows=motion.angle_rows)

        def move(states: Array) -> Array:
            return np.array([motion.move(x, dt) for x in states.T]).T

        mean, P, _ = unscented(move, density, wrap)
        P += motion.noise(dt)
        if not forgets(motion.jacobian(density.mean, dt)):
            return Gaussian.from_moments(wrap(mean), P, self.origin)
        Y = information_of(P)
        return Gaussian(np.column_stack([Y, Y @ (wrap(mean) - self.origin)]), self.origin)

    def _transition(self, state: Array, dt: float) -> _Transition | _InvertedTransition:
        Q = self.motion.noise(dt)
        if type(self.motion) in KINEMATIC:
            # Its inverse is known, and it leaves the origin, which is at rest, where it is.
            back = self.motion.jacobian(state, -dt)
            return _InvertedTransition(back.T.copy(), back.dot(Q).dot(back.T), None)
        F = self.motion.jacobian(state, dt)
        c = self.motion.move(state, dt) - self.origin - F @ (state - self.origin)
        if forgets(F):
            return _Transition(F, Q, c)
        back = np.linalg.inv(F).astype(np.float64)
        drift = (back @ c)[:, None] if c.any() else None
        return _InvertedTransition(back.T.copy(), back @ Q @ back.T, drift)


class MeasurementUpdate:
    """What one sensor's readings of a step add to a prediction. The checks on them share its innovations."""

    __slots__ = ("_filter", "_innovations", "_readings", "_sensor", "predicted")

    def __init__(self, filter: Filter, predicted: Gaussian, sensor: Sensor, readings: Readings) -> None:
        self._filter = filter
        self.predicted = predicted
        self._sensor = sensor
        self._readings = readings
        self._innovations: list[Innovation] | None = None

    @property
    def innovations(self) -> list[Innovation]:
        """One for each reading."""
        if self._innovations is None:
            innovation = self._filter.innovation
            self._innovations = [innovation(self._sensor, each, self.predicted) for each in self._readings]
        return self._innovations

    def likelihood(self) -> Array:
        """The block [Hᵀ R⁻¹ H | Hᵀ R⁻¹ z], summed over the readings."""
        block = np.zeros(self.predicted.block.shape)
        self.add_to(block)
        return block

    def add_to(self, block: Array) -> None:
        """Y += Hᵀ R⁻¹ H and y += Hᵀ R⁻¹ z for each reading that can be linearised."""
        filter = self._filter
        Y = block[..., : len(filter.origin)]
        y = vectors_of(block)
        is_linear = self._sensor.is_linear and filter.outlier_sigmas is None
        for k, reading in enumerate(self._readings):
            if is_linear and reading.is_plain:
                matrix, vector = filter.linear_information(self._sensor, reading.values)
            elif in_every_run(self.innovations[k].is_vague):
                continue
            else:
                matrix, vector = filter.information(self.innovations[k])
            Y += matrix
            y += vector


def updated(density: Gaussian, updates: Iterable[MeasurementUpdate]) -> Gaussian:
    """`density` is the updates' prediction, or what fusion has made of that since."""
    block = density.block.copy()
    for update in updates:
        update.add_to(block)
    return Gaussian(block, density.origin)
