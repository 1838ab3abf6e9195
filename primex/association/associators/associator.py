"""The interface of an associator, which says with which readings of a scan each track is updated."""

from abc import ABC, abstractmethod
from typing import Any, ClassVar, NamedTuple

from primex.association.neighbours import Indices
from primex.estimation.stacks import Array
from primex.registry import Registered


class Pairs(NamedTuple):
    """Each pair of a track and a reading within its gate. The arrays have one entry for each pair."""

    tracks: Indices
    readings: Indices
    odds: Array
    """For the pair, against the track's being missed and the reading's beginning a track of its own."""
    marginals: Array
    """The pair's chance over all assignments, if the track's target exists. Scores always follow these."""


class Associator(Registered, ABC):
    """For a new `targets.association`, write `probabilities` and `register` the class."""

    role = "associator"
    registry: ClassVar[dict[str, type[Any]]] = {}

    @abstractmethod
    def probabilities(self, pairs: Pairs) -> Array:
        """The weight of each pair in its track's update. Those of one track add up to 1 at most."""
