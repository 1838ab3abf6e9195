"""The field in which a sensor detects targets, and the region in which there are any."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from primex.estimation.stacks import Array


class FieldOfView(NamedTuple):
    """A sector of a ball around the sensor's site. With a 2D target, it is cut by the plane z = 0."""

    site: tuple[float, ...]
    """(x, y, z)."""
    reach: float
    heading: float = 0.0
    width: float = math.tau

    @property
    def is_bounded(self) -> bool:
        return self.reach < math.inf or self.width < math.tau

    def offsets(self, positions: Array) -> Array:
        """From the site to each of the positions (k, 2 or 3), always with a z."""
        return _in_space(positions) - self.site

    def margins(self, positions: Array) -> Array:
        """How far each position is inside the edge, in metres. Outside it is negative."""
        return _margins(self.offsets(positions), self.reach, self.heading, self.width)

    def contains(self, positions: Array) -> NDArray[np.bool_]:
        return self.margins(positions) >= 0

    def volume(self, dimensions: int) -> float:
        """In 2D, its area."""
        return ball(self.reach, dimensions) * self.width / math.tau


def ball(radius: float, dimensions: int) -> float:
    """Its area in 2D, and its volume in 3D."""
    return math.pi * radius**dimensions * (1 if dimensions == 2 else 4 / 3)


def margins_in_any(fields: Sequence[FieldOfView], positions: Array) -> Array:
    """For each position, its margin in the field that holds it best."""
    sites, reaches, headings, widths = map(np.array, zip(*fields, strict=True))
    offsets = _in_space(positions)[:, None] - sites
    best: Array = _margins(offsets, reaches, headings, widths).max(axis=1)
    return best


class Region(NamedTuple):
    """A polygon in x and y, at any height."""

    corners: Array
    """(c, 2), in order."""

    @property
    def area(self) -> float:
        x, y = (self.corners - self.corners[0]).T
        return abs(float(x @ np.roll(y, -1) - y @ np.roll(x, -1))) / 2

    def margins(self, positions: Array) -> Array:
        """How far each position is inside the edge, in metres. Outside it is negative."""
        edges = np.roll(self.corners, -1, axis=0) - self.corners
        offsets = positions[:, None, :2] - self.corners
        along = (offsets * edges).sum(axis=2) / (edges * edges).sum(axis=1)
        gaps = offsets - along.clip(0, 1)[..., None] * edges
        distances = np.sqrt((gaps * gaps).sum(axis=2).min(axis=1))
        # From inside, a ray towards +x crosses an odd number of edges.
        is_above = positions[:, None, 1] < self.corners[:, 1]
        is_level = is_above != np.roll(is_above, -1, axis=1)
        is_ahead = (_cross(edges, offsets) > 0) == (edges[:, 1] > 0)
        margins: Array = np.where((is_level & is_ahead).sum(axis=1) % 2, distances, -distances)
        return margins

    def crosses_itself(self) -> bool:
        starts = self.corners
        ends = np.roll(starts, -1, axis=0)
        edges = (ends - starts)[:, None]
        parts = _cross(edges, starts - starts[:, None]) * _cross(edges, ends - starts[:, None]) < 0
        return bool((parts & parts.T).any())


def _cross(a: Array, b: Array) -> Array:
    product: Array = a[..., 0] * b[..., 1] - a[..., 1] * b[..., 0]
    return product


def _in_space(positions: Array) -> Array:
    places = np.zeros((len(positions), 3))
    places[:, : positions.shape[1]] = positions
    return places


def _margins(offsets: Array, reach: float | Array, heading: float | Array, width: float | Array) -> Array:
    margins: Array = reach - np.sqrt((offsets * offsets).sum(axis=-1))
    is_sector = np.less(width, math.tau)
    if not is_sector.any():
        return margins
    x = offsets[..., 0]
    y = offsets[..., 1]
    aside = np.abs((np.arctan2(y, x) - heading + math.pi) % math.tau - math.pi)
    to_side = np.hypot(x, y) * np.sin((width / 2 - aside).clip(-math.pi / 2, math.pi / 2))
    return np.where(is_sector, np.minimum(margins, to_side), margins)
