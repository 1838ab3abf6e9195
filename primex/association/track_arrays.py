"""Many tracks as arrays, their labels, and the levels of their score."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from primex.estimation.angles import wrapped
from primex.estimation.gaussian import Gaussian, moments, symmetric
from primex.estimation.moments import propagated
from primex.estimation.motion import MotionModel
from primex.estimation.stacks import Array

Indices = NDArray[np.intp]

# A score is the log odds that a track follows a real target.
CONFIRMED = 2.0
"""From here up a track is reported."""
SUREST = 7.5
"""No track enters a step with more, since its target may just have gone."""
DELETED = -10.0
_ALIKE = 5.0
"""Two tracks may be of one target within this squared Mahalanobis distance for each component."""


class Label(NamedTuple):
    """The reading that began a track. Of two labels, the older is the lesser."""

    step: int
    sensor: int
    reading: int

    def text(self, sensors: Sequence[str]) -> str:
        return f"{sensors[self.sensor]}@{self.step}.{self.reading}"


class TrackArrays(NamedTuple):
    """The arrays are shared, and never changed."""

    labels: NDArray[np.int64]
    """(t, 3)."""
    means: Array
    covariances: Array
    scores: Array
    deadlines: Array
    """When each ends unless it gets another reading, in nanoseconds."""

    @classmethod
    def empty(cls, n: int) -> "TrackArrays":
        return cls(np.empty((0, 3), np.int64), np.empty((0, n)), np.empty((0, n, n)), *np.empty((2, 0)))

    @classmethod
    def of(
        cls, labels: Sequence[Label], densities: Sequence[Gaussian], scores: Sequence[float]
    ) -> "TrackArrays":
        """Of one track or more, with no deadlines."""
        means, covariances = moments(np.array([each.block for each in densities]), densities[0].origin)
        return cls(
            np.array(labels), means[..., 0], covariances, np.array(scores), np.full(len(labels), np.inf)
        )

    def densities(self, origin: Array) -> list[Gaussian]:
        Y = symmetric(np.linalg.inv(self.covariances).astype(np.float64, copy=False))
        blocks = np.concatenate([Y, Y @ (self.means - origin)[..., None]], axis=2)
        return [Gaussian(block, origin) for block in blocks]

    @property
    def size(self) -> int:
        return len(self.scores)

    def label_list(self) -> list[Label]:
        return [*map(Label._make, self.labels.tolist())]

    def only(self, which: Any) -> "TrackArrays":
        return TrackArrays._make(column[which] for column in self)

    def joined(self, other: "TrackArrays") -> "TrackArrays":
        return TrackArrays._make(map(np.concatenate, zip(self, other, strict=True)))

    def predicted(self, motion: MotionModel, dt: float) -> "TrackArrays":
        if not (dt and self.size):
            return self
        means, covariances, _ = propagated(motion, self.means, self.covariances, dt)
        covariances = symmetric(covariances)
        return TrackArrays(self.labels, means, covariances, np.minimum(self.scores, SUREST), self.deadlines)

    def surviving(self, time: int) -> "TrackArrays":
        return self.only((self.scores > DELETED) & (self.deadlines >= time))


def extended(deadline: float, other: float) -> float:
    """The later of two deadlines. An infinite one is unknown, and gives way."""
    return min(deadline, other) if math.inf in (deadline, other) else max(deadline, other)


def alike(motion: MotionModel, one: TrackArrays, other: TrackArrays) -> list[tuple[int, int]]:
    """The pairs of tracks whose whole states agree, the closest first."""
    a, b = near(motion, one, other.means, spreads_of(motion, other), _ALIKE * len(motion.names))
    gaps = wrapped((one.means[a] - other.means[b]).T, motion.angle_rows).T[..., None]
    distances = (gaps.mT @ np.linalg.solve(one.covariances[a] + other.covariances[b], gaps)).ravel()
    order = np.argsort(distances, kind="stable")
    order = order[distances[order] < _ALIKE * len(motion.names)]
    return [*zip(a[order].tolist(), b[order].tolist(), strict=True)]


def near(
    motion: MotionModel, tracks: TrackArrays, states: Array, spreads: Array, gate: float
) -> tuple[Indices, Indices]:
    """A coarse gate on the position, which passes every pair within this squared Mahalanobis distance."""
    squares = sum((tracks.means[:, axis, None] - states[:, axis]) ** 2 for axis in motion.position)
    a, b = np.nonzero(squares < gate * (spreads_of(motion, tracks)[:, None] + spreads))
    return a, b


def spreads_of(motion: MotionModel, tracks: TrackArrays) -> Array:
    """The trace of each position's covariance."""
    spreads: Array = tracks.covariances[:, motion.position, motion.position].sum(axis=1)
    return spreads
