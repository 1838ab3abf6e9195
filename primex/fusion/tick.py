"""The start of a step, as every node is told of it."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

from primex.estimation.reading import NANOSECONDS


class Tick(NamedTuple):
    """Times are in nanoseconds."""

    step: int
    time: int
    start: int
    """The time of step 0, when the prior holds."""
    earlier: Sequence[int] = ()
    """The times of up to a window of steps before this one. Only a node that missed some needs them."""
    targets: Mapping[str, "Tick"] = {}
    """The names that have a row in this step, each with the tick of its own track."""

    @property
    def elapsed(self) -> float:
        return (self.time - self.start) / NANOSECONDS
