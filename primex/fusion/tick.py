"""The start of a step, as every node is told of it."""

from collections import deque
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from primex.estimation.reading import LONE, NANOSECONDS


class Tick(NamedTuple):
    """Times are in nanoseconds."""

    step: int
    time: int
    start: int
    """The time of step 0, when the prior holds."""
    earlier: Sequence[int] = ()
    """The times of up to a window of steps before this one. Only a node that missed some needs them."""
    names: Mapping[str, "Tick"] | None = None
    """Where targets have names: those with a row in this step, each with the tick of its own track."""

    @property
    def tracks(self) -> Mapping[str, "Tick"]:
        """The labels of the tracks that take this step, each with its own tick."""
        return {LONE: self} if self.names is None else self.names

    @property
    def elapsed(self) -> float:
        return (self.time - self.start) / NANOSECONDS


class StepCounter:
    """Numbers steps from 0, and keeps the times of the last `window` of them. With 0 it keeps all."""

    def __init__(self, window: int) -> None:
        self._earlier: deque[int] = deque(maxlen=window or None)
        self.last: Tick | None = None

    def tick(self, time: int) -> Tick:
        if self.last:
            self._earlier.append(self.last.time)
            self.last = Tick(self.last.step + 1, time, self.last.start, self._earlier)
        else:
            self.last = Tick(0, time, time, self._earlier)
        return self.last
