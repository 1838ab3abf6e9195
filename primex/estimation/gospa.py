"""How far a set of tracks is from a set of targets: GOSPA (Rahmathullah and others), p = 2 and alpha = 2."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from primex.estimation.stacks import Array

Pairs = list[tuple[int, int]]


class Gospa(NamedTuple):
    """The three parts are in square metres, and add up to the square of the distance."""

    localisation: float
    missed: float
    false: float
    pairs: Pairs
    """The place of each track that was assigned, and of its target."""

    @property
    def distance(self) -> float:
        return math.sqrt(self.localisation + self.missed + self.false)


def squared_distances(tracks: Array, targets: Array) -> Array:
    """From positions (tracks, axes) and (targets, axes)."""
    squares = np.zeros((len(tracks), len(targets)))
    for a, b in zip(tracks.T, targets.T, strict=True):
        squares += np.subtract.outer(a, b) ** 2
    return squares


def gospa(squares: Array, cutoff: float) -> Gospa:
    """`squares` are the `squared_distances`."""
    pairs = _assigned(squares, cutoff)
    penalty = cutoff**2 / 2
    tracks, targets = squares.shape
    localisation = sum(squares.item(pair) for pair in pairs)
    return Gospa(localisation, penalty * (targets - len(pairs)), penalty * (tracks - len(pairs)), pairs)


class Identities:
    """Counts how often a target's track is another than its last, as CLEAR MOT does."""

    def __init__(self, cutoff: float) -> None:
        self._cutoff = cutoff
        self._last: dict[str, str] = {}

    def switches(self, squares: Array, labels: Sequence[str], targets: Sequence[str]) -> int:
        """A target keeps its track while that is within the cutoff, so a close pass is no switch."""
        free = {label: k for k, label in enumerate(labels)}
        rest = []
        for column, target in enumerate(targets):
            label = self._last.get(target)
            if label in free and squares.item(free[label], column) < self._cutoff**2:
                del free[label]
            else:
                rest.append(column)
        rows = [*free.values()]
        count = 0
        if rows and rest:
            for row, column in _assigned(squares[np.ix_(rows, rest)], self._cutoff):
                label = labels[rows[row]]
                target = targets[rest[column]]
                count += self._last.get(target, label) != label
                self._last[target] = label
        return count


def _assigned(squares: Array, cutoff: float) -> Pairs:
    # SciPy takes long to load, and only runs with several targets come here.
    from scipy.optimize import linear_sum_assignment

    rows, columns = linear_sum_assignment(np.minimum(squares, cutoff**2))
    return [pair for pair in zip(rows.tolist(), columns.tolist(), strict=True) if squares[pair] < cutoff**2]
