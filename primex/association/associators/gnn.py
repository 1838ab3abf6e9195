"""`gnn`: global nearest neighbour, which takes the single most likely assignment for certain.

It maximises Σ log odds over pairs that share no track and no reading (Blackman and Popoli, "Design and
Analysis of Modern Tracking Systems", 1999, chapter 6).
"""

import numpy as np
from numpy.typing import NDArray

from primex.association.associators.associator import Associator, Pairs
from primex.estimation.stacks import Array
from primex.registry import register


@register("gnn")
class GlobalNearestNeighbour(Associator):
    def __init__(self) -> None:
        # SciPy takes longer to load than a node may stay silent, so that is done before the first step.
        from scipy.optimize import linear_sum_assignment

        self._solve = linear_sum_assignment

    def probabilities(self, pairs: Pairs) -> Array:
        probabilities = np.zeros(len(pairs.odds))
        probabilities[self._assigned(pairs)] = 1.0
        return probabilities

    def _assigned(self, pairs: Pairs) -> NDArray[np.intp]:
        likely = np.flatnonzero(pairs.odds > 1)
        tracks = pairs.tracks[likely]
        readings = pairs.readings[likely]
        if len({*tracks.tolist()}) == len({*readings.tolist()}) == len(likely):
            return likely
        rows = np.unique(tracks, return_inverse=True)[1]
        columns = np.unique(readings, return_inverse=True)[1]
        places = np.full((rows.max() + 1, columns.max() + 1), -1)
        places[rows, columns] = likely
        log_odds = np.zeros(places.shape)
        log_odds[rows, columns] = np.log(pairs.odds[likely])
        chosen: NDArray[np.intp] = places[self._solve(log_odds, maximize=True)]
        return chosen[chosen >= 0]
