"""The region in which a sensor detects targets."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from primex.estimation.stacks import Array


class FieldOfView(NamedTuple):
    """A ball around the sensor's site. With a 2D target, it is cut by the plane z = 0."""

    site: Array
    reach: float

    def offsets(self, positions: Array) -> Array:
        """From the site to each of the positions (k, 2 or 3), always with a z."""
        offsets = np.zeros((len(positions), 3))
        offsets[:, : positions.shape[1]] = positions
        offsets[:, : len(self.site)] -= self.site
        return offsets

    def margins(self, positions: Array) -> Array:
        """How far each position is inside the edge, in metres. Outside it is negative."""
        offsets = self.offsets(positions)
        margins: Array = self.reach - np.sqrt((offsets * offsets).sum(axis=1))
        return margins

    def contains(self, positions: Array) -> NDArray[np.bool_]:
        return self.margins(positions) >= 0
