"""When a sensor's readings should set the network searching for the target."""

from collections.abc import Sequence

from primex.estimation.innovation import Innovation

_STREAK, _ATTEMPT = 3, 8
"""A search begins after this many disagreeing readings in a row, and is kept up for that many more."""
_YOUNG = 3
"""A track that has agreed with fewer readings than this is doubted at once."""
_SHORTEST_PAUSE, _LONGEST_PAUSE = 8, 256
_MUCH_WORSE = 25.0


class Doubt:
    """A faulty sensor disagrees for ever, so each search that changes nothing doubles the pause."""

    def __init__(self, sigmas: float) -> None:
        self._sigmas = sigmas
        self.reset()

    def reset(self) -> None:
        """The track has started afresh."""
        self._streak = self._agreed = self._asked = self._pause = self._waited = 0
        self._worst = 0.0

    def asks_for_search(self, innovations: Sequence[Innovation]) -> bool:
        """Judge one step's readings."""
        self._waited += 1
        vague = all(innovation.is_vague for innovation in innovations)
        if not vague and not all(each.is_vague or each.is_beyond(self._sigmas) for each in innovations):
            self._streak, self._agreed = 0, self._agreed + 1
            if self._asked:
                self._rest()
            elif self._waited > self._pause + _LONGEST_PAUSE:
                self._pause, self._waited = self._pause // 2, self._pause // 2
            return False
        self._streak += 1
        if not vague and self._streak < _STREAK and self._agreed >= _YOUNG:
            return False
        # How wide the density is for a vague reading, and else how far off the reading is.
        size = min(each.spread.trace() if each.is_vague else each.nis for each in innovations)
        if not self._asked and self._waited < self._pause and size < _MUCH_WORSE * self._worst:
            return False
        self._asked, self._worst = self._asked + 1, max(size, self._worst if self._asked else 0.0)
        if self._asked >= _ATTEMPT:
            self._rest()
        return True

    def _rest(self) -> None:
        self._asked = self._waited = 0
        self._pause = min(max(2 * self._pause, _SHORTEST_PAUSE), _LONGEST_PAUSE)
