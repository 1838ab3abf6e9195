"""A node that fuses unnamed targets track by track. Each track has a method, and so a code, of its own."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace

from primex.association.track_arrays import CONFIRMED, DELETED, Label, alike
from primex.association.track_score import ScoreUpdate, TrackScore
from primex.bus.data import Publication
from primex.estimation.gaussian import Gaussian
from primex.estimation.reading import NANOSECONDS, Readings, SensorReadings
from primex.fusion.tick import Tick
from primex.tracks.base import TrackEstimate, Tracks
from primex.tracks.bundle import Bundle, Part
from primex.tracks.estimators import Estimators
from primex.tracks.local_associator import DOUBTFUL, Candidate, LocalAssociator
from primex.tracks.shared_track import SharedTrack, arrays_of
from primex.tracks.track import TrackObserver
from primex.tracks.track_message import CUE_HOPS, TrackMessage

_ENDED_KEPT = 4096
"""Ended labels are remembered so that a late message does not revive them. This bounds their memory."""


class TrackToTrackFusion(Tracks):
    def __init__(self, name: str, estimators: Estimators, observer: TrackObserver | None) -> None:
        super().__init__(name, estimators, observer)
        self._motion = self._plan.scenario.motion
        filter = estimators.multi_target_filter
        self._associator = LocalAssociator(name, self._plan, filter) if name in self._plan.sensors else None
        self._tracks: dict[Label, SharedTrack] = {}
        self._ended: dict[Label, int] = {}
        """The step of each ended track's last detection. Only a later one brings it back."""
        self._merged: dict[Label, SharedTrack] = {}
        """The labels that have given way in this step. In the next they are judged afresh."""
        self._cued: set[Label] = set()
        self._cues: list[TrackMessage] = []
        """Those of this step that are still to be sent."""

    def begin_step(self, tick: Tick, readings: SensorReadings) -> None:
        scan = readings.get(self.name, ())
        before = self._tick
        self._tick = tick
        self.round = 0
        self._merged = {}
        self._cued = set()
        self._cues = []
        for track in [*self._tracks.values()]:
            track.track_score.age(tick.step)
            # The increments that ended a track must still reach the others.
            if track.track_score.score <= DELETED and not track.track_score.unsent:
                self._end(track)
        tracks = [*self._tracks.values()]
        dt = (tick.time - before.time) / NANOSECONDS
        if self._associator:
            self._associator.begin_step(tick, dt)
        predicted = [self._plan.filter.predict(track.density, dt) for track in tracks] if scan else []
        taken, candidates = self._take(scan, tracks, predicted)
        for track, own in zip(tracks, taken, strict=True):
            track.begin_step(before, tick, own)
        self._announce(candidates)

    def measure(self, readings: Readings) -> None:
        tracks = [*self._tracks.values()]
        taken, candidates = self._take(readings, tracks, [track.density for track in tracks])
        for track, own in zip(tracks, taken, strict=True):
            if own and track.method:
                track.method.measure(own)
            elif own:
                track.seed = self._plan.filter.update(track.seed, [(self._plan.sensors[self.name], own)])
                track.owes_seed = True
        self._announce(candidates)

    def offer(self) -> Bundle | None:
        self.round += 1
        step = self._tick.step
        cues = self._cues
        self._cues = []
        news = [*filter(None, (track.offer(step) for track in self._tracks.values())), *cues]
        return Bundle(self.name, [Part("", step, each) for each in news]) if news else None

    def receive(self, messages: Sequence[Publication], age: int = 0) -> None:
        step = self._tick.step - age
        cues = []
        learned = []
        enclosed: defaultdict[SharedTrack, list[Publication]] = defaultdict(list)
        for news in self._news_in(messages, age):
            label = news.label
            if news.hops:
                if not (label in self._cued or label in self._tracks):
                    self._cued.add(label)
                    cues.append(news)
                continue
            is_new = label not in self._tracks and label not in self._merged
            if is_new and news.seed and news.score_update.last_detection.step > self._ended.get(label, -1):
                learned.append(self._admit(self._track(label, news.seed, news.score_update, step)))
            # The scores of two tracks that were begun on the same readings do not add up.
            if track := self._tracks.get(label) or (news.enclosed and self._merged.get(label)):
                track.note(news, self._tick.time)
                enclosed[track] += [news.enclosed] if news.enclosed else []
        for track in self._tracks.values():
            if track.method and not age:
                track.method.receive(enclosed[track])
            elif track.method and enclosed[track]:
                track.method.receive_late(enclosed[track], age)
        self._cues += [
            replace(cue, sender=self.name, hops=cue.hops - 1) for cue in cues if cue.hops > 1 and not age
        ]
        if self._associator:
            self._associator.review([track for track in learned if self._holds(track)], are_cues=False)
            guesses = [self._track(cue.label, cue.seed, cue.score_update, step) for cue in cues if cue.seed]
            for track in self._associator.review(guesses, are_cues=True):
                self._admit(track)

    def end_step(self) -> None:
        for track in [
            track for track in self._tracks.values() if track.track_score.deadline < self._tick.time
        ]:
            self._end(track)
        if len(tracks := self._likely()) > 1:
            both = arrays_of(tracks)
            for a, b in alike(self._motion, both, both):
                one = tracks[a]
                other = tracks[b]
                if (
                    a < b
                    and self._holds(one)
                    and self._holds(other)
                    and not one.track_score.differs_from(other.track_score)
                ):
                    self._merge(one, other)

    def estimates(self) -> list[TrackEstimate]:
        sensors = self._plan.topology.sensors
        return [
            TrackEstimate(label.text(sensors), track.density, track.method.code if track.method else 0)
            for label, track in sorted(self._tracks.items())
            if track.track_score.score >= CONFIRMED
        ]

    def _take(
        self, readings: Readings, tracks: list[SharedTrack], predicted: list[Gaussian]
    ) -> tuple[list[Readings], list[Candidate]]:
        if not (self._associator and readings):
            return [()] * len(tracks), []
        if self._observer:
            self._observer.count(self.name, len(readings))
        taken = self._associator.take(readings, tracks, predicted)
        if self._associator.unfixed:
            self.ignored["unfixed"] += self._associator.unfixed
        return taken

    def _announce(self, candidates: list[Candidate]) -> None:
        for label, density, score_update, is_shared in candidates:
            if is_shared:
                self._admit(self._track(label, density, score_update, self._tick.step))
            else:
                self._cued.add(label)
                self._cues.append(TrackMessage(self.name, label, score_update, density, hops=CUE_HOPS))

    def _news_in(self, messages: Sequence[Publication], age: int) -> list[TrackMessage]:
        """With each seed brought forward to this step."""
        parts = (part for bundle in messages if isinstance(bundle, Bundle) for part in bundle.parts)
        heard = [
            news
            for _, step, news in parts
            if isinstance(news, TrackMessage) and step == self._tick.step - age
        ]
        if age:
            predict = self._plan.filter.predict
            dt = age * self._plan.scenario.period
            heard = [replace(news, seed=news.seed and predict(news.seed, dt)) for news in heard]
        return heard

    def _track(self, label: Label, seed: Gaussian, score_update: ScoreUpdate, step: int) -> SharedTrack:
        return SharedTrack(
            self.name, self._plan, label, seed, TrackScore(score_update, step, self._tick.time)
        )

    def _admit(self, track: SharedTrack) -> SharedTrack:
        """Hold a new track, or merge it with one of the same target."""
        if track.label not in self._tracks:
            others = self._likely()
            self._tracks[track.label] = track
            if others and track.track_score.score > DOUBTFUL:
                for _, k in alike(self._motion, arrays_of([track]), arrays_of(others)):
                    if not track.track_score.differs_from(others[k].track_score):
                        self._merge(track, others[k])
                        break
        return track

    def _merge(self, one: SharedTrack, other: SharedTrack) -> None:
        """The older label stays. So does the track that has a method, or else the older one."""
        older, younger = sorted([one, other], key=lambda track: track.label)
        del self._tracks[younger.label]
        self._merged[younger.label] = kept = younger if younger.method and not older.method else older
        if kept is younger:
            younger.rename(older.label)
            self._tracks[older.label] = younger

    def _end(self, track: SharedTrack) -> None:
        del self._tracks[track.label]
        self._ended[track.label] = track.track_score.last_detection.step
        if len(self._ended) > _ENDED_KEPT:
            del self._ended[next(iter(self._ended))]

    def _holds(self, track: SharedTrack) -> bool:
        return self._tracks.get(track.label) is track

    def _likely(self) -> list[SharedTrack]:
        return [track for track in self._tracks.values() if track.track_score.score > DOUBTFUL]
