"""The Earth as a sphere that touches a run's frame at its origin.

That is within half a percent of the ellipsoid's curvature, and a node needs no origin for it.
"""

import numpy as np

from primex.estimation.stacks import Array

EARTH_RADIUS = 6.371e6
ANY_ALTITUDE = 1e5
"""The sigma of z that marks a latitude and longitude without an altitude. It lies along their vertical."""


def up_at(place: Array) -> Array:
    """The unit vector of the vertical at places (..., 3)."""
    outwards = place + np.array([0.0, 0.0, EARTH_RADIUS])
    up: Array = outwards / np.linalg.norm(outwards, axis=-1, keepdims=True)
    return up


def altitudes(places: Array) -> Array:
    """Of places (..., 3), above the origin's."""
    heights: Array = np.linalg.norm(places + np.array([0.0, 0.0, EARTH_RADIUS]), axis=-1) - EARTH_RADIUS
    return heights


def along_the_vertical(covariance: Array, place: Array) -> Array:
    """The covariance of x, y and z, with z's share leaning as the vertical does at this place."""
    lean = np.eye(3)
    lean[:, 2] = up_at(place)
    leaning: Array = lean @ covariance @ lean.T
    return leaning


def dropped(offset: Array) -> Array:
    """An offset (3, ...) on a flat map, with the d² / 2R by which the ground falls away over its length."""
    curved = offset.copy()
    curved[2] -= (offset[0] ** 2 + offset[1] ** 2) / (2 * EARTH_RADIUS)
    return curved


def on_the_ground(means: Array, covariances: Array, position: list[int]) -> tuple[Array, Array]:
    """Estimates (k, n, runs), each moved along its vertical to the origin's altitude."""
    places = means[:, position].swapaxes(1, 2)
    ups = up_at(places)
    grounded = means.copy()
    grounded[:, position] -= (ups * altitudes(places)[..., None]).swapaxes(1, 2)
    J = np.tile(np.eye(means.shape[1]), (len(means), 1, 1))
    rows, columns = np.ix_(position, position)
    J[:, rows, columns] -= ups[:, 0, :, None] * ups[:, 0, None, :]
    J = J if covariances.ndim == 3 else J[:, None]
    return grounded, J @ covariances @ J.mT
