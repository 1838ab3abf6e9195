"""A track's score where many sensors add to it. Each adds one increment in a step, so none counts twice."""

import math
from collections.abc import Mapping
from typing import NamedTuple

from primex.association.track_arrays import SUREST, extended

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


class TrackScore:
    def __init__(self, score_update: ScoreUpdate, step: int, now: int) -> None:
        """`step` is that of the evidence, and `now` the time of the node's own."""
        self._base = score_update.before
        self._since = step
        self.increments: dict[tuple[int, int], ScoreIncrement] = {}
        self.unsent: set[tuple[int, int]] = set()
        self.last_detection = LastDetection(-1, 0)
        self.deadline = math.inf
        self.add(score_update.increments)
        self.note_detection(score_update.last_detection, now)

    @property
    def score(self) -> float:
        return self._points(math.inf) / POINTS

    def add(self, increments: ScoreIncrements) -> None:
        for key, increment in increments.items():
            if key not in self.increments and key[0] >= self._since:
                self.increments[key] = increment
                self.unsent.add(key)

    def note_detection(self, last_detection: LastDetection, now: int) -> None:
        """The wait runs from when this node hears of it, however long the news was on its way."""
        if last_detection > self.last_detection:
            self.last_detection = last_detection
            self.deadline = extended(
                self.deadline, now + last_detection.timeout * 1e6 if last_detection.timeout else math.inf
            )

    def age(self, step: int) -> None:
        if (since := step - KEPT_STEPS + 1) > self._since:
            self._base = self._points(since)
            self._since = since
            self.increments = {
                key: increment for key, increment in self.increments.items() if key[0] >= since
            }
            self.unsent &= self.increments.keys()

    def tell(self, step: int) -> ScoreUpdate:
        """All of this step's increments go out each time, which makes up for lost messages."""
        increments = {
            key: increment
            for key, increment in self.increments.items()
            if key[0] == step or key in self.unsent
        }
        self.unsent.clear()
        return ScoreUpdate(self._points(step), increments, self.last_detection)

    def differs_from(self, other: "TrackScore") -> bool:
        """Whether some scan has given the two tracks a reading each, and so shown two targets."""
        return any(
            key in other.increments and 0 <= increment.reading != other.increments[key].reading >= 0
            for key, increment in self.increments.items()
        )

    def _points(self, before: float) -> int:
        sums: dict[int, int] = {}
        for (step, _), increment in self.increments.items():
            if step < before:
                sums[step] = sums.get(step, 0) + increment.points
        points = self._base
        for step in sorted(sums):
            points = min(points, round(SUREST * POINTS)) + sums[step]
        return points
