"""The clocks by which a node takes its steps. They read nanoseconds."""

import time
from typing import Protocol

from primex.bus.free import Start


class Clock(Protocol):
    start: int | None
    """The time of step 0, where all nodes share one."""
    pace: float

    def now(self) -> int: ...

    def jump(self) -> int:
        """How far the clock has been set forward since the last call."""
        return 0


class WallClock(Clock):
    start = None
    pace = 1.0

    def __init__(self) -> None:
        self._ahead = time.time_ns() - time.monotonic_ns()

    def now(self) -> int:
        return time.time_ns()

    def jump(self) -> int:
        # The process may be held up between two reads, which must not look like a jump.
        before = time.monotonic_ns()
        now = time.time_ns()
        after = time.monotonic_ns()
        jump = min(max(self._ahead, now - after), now - before) - self._ahead
        self._ahead += jump
        return jump


class SharedClock(Clock):
    """A scenario's time, which all processes of one machine read alike."""

    def __init__(self, start: Start) -> None:
        self.start = start.time
        self.pace = start.pace
        self._start = start

    def now(self) -> int:
        return self._start.time + int((time.monotonic_ns() - self._start.moment) * self.pace)
