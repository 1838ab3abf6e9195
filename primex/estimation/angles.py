"""Angles among the rows of a state or a reading, which are equal when they differ by whole turns."""

import math
from collections.abc import Sequence

import numpy as np

from primex.estimation.gaussian import Gaussian
from primex.estimation.stacks import Array


def wrapped(values: Array, rows: Sequence[int]) -> Array:
    """`values` (n, ...) with each of these rows brought into [−π, π)."""
    if rows:
        values = values.copy()
        for row in rows:
            values[row] = (values[row] + math.pi) % math.tau - math.pi
    return values


def whole_turns(state: Array, goal: Array, rows: Sequence[int]) -> Array:
    """What to add to a state to bring its angles within π of the goal's."""
    shift = np.zeros(len(state))
    shift[rows] = math.tau * np.round((goal - state)[rows] / math.tau)
    return shift


def turned_towards(density: Gaussian, mean: Array, rows: Sequence[int]) -> Gaussian:
    """The same density, with its angles moved by whole turns to lie within π of those of `mean`."""
    return shifted(density, whole_turns(density.mean, mean, rows))


def shifted(density: Gaussian, shift: Array) -> Gaussian:
    """The density, or likelihood, moved by `shift`: (n,), or (n, runs) for each run's own."""
    if not shift.any():
        return density
    block = density.block.copy()
    block[:, len(shift) :] += density.information.dot(shift).reshape(len(shift), -1)
    return Gaussian(block, density.origin)
