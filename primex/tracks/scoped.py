"""Tracks that stay near their targets. A node holds one only within `--scope` hops of a sensor that reads it.

Each message says how many hops its sender is from such a sensor. A node at the edge of the scope listens,
so that it has the prior when the target comes its way, and passes nothing on. Of the sensors that read a
target, the first in the order of their keys *leads* its track: it is the one that reports it to a broker.
"""

from collections import deque
from collections.abc import Callable, Mapping, Sequence

from primex.bus.data import Publication
from primex.estimation.reading import LONE, Readings, SensorReadings
from primex.fusion.codes import bits
from primex.fusion.tick import Tick
from primex.tracks.bundle import Bundle, Part, parts_of
from primex.tracks.estimators import Estimators
from primex.tracks.shared_track import SharedTrack
from primex.tracks.table import SleepingTracks
from primex.tracks.track import Track, TrackObserver
from primex.tracks.track_message import TrackMessage
from primex.tracks.track_to_track import TrackToTrackFusion


class ScopedTracks(SleepingTracks):
    """Named targets, or the lone one. A track is awake in a step in which it is read or heard of."""

    def __init__(
        self, name: str, estimators: Estimators, observer: TrackObserver | None, make: Callable[[], Track]
    ) -> None:
        super().__init__(name, estimators, observer, make)
        self._scope = self.plan.settings.scope
        self._hops: dict[str, int] = {}
        self._times = deque[int](maxlen=self.plan.settings.window + 1)
        """Of the last steps, and this one."""
        self._leaving: dict[str, int] = {}
        """The tracks that were last heard of at the edge, and in which step. The earliest comes first."""
        self._has_prior = True
        self._has_more = False

    def forget(self) -> None:
        self._has_prior = False

    def begin_step(self, tick: Tick, readings: SensorReadings) -> None:
        if tick.step != self._tick.step + 1:
            self._times.extend(tick.earlier)
        self._times.append(tick.time)
        self._begin(tick)
        self._drop_departed()
        self._hops = {}
        self._measure(self.plan.by_target(readings))

    def measure(self, readings: Readings) -> None:
        self._measure(self.plan.by_target({self.name: readings}))

    def offer(self) -> Bundle | None:
        self.round += 1
        self._has_more = False
        parts = []
        for label, track in self._active.items():
            hops = self._hops[label]
            if message := track.offer() if hops < self._scope else track.method.request():
                parts.append(Part(label, self._tick.step, message, hops))
            self._has_more |= hops < self._scope and track.method.round == 1
        return Bundle(self.name, parts) if parts else None

    def may_speak_unprompted(self) -> bool:
        return self._has_more

    def receive(self, messages: Sequence[Publication], age: int = 0) -> None:
        heard: dict[str, list[Publication]] = {}
        for message in messages:
            for label, _, own, hops in parts_of(message, self._tick.step - age):
                heard.setdefault(label, []).append(own)
                if hops < self._hops.get(label, self._scope):
                    self._hops[label] = hops + 1
                    self._wake(label, age)
        for label, track in self._active.items():
            if label in heard or not age:
                track.receive(heard.get(label, ()), age)

    def end_step(self) -> None:
        super().end_step()
        for label, hops in self._hops.items():
            self._leaving.pop(label, None)
            if hops == self._scope:
                self._leaving[label] = self._tick.step

    def leads(self, label: str) -> bool:
        table = self.plan.table
        book = table.codebook
        readers = [book.source(bit)[1] for bit in bits(book.fresh(self._active[label].method.code))]
        return self._hops[label] == 0 and all(
            table.number_at(k) >= self.plan.number_of(self.name) for k in readers
        )

    def _measure(self, readings: Mapping[str, SensorReadings]) -> None:
        for label, own in readings.items():
            self._hops[label] = 0
            self._wake(label, 0).measure(own[self.name])

    def _drop_departed(self) -> None:
        """A target that goes away is last heard of at the edge. One that only pauses is kept further in."""
        oldest = self._tick.step - self.plan.settings.window
        while self._leaving and self._leaving[label := next(iter(self._leaving))] < oldest:
            del self._leaving[label]
            self._tracks.drop(label)

    def _starts_from_prior(self, label: str) -> bool:
        """The prior is of the run's start, since a name that is new here may be old elsewhere."""
        return self._has_prior and (label == LONE or super()._starts_from_prior(label))

    def _tick_of(self, step: int, label: str) -> Tick:
        """In rounds, steps need not be evenly spaced."""
        *earlier, time = [*self._times][: len(self._times) - (self._tick.step - step)]
        start = self._tick.start if self._starts_from_prior(label) else self._times[0]
        return Tick(step, time, start, earlier)


class ScopedTrackFusion(TrackToTrackFusion):
    """Unnamed targets. The last sensors to have read one count as its readers until another does."""

    def __init__(self, name: str, estimators: Estimators, observer: TrackObserver | None) -> None:
        super().__init__(name, estimators, observer)
        self._scope = self.plan.settings.scope
        self._cue_hops = min(self._cue_hops, self._scope)
        self._number = self.plan.number_of(name) if name in self.plan.sensors else None
        self._told: dict[SharedTrack, int] = {}
        """The hops that it last gave for each track in this step."""

    def begin_step(self, tick: Tick, readings: SensorReadings) -> None:
        self._told = {}
        for track in self._tracks.values():
            track.hops = self._scope + 1
        super().begin_step(tick, readings)

    def end_step(self) -> None:
        for track in [*self._tracks.values()]:
            if self._hops(track) > self._scope:
                del self._tracks[track.label]
        super().end_step()

    def leads(self, label: str) -> bool:
        track = next(own for own in self._tracks.values() if own.label.text(self.plan.table) == label)
        return min(track.track_score.readers, default=-1) == self._number

    def _part_of(self, track: SharedTrack) -> Part | None:
        """It speaks of a track in every step, since its listeners would else forget it."""
        step = self._tick.step
        hops = self._hops(track)
        score = track.track_score
        if hops >= self._scope:
            # At the edge it tells only that its own sensor has looked for the target in vain.
            is_news = hops == self._scope and (step, self._number) in score.unsent
            return (
                Part("", step, TrackMessage(self.name, track.label, score.tell(step), None), hops)
                if is_news
                else None
            )
        news = track.offer(step, insists=hops < self._told.get(track, self._scope))
        self._told[track] = hops
        return Part("", step, news, hops) if news else None

    def _note(self, track: SharedTrack, news: TrackMessage, hops: int, age: int) -> None:
        """Nodes know different sensors' fields, and so age a score differently. The nearest one's counts."""
        if hops + 1 < self._hops(track):
            track.hops = hops + 1
            if not age and track.label == news.label:
                track.track_score.restate(news.score_update.before)
        super()._note(track, news, hops, age)

    def _hops(self, track: SharedTrack) -> int:
        if self._number in track.track_score.readers:
            track.hops = 0
        return track.hops
