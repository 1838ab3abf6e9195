"""A time-out that does not run while this process is suspended."""

import time

TICK_MS = 50
"""The longest that a process blocks on one socket before it looks after the others."""

_LONGEST_GAP = 0.5


class Countdown:
    """Ask it at least every half second. Peers are not blamed for a longer gap, as after Ctrl-Z."""

    def __init__(self, seconds: float) -> None:
        self._left = seconds
        self._asked = time.monotonic()

    def expired(self) -> bool:
        before = self._asked
        self._asked = time.monotonic()
        self._left -= min(self._asked - before, _LONGEST_GAP)
        return self._left <= 0
