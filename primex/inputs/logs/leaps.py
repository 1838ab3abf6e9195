"""Live rows whose times leap ahead. Taken at their word, they would make all later rows late."""

import time
from collections.abc import Iterator

from primex import limits
from primex.estimation.reading import NANOSECONDS
from primex.inputs.logs.far_times import FAR
from primex.inputs.logs.row import Row

_SMALLEST_LEAP = 60 * NANOSECONDS
"""Slow sensors and pauses make smaller ones all the time."""
_WITNESSES = 3
"""Rows of this many different times, with none from before the leap among them, show that it is real."""


class Leaps:
    """Holds such rows until the next ones show whether time has really passed."""

    def __init__(self, lateness: float = 0.0) -> None:
        """Rows may be out of order by `lateness` seconds."""
        self._smallest = _SMALLEST_LEAP + round(lateness * NANOSECONDS)
        self.refuted: list[Row] = []
        """For the caller to count, and to clear."""
        self._held: list[Row] = []
        self._times_held: set[int] = set()
        self._newest: int | None = None
        self._moment = 0
        """When the newest row came, on the monotonic clock."""
        self._longest_gap = 0

    def passed(self, row: Row) -> Iterator[Row]:
        """The rows that can be used, now that this one has come."""
        expected = self._expected()
        is_expected = row.time <= expected + self._leap
        if self._held and is_expected and row.time - expected < self._held[0].time - row.time:
            self.refuted += self._held
            self._held = []
        if is_expected and not self._held:
            yield self._taken(row)
            return
        self._held.append(row)
        self._times_held = {*self._times_held, row.time} if len(self._held) > 1 else {row.time}
        if len(self._times_held) >= _WITNESSES or len(self._held) > limits.TARGETS:
            yield from self.rest()

    def rest(self) -> Iterator[Row]:
        """At the end of the input, nothing is left for them to harm."""
        held = self._held
        self._held = []
        return iter([*map(self._taken, held)])

    @property
    def _leap(self) -> int:
        return max(self._smallest, FAR * self._longest_gap)

    def _expected(self) -> int:
        """The first row can only be set against our own clock."""
        return time.time_ns() if self._newest is None else self._newest + time.monotonic_ns() - self._moment

    def _taken(self, row: Row) -> Row:
        if self._newest is None or row.time > self._newest:
            gap = 0 if self._newest is None else row.time - self._newest
            self._longest_gap = max(gap, self._longest_gap // 2)
            self._newest = row.time
            self._moment = time.monotonic_ns()
        return row
