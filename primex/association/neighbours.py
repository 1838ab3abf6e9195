"""Searches among places (k, 2 or 3) with a k-d tree, so that their time grows about as the places do."""

import itertools
from typing import Any

import numpy as np
from numpy.typing import NDArray

from primex.estimation.gospa import squared_distances
from primex.estimation.stacks import Array

Indices = NDArray[np.intp]

_FEW_PAIRS = 10_000
"""Up to here it is quicker to try every pair than to build a tree."""


def near(
    places: Array, spreads: Array, others: Array, other_spreads: Array, gate: float
) -> tuple[Indices, Indices]:
    """A coarse gate, which passes every pair within this squared Mahalanobis distance, in their order.

    A spread is the trace of a place's covariance.
    """
    if len(places) * len(others) <= _FEW_PAIRS:
        a, b = np.nonzero(squared_distances(places, others) < gate * (spreads[:, None] + other_spreads))
        return a, b
    radii = np.sqrt(gate * (spreads + other_spreads.max()))
    found = _tree(others).query_ball_point(places, radii, return_sorted=True)
    a = np.repeat(np.arange(len(places)), [*map(len, found)])
    b = np.fromiter(itertools.chain.from_iterable(found), np.intp, len(a))
    is_near = ((places[a] - others[b]) ** 2).sum(axis=1) < gate * (spreads[a] + other_spreads[b])
    return a[is_near], b[is_near]


def kth_distances(places: Array, others: Array, k: int) -> Array:
    """From each place to the k-th nearest of the others."""
    if len(places) * len(others) <= _FEW_PAIRS:
        return np.sqrt(np.partition(squared_distances(places, others), k - 1)[:, k - 1])
    distances: Array = _tree(others).query(places, [k])[0][:, 0]
    return distances


def load() -> None:
    """SciPy takes longer to load than a node may stay silent, so that is done before the first step."""
    _tree(np.zeros((1, 2)))


def _tree(places: Array) -> Any:
    from scipy.spatial import cKDTree

    return cKDTree(places, balanced_tree=False, compact_nodes=False)
