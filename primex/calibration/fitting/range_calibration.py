"""The range sensors' calibration, as constant unknowns: a shared bias, each one's own, and a shared scale.

They are changes to the calibration in the topology. The own biases are drawn towards 0 by as much as
their fitted spread allows, so a sensor that was seldom heard gets little more than the shared bias.
"""

from collections.abc import Sequence

import numpy as np

from primex.calibration.fitting.batch import Batch
from primex.estimation.sensor import Sensor
from primex.estimation.sensor_models import Range, RangeBearing, RangeBearingElevation
from primex.estimation.stacks import Array

SCALE = 0
SHARED = 1
OWN = slice(2, None)
_SCALE_SIGMA = 0.2
_KNOWN_SCALE = 0.02
_KNOWN_SIGMAS = 0.7
_ROUGH_SIGMAS = 3.0
_PLAINLY = 4.0


def is_calibrated(sensor: Sensor) -> bool:
    return isinstance(sensor.model, Range | RangeBearing | RangeBearingElevation) and 0 in sensor.used


class Calibration:
    def __init__(self, batch: Batch, sensors: Sequence[Sensor], is_redundant: bool) -> None:
        """Without more values than the position has coordinates, any calibration fits some track."""
        self._batch = batch
        heard = np.unique(batch.sensors[batch.columns == 0]).tolist()
        numbers = [k for k in heard if is_calibrated(sensors[k])]
        self.sensors = [sensors[k] for k in numbers]
        self._members = (batch.sensors[:, None] == numbers) * batch.first_weights[:, None]
        self.rows = np.isin(batch.sensors, numbers) & (batch.columns == 0)
        self._given = np.array([getattr(sensor.model, "bias", 0.0) for sensor in sensors])[batch.sensors]
        self.values = np.zeros(2 + len(numbers))
        self.covariance = np.zeros((len(self.values),) * 2)
        self.is_free = np.full(len(self.values), is_redundant and bool(numbers))
        self.is_free[OWN] &= len(numbers) > 1
        self.reach = float(np.median(np.abs(self._distances()[self.rows]))) + 1e-3 if numbers else 1.0
        """The usual range."""
        self._information = self.covariance
        self._target = self.values

    def design(self) -> Array:
        """How each whitened row's expected value changes with each unknown (rows, unknowns)."""
        shared = self._members.sum(axis=1)
        return np.column_stack([shared * self._distances(), shared, self._members])

    def solve(self, information: Array, slope: Array) -> Array:
        """Go to the likeliest values, given the slope at the present ones. Return the change."""
        self._information = information
        self._target = slope + information @ self.values
        own = self.is_free[OWN].sum()
        spread = 0.1 * self.reach
        for _ in range(30 if own else 1):
            self.covariance = self._covariance(self.is_free, spread)
            values = self.covariance @ self._target
            # Expectation-maximisation. Dividing by one less keeps the spread from collapsing to 0.
            squares = values[OWN] @ values[OWN] + self.covariance[OWN, OWN].trace()
            spread = min(np.sqrt(squares / max(own - 1, 1)), 0.1 * self.reach) or spread
        change = values - self.values
        self.values = values
        return change

    def keep_what_is_determined(self, precisions: Array) -> None:
        """Hold the scale at its given value, and then the biases too, unless the data pin them down.

        The correction to a usual reading must be known to within the noise, or to a few times that
        if it is plainly not 0. Beyond that, small faults of the model would decide it, so the biases stay
        only if they explain more than all the noise does.
        """
        if not self.is_free.any():
            return
        design = (self.design() * np.sqrt(precisions)[:, None])[self.rows]
        unscaled = self.is_free & (np.arange(len(self.values)) != SCALE)
        for free in (self.is_free, unscaled):
            covariance = self._covariance(free, self.reach)
            values = covariance @ self._target
            uncertainty = np.sqrt(np.median((design @ covariance * design).sum(axis=1)))
            limit = np.clip(np.median(np.abs(design @ values)) / _PLAINLY, _KNOWN_SIGMAS, _ROUGH_SIGMAS)
            if uncertainty <= limit and covariance[SCALE, SCALE] <= _KNOWN_SCALE**2:
                self.is_free = free
                return
        self.is_free = unscaled & (values @ self._target > len(design))

    @staticmethod
    def biases(values: Array, covariance: Array) -> tuple[Array, Array]:
        """Each sensor's whole change of bias, and its standard error."""
        variances = covariance[SHARED, SHARED] + 2 * covariance[SHARED, OWN] + covariance.diagonal()[OWN]
        return values[SHARED] + values[OWN], np.sqrt(np.maximum(variances, 0.0))

    def _covariance(self, free: Array, spread: float) -> Array:
        sigmas = np.array([_SCALE_SIGMA, self.reach, *[spread] * len(self.sensors)]) * free
        scales = np.outer(sigmas, sigmas)
        covariance: Array = np.linalg.inv(self._information * scales + np.eye(len(sigmas))) * scales
        return covariance

    def _distances(self) -> Array:
        distances: Array = self._batch.first_expected - self._given
        return distances
