"""How far estimates are from the truth, and whether their covariances admit it."""

from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from primex.estimation.angles import wrapped
from primex.estimation.stacks import Array, inverse, inverses

CHI_SQUARE_95 = {2: 5.991464547107979, 3: 7.814727903251179}
"""By the degrees of freedom."""


class TrueState(NamedTuple):
    components: list[int]
    """The parts of the state that are known, x and y among them."""
    values: Array
    """Of shape (components, runs)."""
    is_on_ground: bool = False
    """Whether it is the ground under a 3D target, as a latitude and longitude without an altitude are."""

    def place(self, position: list[int]) -> list[float]:
        """The first run's, on those of these axes that are known."""
        return [
            self.values.item(self.components.index(axis), 0) for axis in position if axis in self.components
        ]


class Errors:
    """Of the estimates of some nodes, (nodes, n, runs), on the components that the truth has."""

    def __init__(
        self, means: Array, truth: TrueState, position: Sequence[int], angles: Sequence[int] = ()
    ) -> None:
        """`position` and `angles` are components of the state."""
        self._parts = parts = _parts_of(tuple(truth.components), tuple(position), tuple(angles))
        errors = means[:, parts.known] - truth.values
        self._all = wrapped(errors.swapaxes(0, 1), parts.angles).swapaxes(0, 1) if parts.angles else errors
        self._of_position = errors if parts.places is None else errors[:, parts.places]

    def rmse(self) -> Array:
        """For each run, the root of the mean over nodes of the squared error of position."""
        errors = self._of_position
        rmse: Array = np.sqrt(np.add.reduce(errors * errors, (0, 1)) / len(errors))
        return rmse

    def consistency(self, covariances: Array) -> tuple[Array, Array]:
        """The NEES and the squared Mahalanobis distances of position, which are the same without a velocity.

        The first is, for each run, the mean over nodes of eᵀ P⁻¹ e, per degree of freedom. The second are
        (nodes, runs).
        """
        parts = self._parts
        terms = _mahalanobis_terms(self._all, covariances, parts.known)
        nees = np.add.reduce(terms, (0, 1)) / (len(terms) * len(parts.known))
        if parts.places is not None:
            terms = _mahalanobis_terms(self._of_position, covariances, parts.known[parts.places])
        return nees, np.add.reduce(terms, 1)

    def covered(self, distances: Array) -> int:
        """How many of these are within the 95 % region."""
        return int(np.count_nonzero(distances <= CHI_SQUARE_95[self._of_position.shape[1]]))


class _Parts(NamedTuple):
    known: NDArray[np.intp]
    places: NDArray[np.intp] | None
    """Where the axes of position are among the `known`. None if those are all."""
    angles: list[int]


@lru_cache(maxsize=16)
def _parts_of(known: tuple[int, ...], position: tuple[int, ...], turning: tuple[int, ...]) -> _Parts:
    places = [known.index(axis) for axis in position if axis in known]
    angles = [k for k, component in enumerate(known) if component in turning]
    return _Parts(np.array(known), None if places == [*range(len(known))] else np.array(places), angles)


def _mahalanobis_terms(errors: Array, covariances: Array, components: NDArray[np.intp]) -> Array:
    """e ∘ P⁻¹ e, whose sum over the components is eᵀ P⁻¹ e."""
    P = covariances.take(components, -2).take(components, -1)
    weighted = inverse(P) @ errors if P.ndim == 3 else np.einsum("krab,kbr->kar", inverses(P), errors)
    terms: Array = errors * weighted
    return terms
