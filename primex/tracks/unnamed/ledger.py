"""A track's score where many sensors add to it. Each has one vote in a step, so none counts twice."""

import math
from collections.abc import Mapping
from typing import NamedTuple

from primex.tracks.unnamed.track_set import SUREST, extended

POINTS = 8
"""In one unit of score. Points are whole, so that any order of adding them gives the same sum."""
KEPT_STEPS = 16
"""An older vote is too late to count."""


class Vote(NamedTuple):
    points: int
    reading: int
    """The place in the sensor's scan of the reading that the track took, or −1."""


Votes = Mapping[tuple[int, int], Vote]
"""By step and sensor."""


class Sighting(NamedTuple):
    step: int
    """The latest in which some sensor gave the track a reading."""
    patience: int
    """How long the track may then go without one, in milliseconds. 0 if that is not known."""


class Evidence(NamedTuple):
    """What a node tells of a track's score."""

    before: int
    """The points from before the message's step, for a node that is new to the track."""
    votes: Votes
    sighting: Sighting


class Ledger:
    def __init__(self, evidence: Evidence, step: int, now: int) -> None:
        """`step` is that of the evidence, and `now` the time of the node's own."""
        self._base = evidence.before
        self._since = step
        self.votes: dict[tuple[int, int], Vote] = {}
        self.unsent: set[tuple[int, int]] = set()
        self.sighting = Sighting(-1, 0)
        self.deadline = math.inf
        self.add(evidence.votes)
        self.sight(evidence.sighting, now)

    @property
    def score(self) -> float:
        return self._points(math.inf) / POINTS

    def add(self, votes: Votes) -> None:
        for key, vote in votes.items():
            if key not in self.votes and key[0] >= self._since:
                self.votes[key] = vote
                self.unsent.add(key)

    def sight(self, sighting: Sighting, now: int) -> None:
        """The wait runs from when this node hears of it, however long the news was on its way."""
        if sighting > self.sighting:
            self.sighting = sighting
            self.deadline = extended(
                self.deadline, now + sighting.patience * 1e6 if sighting.patience else math.inf
            )

    def age(self, step: int) -> None:
        if (since := step - KEPT_STEPS + 1) > self._since:
            self._base = self._points(since)
            self._since = since
            self.votes = {key: vote for key, vote in self.votes.items() if key[0] >= since}
            self.unsent &= self.votes.keys()

    def tell(self, step: int) -> Evidence:
        """All of this step's votes go out each time, which makes up for lost messages."""
        votes = {key: vote for key, vote in self.votes.items() if key[0] == step or key in self.unsent}
        self.unsent.clear()
        return Evidence(self._points(step), votes, self.sighting)

    def differs_from(self, other: "Ledger") -> bool:
        """Whether some scan has given the two tracks a reading each, and so shown two targets."""
        return any(
            key in other.votes and 0 <= vote.reading != other.votes[key].reading >= 0
            for key, vote in self.votes.items()
        )

    def _points(self, before: float) -> int:
        sums: dict[int, int] = {}
        for (step, _), vote in self.votes.items():
            if step < before:
                sums[step] = sums.get(step, 0) + vote.points
        points = self._base
        for step in sorted(sums):
            points = min(points, round(SUREST * POINTS)) + sums[step]
        return points
