"""What errors that persist add to the covariance of an estimate.

A filter takes every error for white noise, so it counts a lasting one again and again. If each sensor had a
constant error, the position would be off by K times those, where K = (Hᵀ W H)⁻¹ Hᵀ W weighs the sensors as
the filter has done lately. So the covariance that is given out is P + K B Kᵀ, with B = diag(persistent σ²).
This is consider analysis (Tapley, Schutz and Born, "Statistical Orbit Determination", 2004, chapter 6).
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from primex.estimation.gaussian import square_root, symmetric
from primex.estimation.motion import MotionModel
from primex.estimation.reading import Reading, SensorReadings
from primex.estimation.residuals import linearise
from primex.estimation.sensor import Sensor
from primex.estimation.stacks import Array

_LEAST_SHARE = 0.01
"""Where the late readings gave less of the filter's information than this, it rests on earlier ones."""


class PersistentErrors:
    def __init__(self, sensors: Sequence[Sensor], motion: MotionModel) -> None:
        self._sensors = [*sensors]
        self.size = len(sensors)
        self._named = {sensor.name: sensor for sensor in reversed(sensors)}
        """If a sensor has changed, a node has both descriptions, and its own file's comes first."""
        self._position = motion.position
        self.exist = any(sensor.persistent_sigmas.any() for sensor in sensors)
        self._latest: dict[Sensor, Reading] = {}
        """A sensor's pose and noise are those of its latest reading, or else those of the topology."""
        for sensor in sensors:
            plain = Reading(np.zeros((len(sensor.columns), 1)))
            if self.exist and not sensor.objection(plain):
                self._latest[sensor] = plain

    def note(self, readings: SensorReadings) -> None:
        self._latest |= {self._named[name]: own[-1] for name, own in readings.items() if own}

    def widened(self, means: Array, covariances: Array, counts: NDArray[Any]) -> Array:
        """For estimates (k, n). `counts` (k, sensors) are the late readings in each. With none, all count."""
        at = self._position
        counts = np.where(counts.any(axis=1, keepdims=True), counts, 1)
        information = np.zeros((len(means), len(at), len(at)))
        pulls = np.zeros_like(information)
        for sensor, count in zip(self._sensors, counts.T, strict=True):
            held = count.nonzero()[0]
            if len(held) and (reading := self._latest.get(sensor)):
                model = sensor.model_for(reading)
                W = sensor.whitener_for(reading)
                own = means[held]
                B = W @ linearise(model, reading.values, own.T).H[..., at]
                weight = (count[held] * sensor.field_of_view(model).contains(own[:, at]))[:, None, None]
                pull = weight * (B.mT @ (W * sensor.persistent_sigmas))
                information[held] += weight * (B.mT @ B)
                pulls[held] += pull @ pull.mT
        rows, columns = np.ix_(at, at)
        inverse = _inverse(information, covariances[:, rows, columns])
        widened = covariances.copy()
        widened[:, rows, columns] += symmetric(inverse @ pulls @ inverse)
        return widened


def _inverse(information: Array, covariances: Array) -> Array:
    """Also where the late readings leave a direction open, as a single range does."""
    root = square_root(covariances)
    shares, directions = np.linalg.eigh(root @ information @ root)
    shares = np.maximum(shares, _LEAST_SHARE * shares[:, -1:])
    axes = root @ directions
    inverse: Array = (axes / np.where(shares > 0, shares, np.inf)[:, None, :]) @ axes.mT
    return inverse
