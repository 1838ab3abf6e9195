"""The readings of one sensor that are no target's first: false ones, and second ones of a target."""

import math
from typing import NamedTuple

import numpy as np

from primex.association.neighbours import kth_distances
from primex.estimation.field_of_view import ball
from primex.estimation.reading import NANOSECONDS
from primex.estimation.stacks import Array

_MEMORY = 40
_BURST = 6
"""In scans. The longer memory shows faint clutter, and the shorter one clutter that has just set in."""
_NEIGHBOURS = 6
"""Fewer give a noisy density, and a new target's first readings would pass for clutter."""
_CROWDED = 3e-4
"""The prior odds of a place where clutter crowds, for each factor e in its density. Chance explains less."""
_MOST_KEPT = 8192
_USUAL_EXTRAS = 0.02
_PRIOR_DETECTIONS = 10.0
"""The rate of second readings starts as if so many detections had shown the usual one."""
_RECENT_DETECTIONS = 500.0
"""About this many count towards it."""


class Clutter(NamedTuple):
    """What the sensor's recent scans have shown."""

    since: int
    """The time of the first of its scans."""
    places: Array
    times: Array
    """Of the readings that no reported track explained. Times are in nanoseconds."""
    detections: float = 0.0
    extras: float = 0.0
    """How many readings reported tracks have taken, and how many more those targets gave."""

    @classmethod
    def first(cls, time: int, dimensions: int) -> "Clutter":
        return cls(time, np.empty((0, dimensions)), np.empty(0))

    @property
    def second_rate(self) -> float:
        """The mean number of further readings that come with a detection."""
        return (self.extras + _USUAL_EXTRAS * _PRIOR_DETECTIONS) / (self.detections + _PRIOR_DETECTIONS)

    def densities(self, places: Array, time: int, interval: float, even: float) -> Array:
        """The false readings of a scan in a unit of area or volume. It is `even` at least."""
        since = self.times[0] if len(self.times) == _MOST_KEPT else self.since
        age = max((time - since) / NANOSECONDS / interval, 1.0)
        densities = np.full(len(places), even)
        for scans in {min(age, _MEMORY), min(age, _BURST)}:
            recent = self.places[self.times.searchsorted(time - (scans + 0.5) * interval * NANOSECONDS) :]
            if len(recent) >= _NEIGHBOURS:
                densities = np.maximum(densities, even * _crowding(places, recent, even * scans))
        return densities

    def after(self, places: Array, time: int, interval: float, detections: float, extras: float) -> "Clutter":
        """With a scan's unexplained readings, and its counts for the reported tracks."""
        kept = int(self.times.searchsorted(time - _MEMORY * interval * NANOSECONDS, "right"))
        fading = math.exp(-detections / _RECENT_DETECTIONS)
        return Clutter(
            self.since,
            np.concatenate([self.places[kept:], places])[-_MOST_KEPT:],
            np.concatenate([self.times[kept:], np.full(len(places), float(time))])[-_MOST_KEPT:],
            self.detections * fading + detections,
            self.extras * fading + extras,
        )


def _crowding(places: Array, strays: Array, even: float) -> Array:
    """How many times denser than `even` the strays are at each place.

    The estimate from the k nearest neighbours (Loftsgaarden and Quesenberry, Annals of Mathematical
    Statistics 36, 1965) counts by the chance that it is no mere accident of even clutter.
    """
    dimensions = places.shape[1]
    radii = kth_distances(places, strays, _NEIGHBOURS)
    # How many would lie within that radius. If clutter is even, this has a gamma distribution.
    expected = (even * ball(1.0, dimensions) * radii**dimensions).clip(1e-12, _NEIGHBOURS - 1)
    if_even = expected**_NEIGHBOURS * np.exp(-expected) / math.gamma(_NEIGHBOURS)
    excess = (_NEIGHBOURS - 1) / expected - 1
    factors: Array = 1 + excess * _CROWDED / (_CROWDED + if_even)
    return factors
