"""When a sensor's readings should set the network searching for the target."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from primex.estimation.innovation import Innovation
from primex.estimation.stacks import PerRun

_STREAK = 3
"""A search is asked for after this many disagreeing readings in a row."""
_YOUNG = 3
"""A track that has agreed with fewer readings than this is doubted at once."""
_ATTEMPT = 6
_LONGEST_PAUSE = 256
_MUCH_WORSE = 25.0


class Doubt:
    def __init__(self, sigmas: float, strayed: NDArray[np.bool_] | None = None) -> None:
        """A reading disagrees if it is more than `sigmas` from the prediction.

        Runs that are carried together cannot search. Those that would are marked in `strayed` instead.
        """
        self._sigmas = sigmas
        self._strayed = strayed
        self.reset()

    def reset(self) -> None:
        """The track has started afresh."""
        self._streak: PerRun = 0
        self._agreed: PerRun = 0
        self._vagueness = _Backoff()
        self._disagreement = _Backoff()

    def note_silence(self) -> None:
        """The sensor has not read for long. Its earlier agreement says nothing of the track as it is now."""
        self._agreed = 0

    def asks_for_search(self, innovations: Sequence[Innovation]) -> bool:
        """Judge one step's readings."""
        all_vague: PerRun = True
        none_agrees: PerRun = True
        for each in innovations:
            all_vague &= each.is_vague
            none_agrees &= each.is_vague | each.is_beyond(self._sigmas)
        disagrees = none_agrees ^ all_vague
        self._streak = (self._streak + disagrees) * none_agrees
        self._agreed += 1 - none_agrees
        is_doubted = disagrees & ((self._streak >= _STREAK) | (self._agreed < _YOUNG))
        if self._strayed is not None:
            self._strayed |= all_vague | is_doubted
            return False
        width = min(float(each.spread.trace()) for each in innovations) if all_vague else None
        distance = min(each.nis for each in innovations if not each.is_vague) if is_doubted else None
        return self._vagueness.allows(width) | self._disagreement.allows(distance)


class _Backoff:
    """A faulty sensor complains for ever, so each attempt that changes nothing lengthens the pause."""

    def __init__(self) -> None:
        self._asked = self._waited = self._pause = 0
        self._worst = 0.0

    def allows(self, trouble: float | None) -> bool:
        """Call it for each of the sensor's steps, with the size of the trouble if there is any."""
        self._waited += 1
        if trouble is None:
            if self._asked:
                self._rest()
            elif self._waited > self._pause + _LONGEST_PAUSE:
                self._pause = self._waited = self._pause // 2
            return False
        if not self._asked and self._waited < self._pause and trouble < _MUCH_WORSE * self._worst:
            return False
        self._asked, self._worst = self._asked + 1, max(trouble, self._worst if self._asked else 0.0)
        if self._asked >= _ATTEMPT:
            self._rest()
        return True

    def _rest(self) -> None:
        self._asked = self._waited = 0
        self._pause = min(4 * self._pause or 1, _LONGEST_PAUSE)
