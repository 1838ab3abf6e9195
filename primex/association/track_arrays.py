"""Many tracks as arrays, and their labels."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from primex.association.existence import WITHDRAWN
from primex.association.neighbours import near
from primex.estimation.angles import wrapped
from primex.estimation.gaussian import Gaussian, symmetric
from primex.estimation.moments import propagated
from primex.estimation.motion import MotionModel
from primex.estimation.stacks import Array
from primex.fusion.sensor_table import SensorTable

_ALIKE = 5.0
"""Two tracks may be of one target within this squared Mahalanobis distance for each component."""
_UNRESOLVED = 2.0
"""Within this, one target that is read twice would look no different."""
SAME = 0.25
"""Within this they are of one target, or have taken the same mixture of readings for long."""


class Label(NamedTuple):
    """The reading that began a track. Of two labels, the older is the lesser."""

    step: int
    sensor: int
    reading: int

    def text(self, table: SensorTable) -> str:
        return f"{table.sensor(self.sensor).name}@{self.step}.{self.reading}"


class TrackArrays(NamedTuple):
    """The arrays are shared, and never changed. `existence` explains the terms."""

    labels: NDArray[np.int64]
    """(t, 3)."""
    means: Array
    covariances: Array
    scores: Array
    confirmed: NDArray[np.bool_]
    deadlines: Array
    """When each is overdue for a reading, in nanoseconds."""
    coasts: Array
    """In seconds. Both are infinite until the pace of one of the track's sensors is known."""
    insides: Array
    """The chance that each was in the region, and in some sensor's field, when it was last predicted."""
    visibilities: Array
    """(t, sensors), each as of the sensor's last scan."""

    @classmethod
    def begun(
        cls, labels: NDArray[np.int64], means: Array, covariances: Array, scores: Array, sensors: int
    ) -> "TrackArrays":
        """Tentative tracks, at which no sensor has looked yet."""
        count = len(scores)
        deadlines, coasts = np.full((2, count), np.inf)
        confirmed = np.zeros(count, bool)
        unseen = np.full((count, sensors), np.nan)
        return cls(labels, means, covariances, scores, confirmed, deadlines, coasts, np.zeros(count), unseen)

    @classmethod
    def empty(cls, n: int, sensors: int) -> "TrackArrays":
        return cls.begun(
            np.empty((0, 3), np.int64), np.empty((0, n)), np.empty((0, n, n)), np.empty(0), sensors
        )

    def densities(self, origin: Array) -> list[Gaussian]:
        Y = symmetric(np.linalg.inv(self.covariances).astype(np.float64, copy=False))
        blocks = np.concatenate([Y, Y @ (self.means - origin)[..., None]], axis=2)
        return [Gaussian(block, origin) for block in blocks]

    @property
    def size(self) -> int:
        return len(self.scores)

    @property
    def is_reported(self) -> NDArray[np.bool_]:
        return self.confirmed & (self.scores > WITHDRAWN)

    def label_list(self) -> list[Label]:
        return [*map(Label._make, self.labels.tolist())]

    def places(self, motion: MotionModel) -> tuple[Array, Array]:
        """The positions, and their spreads: the trace of each one's covariance."""
        at = motion.position
        return self.means[:, at], self.covariances[:, at, at].sum(axis=1)

    def only(self, which: Any) -> "TrackArrays":
        return TrackArrays._make([column[which] for column in self])

    def joined(self, other: "TrackArrays") -> "TrackArrays":
        return TrackArrays._make(map(np.concatenate, zip(self, other, strict=True)))

    def seen_by(self, sensors: int) -> "TrackArrays":
        """With a visibility for each of so many, since a node's table of sensors may have grown."""
        if not (more := sensors - self.visibilities.shape[1]):
            return self
        return self._replace(visibilities=np.hstack([self.visibilities, np.full((self.size, more), np.nan)]))

    def moved(self, motion: MotionModel, dt: float) -> "TrackArrays":
        if not (dt and self.size):
            return self
        means, covariances, _ = propagated(motion, self.means, self.covariances, dt)
        return self._replace(means=means, covariances=symmetric(covariances))


def alike(
    motion: MotionModel, one: TrackArrays, other: TrackArrays, within: float = _ALIKE
) -> list[tuple[int, int]]:
    """The pairs of tracks whose whole states agree, the closest first."""
    a, b = near(*one.places(motion), *other.places(motion), within * len(motion.names))
    gaps = wrapped((one.means[a] - other.means[b]).T, motion.angle_rows).T[..., None]
    distances = (gaps.mT @ np.linalg.solve(one.covariances[a] + other.covariances[b], gaps)).ravel()
    order = np.argsort(distances, kind="stable")
    order = order[distances[order] < within * len(motion.names)]
    return [*zip(a[order].tolist(), b[order].tolist(), strict=True)]


def unresolved(motion: MotionModel, likely: TrackArrays) -> list[int]:
    """The tracks that must wait to be confirmed, since each may be on the second readings of another."""
    if likely.confirmed.all():
        return []
    ranks = [*zip((~likely.confirmed).tolist(), likely.label_list(), strict=True)]
    return [
        b
        for a, b in alike(motion, likely, likely, _UNRESOLVED)
        if ranks[a] < ranks[b] and not likely.confirmed[b]
    ]


def chances_inside(margins: Array, spreads: Array) -> Array:
    """Close to the normal distribution's chance that each target is on the inner side of an edge."""
    return 0.5 + 0.5 * np.tanh(margins / np.sqrt(spreads))
