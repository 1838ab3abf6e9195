"""Detecting that a filter has diverged from a sensor's readings, or is too vague to use them.

A reading disagrees if its normalised innovation squared fails a chi-square gate, vᵀ S⁻¹ v > sigmas²
(Bar-Shalom, Li and Kirubarajan, "Estimation with Applications to Tracking and Navigation", 2001, 5.4).
"""

from collections.abc import Sequence

from primex.estimation.innovation import Innovation

_STREAK = 3
"""So many steps in a row must disagree. Fewer are taken for outliers."""
_YOUNG = 3
"""A track that has agreed with fewer steps has earned no trust, so one that disagrees is enough."""
_ATTEMPT = 6
"""The steps for which a sensor goes on asking before it pauses."""
_LONGEST_PAUSE = 256
"""In the sensor's steps."""
_MUCH_WORSE = 25.0
"""Trouble that grows by five times in sigmas is new, and ends a pause."""


class DivergenceDetector:
    """Follows one sensor's innovations on one track."""

    def __init__(self, sigmas: float) -> None:
        self.sigmas = sigmas
        self.reset()

    def reset(self) -> None:
        """The track has started afresh."""
        self._streak = 0
        self._agreed = 0
        self._vagueness = _Backoff()
        self._disagreement = _Backoff()

    def note_silence(self) -> None:
        """The sensor has not read for long. Its earlier agreement says nothing of the track as it is now."""
        self._agreed = 0

    def asks_for_acquisition(self, innovations: Sequence[Innovation]) -> bool:
        """Judge one step's readings. One that agrees is enough."""
        usable = [each for each in innovations if not each.is_vague]
        width = distance = None
        if not usable:
            width = min(float(each.spread.trace()) for each in innovations)
        elif usable[0].is_beyond(self.sigmas) and all(each.is_beyond(self.sigmas) for each in usable):
            self._streak += 1
            if self._streak >= _STREAK or self._agreed < _YOUNG:
                distance = min(each.nis for each in usable)
        else:
            self._streak = 0
            self._agreed += 1
        is_vague = self._vagueness.allows(width)
        has_diverged = self._disagreement.allows(distance)
        return is_vague or has_diverged


class _Backoff:
    """A faulty sensor disagrees for ever, so each attempt that changes nothing lengthens the pause."""

    def __init__(self) -> None:
        self._asked = 0
        self._waited = 0
        self._pause = 0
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
        self._worst = max(trouble, self._worst if self._asked else 0.0)
        self._asked += 1
        if self._asked >= _ATTEMPT:
            self._rest()
        return True

    def _rest(self) -> None:
        self._asked = self._waited = 0
        self._pause = min(4 * self._pause or 1, _LONGEST_PAUSE)
