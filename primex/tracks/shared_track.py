"""One unnamed track that the network knows of, at one node: a method, and its score."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from primex import limits
from primex.association.track_arrays import Label, TrackArrays
from primex.association.track_score import KEPT_STEPS, TrackScore
from primex.estimation.gaussian import Gaussian, moments
from primex.estimation.reading import Readings
from primex.fusion.tick import Tick
from primex.methods import method_of
from primex.methods.method import Method
from primex.plan import Plan
from primex.tracks.track_message import TrackMessage


class SharedTrack:
    """In the step in which the node learns of it, it is only a seed. The method starts in the next."""

    def __init__(self, name: str, plan: Plan, label: Label, seed: Gaussian, track_score: TrackScore) -> None:
        self._name = name
        self._plan = plan
        self.label = label
        self.seed = seed
        self.track_score = track_score
        self.confirmed_at: int | None = None
        """The step in which this node confirmed it."""
        self.inside = 0.0
        self.visibility = math.nan
        """To the node's own sensor. It and `inside` are as in `TrackArrays`."""
        self.method: Method[Any] | None = None
        self.owes_seed = True
        self.hops = limits.NODES
        """Under a scope: how far the node is from a sensor that reads the target, as heard in this step."""
        self._holders: set[str] = set()
        """The neighbours that have spoken of the track in this step."""

    @property
    def density(self) -> Gaussian:
        return self.method.density if self.method else self.seed

    @property
    def is_confirmed(self) -> bool:
        return self.confirmed_at is not None

    def is_established(self, step: int) -> bool:
        """Whether any other track of its target would have been merged with it by now."""
        return self.confirmed_at is not None and step - self.confirmed_at >= KEPT_STEPS

    def begin_step(self, before: Tick, tick: Tick, readings: Readings) -> None:
        if not self.method:
            # The seed stands for all earlier steps, but a neighbour may still send their readings.
            earlier = [before.time] * min(before.step, self._plan.settings.window)
            self.method = method_of(self._plan.settings)(self._name, self._plan)
            self.method.begin_step(Tick(before.step, before.time, before.time, earlier))
            self.method.restart(self.seed)
        self.method.begin_step(tick, readings)
        self.owes_seed = not self._holders.issuperset(self.method.listeners)
        self._holders.clear()

    def rename(self, label: Label) -> None:
        self.label = label
        self.owes_seed = True
        self._holders.clear()

    def offer(self, step: int, insists: bool = False) -> TrackMessage | None:
        """If it `insists`, it speaks even without news."""
        message = self.method.offer() if self.method else None
        if not (insists or message or self.owes_seed or self.track_score.unsent):
            return None
        seed = self.density if self.owes_seed else None
        self.owes_seed = False
        return TrackMessage(self._name, self.label, self.track_score.tell(step), seed, message)

    def note(self, news: TrackMessage, now: int) -> None:
        """Take in all but the method's message. Its seed must be of the node's own step."""
        self._holders.add(news.sender)
        self.track_score.add(news.score_update.increments)
        self.track_score.note_detection(news.score_update.last_detection, now)
        if news.seed and not self.method and news.seed.covariance.trace() < self.seed.covariance.trace():
            self.seed = news.seed
            self.owes_seed = True


def arrays_of(tracks: Sequence[SharedTrack]) -> TrackArrays:
    """Of one track or more. Their visibilities have one column."""
    densities = [track.density for track in tracks]
    means, covariances = moments(np.array([each.block for each in densities]), densities[0].origin)
    return TrackArrays(
        np.array([track.label for track in tracks]),
        means[..., 0],
        covariances,
        np.array([track.track_score.score for track in tracks]),
        np.array([track.is_confirmed for track in tracks]),
        np.array([track.track_score.deadline for track in tracks]),
        np.array([track.track_score.coast for track in tracks]),
        np.array([track.inside for track in tracks]),
        np.array([[track.visibility] for track in tracks]),
    )
