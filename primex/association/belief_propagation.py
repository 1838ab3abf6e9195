"""The marginals of JPDA by loopy belief propagation, in a time that grows with the gated pairs.

Williams and Lau, "Approximate Evaluation of Marginal Association Probabilities with Belief Propagation",
IEEE TAES 50, 2014. With w a pair's odds, tracks t and readings j exchange

    μ_tj = w_tj / (1 + Σ_j'≠j w_tj' ν_tj')        ν_tj = 1 / (1 + Σ_t'≠t μ_t'j)
"""

from typing import NamedTuple

import numpy as np

from primex.association.neighbours import Indices
from primex.estimation.stacks import Array

_ITERATIONS = 50
_SETTLED = 0.01
"""The relative change of a message at which it is taken to have converged."""
_LARGEST_ODDS = 1e12
"""A sum of such odds, less one of them, still has three digits."""


class Messages(NamedTuple):
    """One entry for each pair."""

    claims: Array
    """μ: the odds that the reading is this track's, if no other track wanted it."""
    freedoms: Array
    """ν: the chance that no other track takes the reading."""


def propagate(tracks: Indices, readings: Indices, odds: Array) -> Messages:
    odds = np.minimum(odds, _LARGEST_ODDS)
    freedoms = np.ones(len(odds))
    for _ in range(_ITERATIONS):
        claims = odds / _one_and_the_others(tracks, odds * freedoms)
        before = freedoms
        freedoms = 1 / _one_and_the_others(readings, claims)
        if np.abs(freedoms / before - 1).max(initial=0) < _SETTLED:
            break
    return Messages(claims, freedoms)


def _one_and_the_others(groups: Indices, values: Array) -> Array:
    sums: Array = 1 + (np.bincount(groups, values)[groups] - values)
    return sums
