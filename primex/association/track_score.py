"""A track's score where many sensors add to it. Each adds one increment in a step, so none counts twice."""

import math
from collections import Counter
from collections.abc import Mapping
from typing import NamedTuple

from primex.association.existence import PATIENCE, survived

POINTS = 8
"""In one unit of score. Points are whole, so that any order of adding them gives the same sum."""
KEPT_STEPS = 16
"""An older increment is too late to count."""


class ScoreIncrement(NamedTuple):
    points: int
    reading: int
    """The place in the sensor's scan of the reading that the track took, or −1."""


ScoreIncrements = Mapping[tuple[int, int], ScoreIncrement]
"""By step and sensor."""


class LastDetection(NamedTuple):
    step: int
    """The latest in which some sensor gave the track a reading."""
    timeout: int
    """How long the track may then go without one, in milliseconds. 0 if that is not known."""


class ScoreUpdate(NamedTuple):
    """What a node tells of a track's score."""

    before: int
    """The points from before the message's step, for a node that is new to the track."""
    increments: ScoreIncrements
    last_detection: LastDetection


class Ageing(NamedTuple):
    """What the time from one step to the next does to a score."""

    survival: float
    least: float
    most: float

    def of(self, score: float) -> float:
        return min(max(float(survived(score, self.survival)), self.least), self.most)


class TrackScore:
    def __init__(self, score_update: ScoreUpdate, step: int, now: int) -> None:
        """`step` is that of the evidence, and `now` the time of the node's own."""
        self._base = score_update.before / POINTS
        """Before the increments of the step `_since`."""
        self._since = self._step = step
        self._ageings: dict[int, Ageing] = {}
        self._points = Counter[int]()
        """By step."""
        self._prior: float | None = self._base
        """Before the increments of the latest step. None if a late one has changed it."""
        self.increments: dict[tuple[int, int], ScoreIncrement] = {}
        self.unsent: set[tuple[int, int]] = set()
        self.readers: set[int] = set()
        """The sensors that gave the track a reading in the last step in which any did."""
        self._read_in = -1
        self.last_detection = LastDetection(-1, 0)
        self.deadline = self.coast = math.inf
        self.add(score_update.increments)
        self.note_detection(score_update.last_detection, now)

    @property
    def score(self) -> float:
        return self._before_latest() + self._points[self._step] / POINTS

    def add(self, increments: ScoreIncrements) -> None:
        for key, increment in increments.items():
            step = key[0]
            if key not in self.increments and step >= self._since:
                self.increments[key] = increment
                self.unsent.add(key)
                self._points[step] += increment.points
                if increment.reading >= 0 and step >= self._read_in:
                    self.readers = {key[1], *(self.readers if step == self._read_in else ())}
                    self._read_in = step
                if step != self._step:
                    self._step = max(self._step, step)
                    self._prior = None

    def note_detection(self, last_detection: LastDetection, now: int) -> None:
        """The wait runs from when this node hears of it, however long the news was on its way."""
        if last_detection > self.last_detection:
            self.last_detection = last_detection
            deadline = now + last_detection.timeout * 1e6
            if last_detection.timeout and not deadline < self.deadline < math.inf:
                self.deadline = deadline
                self.coast = last_detection.timeout / 1e3 / PATIENCE

    def restate(self, before: int) -> None:
        """Take another node's word for the points from before the latest step."""
        shown = {key: each for key, each in self.increments.items() if key[0] > self._step - KEPT_STEPS}
        self._forget_before(self._step)
        self._base = self._prior = before / POINTS
        self.increments = shown  # They still tell two targets apart.

    def age(self, step: int, ageing: Ageing) -> None:
        """Go on to a later step."""
        self._prior = ageing.of(self.score)
        self._step = step
        self._ageings[step] = ageing
        if step - self._since >= 2 * KEPT_STEPS:  # Forgetting in batches is quicker.
            self._forget_before(min(each for each in self._ageings if each > step - KEPT_STEPS))

    def tell(self, step: int) -> ScoreUpdate:
        """All of this step's increments go out each time, which makes up for lost messages."""
        increments = {
            key: increment
            for key, increment in self.increments.items()
            if key[0] == step or (key in self.unsent and key[0] > step - KEPT_STEPS)
        }
        self.unsent.clear()
        before = self._before_latest() if step == self._step else self.score
        return ScoreUpdate(round(before * POINTS), increments, self.last_detection)

    def differs_from(self, other: "TrackScore") -> bool:
        """Whether some scan has given the two tracks a reading each, and so shown two targets."""
        return any(
            key in other.increments and 0 <= increment.reading != other.increments[key].reading >= 0
            for key, increment in self.increments.items()
        )

    def _before_latest(self) -> float:
        if self._prior is None:
            self._prior = self._before(self._step)
        return self._prior

    def _before(self, last: int) -> float:
        """The score before a step's increments, worked out afresh."""
        score = self._base
        for step in sorted({*self._ageings, *self._points}):
            if self._since < step <= last and step in self._ageings:
                score = self._ageings[step].of(score)
            if step < last:
                score += self._points[step] / POINTS
        return score

    def _forget_before(self, since: int) -> None:
        self._base = self._before(since)
        self._since = since
        self._ageings = {step: each for step, each in self._ageings.items() if step >= since}
        self._points = Counter({step: each for step, each in self._points.items() if step >= since})
        self.increments = {key: each for key, each in self.increments.items() if key[0] >= since}
        self.unsent &= self.increments.keys()
