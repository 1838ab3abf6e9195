"""How long a sensor's scan takes, found from its readings.

Most sensors stamp a whole scan with one time, and then it is the time between stamps. A turning radar, or a
logger that stamps each row, gives a reading a time of its own. A scan then takes the time after which a
reading first comes again at the same place. Each such lag is a hypothesis, with a fading CUSUM of its log
likelihood ratio against chance (Page, "Continuous Inspection Schemes", Biometrika 41, 1954).
"""

import math
from typing import NamedTuple

import numpy as np

from primex.association.neighbours import kth_distances
from primex.estimation.field_of_view import ball
from primex.estimation.reading import NANOSECONDS
from primex.estimation.stacks import Array

_SHORTEST = 1e-3
_WIDTH = 0.08
_LAGS = _SHORTEST * np.exp(_WIDTH * np.arange(160))
"""From a millisecond to five minutes, 8 % apart."""
_KEPT = 2048
"""Readings. They must span more than a scan."""
_RETURNS = 0.5
"""The share of readings that are taken to be of a target that was read a scan before."""
_STRONGEST = 3.5
"""The most that one reading adds to the evidence, since two targets may well be close to each other."""
_FOUND = 12.0
"""The evidence that a lag needs. It takes four returns."""
_NEAREST = 10
"""Two readings in so many, the nearest, show how dense readings are by chance at a place."""
_FADING = 0.98
"""Of the evidence with each reading, so that a change of pace is followed."""


class Cadence(NamedTuple):
    places: Array
    times: Array
    """Of the latest readings. Times are in nanoseconds."""
    evidence: Array
    """For each of the lags."""
    revisit: float | None = None
    """The seconds after which readings come again at one place, once that is known."""

    @classmethod
    def first(cls, dimensions: int) -> "Cadence":
        return cls(np.empty((0, dimensions)), np.empty(0), np.zeros(len(_LAGS)))

    def probed(self, place: Array, spread: float, time: int, speed: float, volume: float) -> "Cadence":
        """After setting one reading against the earlier ones. `volume` is that of the sensor's field."""
        if not len(self.times):
            return self
        lags = (time - self.times) / NANOSECONDS
        chance = 1 / volume
        if nearest := len(lags) // _NEAREST:  # Readings may crowd in a part of the field.
            (radius,) = kth_distances(place[None], self.places, 2 * nearest)
            chance = max(chance, 2 / _NEAREST / ball(radius + spread**0.5, len(place)))
        densities = _densities(place - self.places, spread, lags, speed) / chance
        # A lag must do better than chance and all shorter ones. Its neighbour shares readings with it.
        shorter = np.concatenate([[0.0, 0.0], densities.cumsum()[:-2]])
        gains = np.log(1 - _RETURNS + _RETURNS * densities / (1 + shorter))
        evidence = np.maximum(_FADING * self.evidence + np.minimum(gains, _STRONGEST), 0.0)
        best = int(evidence.argmax())
        if evidence[best] < _FOUND or gains[best] < 0:
            return self._replace(evidence=evidence)
        around = slice(max(best - 1, 0), best + 2)
        revisit = float(evidence[around] @ _LAGS[around] / evidence[around].sum())
        return self._replace(evidence=evidence, revisit=revisit)

    def after(self, places: Array, times: Array) -> "Cadence":
        places = np.concatenate([self.places, places])[-_KEPT:]
        return Cadence(places, np.concatenate([self.times, times])[-_KEPT:], self.evidence, self.revisit)


def _densities(offsets: Array, spread: float, lags: Array, speed: float) -> Array:
    """For each lag, the mean density of the reading about the earlier ones of that lag."""
    dimensions = offsets.shape[1]
    variances = 2 * spread / dimensions + (speed * lags) ** 2
    squares = (offsets * offsets).sum(axis=1)
    densities = np.exp(-squares / variances / 2) / (math.tau * variances) ** (dimensions / 2)
    # Each counts for the two lags on either side of its own.
    below = np.log(np.maximum(lags, _SHORTEST) / _SHORTEST) / _WIDTH
    bins = np.concatenate([below, below + 1]).astype(int)
    sums = np.bincount(bins, np.concatenate([densities, densities]), len(_LAGS))
    means: Array = sums / np.maximum(np.bincount(bins, minlength=len(_LAGS)), 1)
    return means[: len(_LAGS)]
