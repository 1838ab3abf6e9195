"""How far a set of tracks is from a set of targets: GOSPA (Rahmathullah and others), p = 2 and alpha = 2."""

import math
from collections import Counter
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
    """How well the labels keep to the targets. A track may be a target's while it is within the cutoff."""

    def __init__(self, cutoff: float) -> None:
        self._cutoff = cutoff
        self._last: dict[str, str] = {}
        self._near = Counter[tuple[str, str]]()
        """For each label and target, the steps in which they were within the cutoff."""
        self._places = 0
        """Those of all tracks and all targets, over all steps."""

    def record(self, squares: Array, labels: Sequence[str], targets: Sequence[str]) -> int:
        """Take a step's `squared_distances`, and return its identity switches."""
        rows, columns = np.nonzero(squares < self._cutoff**2)
        self._near.update(
            (labels[a], targets[b]) for a, b in zip(rows.tolist(), columns.tolist(), strict=True)
        )
        self._places += len(labels) + len(targets)
        return self._switches(squares, labels, targets)

    def idf1(self) -> float:
        """The F1 score of the best single pairing of labels with targets (Ristani and others, ECCV 2016)."""
        if not self._near:
            return 0.0 if self._places else 1.0
        from scipy.sparse import csr_matrix
        from scipy.sparse.csgraph import min_weight_full_bipartite_matching

        rows, columns = (np.unique(names, return_inverse=True)[1] for names in zip(*self._near, strict=True))
        steps = np.array([*self._near.values()])
        # Each label also has a column of its own, so that it may stay without a target.
        alone = np.arange(rows.max() + 1)
        entries = np.append(rows, alone), np.append(columns, columns.max() + 1 + alone)
        gains = csr_matrix((np.append(steps + 1, np.ones(len(alone))), entries))
        matched = gains[min_weight_full_bipartite_matching(gains, maximize=True)].sum() - len(alone)
        return 2 * float(matched) / self._places

    def _switches(self, squares: Array, labels: Sequence[str], targets: Sequence[str]) -> int:
        """As in CLEAR MOT, a target keeps its track while it may, so a close pass is no switch."""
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
