"""Sensors on one line, or in one plane, read the same distance to a target and to its mirror image."""

from typing import NamedTuple

import numpy as np

from primex.estimation.stacks import Array


class Mirror(NamedTuple):
    """The line (in 2D) or the plane (in 3D) that lies nearest to some sites."""

    centre: Array
    normal: Array
    along: Array
    """Unit vectors within it, one in each row."""

    @classmethod
    def through(cls, sites: Array) -> "Mirror":
        centre = sites.mean(axis=0)
        axes = np.linalg.eigh((sites - centre).T @ (sites - centre))[1].T
        return cls(centre, axes[0] * np.sign(axes[0, np.abs(axes[0]).argmax()]), axes[1:])

    def reflected(self, places: Array) -> Array:
        """The images of places (k, d)."""
        images: Array = places - 2 * np.outer((places - self.centre) @ self.normal, self.normal)
        return images


def tie_direction(dimensions: int) -> Array:
    """Of two places that fit alike and are equally near the guess, the one further this way is chosen."""
    return np.array([0.3, 0.6, 1])[-dimensions:]
