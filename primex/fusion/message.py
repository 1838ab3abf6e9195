"""What a node is given, and what it says. Receivers may share a message, so none is ever changed."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from primex.estimation.gaussian import Gaussian
from primex.estimation.sensor import Readings

NANOSECONDS = 10**9


class Tick(NamedTuple):
    """The start of a step. Times are in nanoseconds."""

    step: int
    time: int
    start: int
    """The time of step 0, when the prior holds."""
    earlier: Sequence[int] = ()
    """The times of up to a window of steps before this one. Only a node that missed some needs them."""

    @property
    def elapsed(self) -> float:
        return (self.time - self.start) / NANOSECONDS


@dataclass(slots=True)
class Message:
    """A node's density, with the code that says what is in it."""

    sender: str
    code: int
    density: Gaussian


@dataclass(slots=True)
class Parcel:
    """What `primex-exact` sends: its code, and measurements that a neighbour may lack."""

    sender: str
    code: int
    readings: dict[int, Readings]
    """By their bit."""
    wants_base: bool
    """The sender has been away, and asks for the density from before the window."""
    base: Gaussian | None


Publication = Message | Parcel
