"""Simulated errors that are not white: those that persist, bursts, rounding and held values."""

import math

import numpy as np

from primex.estimation.reading import NANOSECONDS
from primex.estimation.sensor import Sensor
from primex.estimation.stacks import Array

_SPELL = 10
"""The mean length of a burst or a hold, in readings."""
_BURST_SIGMAS = (3.0, 15.0)
"""A burst is too long by something between these, as a UWB range is by 0.3 to 1.5 m behind a wall."""


class SensorErrors:
    """Those of one sensor on one target. It has random numbers of its own, so it changes no other draw."""

    def __init__(self, sensor: Sensor, *seed: int) -> None:
        self._sensor = sensor
        self._generator = np.random.default_rng(seed)
        self._time = -math.inf
        self._persistent = np.zeros(len(sensor.columns))
        self._burst = 0.0
        self._is_holding = False
        self._last: Array | None = None

    def applied(self, values: Array, time: int) -> Array | None:
        """What the sensor gives for values (m, 1) with white noise. None for a repeat that is skipped."""
        sensor = self._sensor
        values = values + self._persistent_at(time / NANOSECONDS)[:, None]
        values[0] += self._next_burst()
        for row, step in enumerate(sensor.simulated.resolution):
            if step:
                values[row] = np.round(values[row] / step) * step
        values = sensor.model.wrapped(values)
        self._is_holding = self._goes_on(self._is_holding, sensor.simulated.holds)
        if self._last is not None and (self._is_holding or np.array_equal(values, self._last)):
            return None if sensor.skips_repeats else self._last
        self._last = values
        return values

    def _persistent_at(self, seconds: float) -> Array:
        """A Gauss–Markov process: b' = k b + √(1 − k²) σ w, with k = exp(−dt / persistence)."""
        kept = math.exp(-abs(seconds - self._time) / self._sensor.simulated.persistence)
        fresh = self._sensor.persistent_sigmas * self._generator.standard_normal(len(self._persistent))
        self._persistent = kept * self._persistent + math.sqrt(1 - kept**2) * fresh
        self._time = seconds
        return self._persistent

    def _next_burst(self) -> float:
        if not self._goes_on(bool(self._burst), self._sensor.simulated.bursts):
            self._burst = 0.0
        elif not self._burst:
            self._burst = self._generator.uniform(*_BURST_SIGMAS) * self._sensor.sigmas[0]
        return self._burst

    def _goes_on(self, is_on: bool, share: float) -> bool:
        """The next state of a Markov chain that is on for this share of the readings."""
        chance = 1 - 1 / _SPELL if is_on else share / (1 - share) / _SPELL
        return bool(self._generator.random() < chance)
