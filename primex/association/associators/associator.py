"""The interface of an associator, which says which reading of a scan is whose."""

from abc import ABC, abstractmethod
from typing import Any, ClassVar, NamedTuple

import numpy as np
from numpy.typing import NDArray

from primex.estimation.stacks import Array
from primex.registry import Registered


class Pairs(NamedTuple):
    """Each pair of a track and a reading within its gate. The arrays have one entry for each pair."""

    tracks: NDArray[np.intp]
    readings: NDArray[np.intp]
    odds: Array
    """For the pair, against the track's being missed and the reading's being clutter or a new target."""


class Associator(Registered, ABC):
    """For a new `targets.association`, write `probabilities` and `register` the class."""

    role = "associator"
    registry: ClassVar[dict[str, type[Any]]] = {}

    @abstractmethod
    def probabilities(self, pairs: Pairs) -> Array:
        """The chance of each pair. Those of one track, or of one reading, add up to 1 at most."""
