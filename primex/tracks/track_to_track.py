"""A node that fuses unnamed targets track by track. Each track has a method, and so a code, of its own."""

import math
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np

from primex.association import existence
from primex.association.track_arrays import SAME, Label, TrackArrays, alike, unresolved
from primex.association.track_score import KEPT_STEPS, Ageing, ScoreUpdate, TrackScore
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
        self._motion = self.plan.scenario.motion
        self._filter = filter = estimators.multi_target_filter
        self._associator = LocalAssociator(name, self.plan, filter) if name in self.plan.sensors else None
        self._tracks: dict[Label, SharedTrack] = {}
        self._ended: dict[Label, int] = {}
        """The step of each ended track's last detection. Only a later one brings it back."""
        self._merged: dict[Label, SharedTrack] = {}
        """The labels that have given way in this step. In the next they are judged afresh."""
        self._cued: set[Label] = set()
        self._cues: list[TrackMessage] = []
        """Those of this step that are still to be sent."""
        self._cue_hops = CUE_HOPS

    def begin_step(self, tick: Tick, readings: SensorReadings) -> None:
        scan = readings.get(self.name, ())
        before = self._tick
        self._tick = tick
        self.round = 0
        self._merged = {}
        self._cued = set()
        self._cues = []
        dt = (tick.time - before.time) / NANOSECONDS
        if self._associator:
            self._associator.begin_step(tick, dt)
        predicted = self._aged(dt) if self._tracks else None
        tracks = [*self._tracks.values()]
        taken, candidates = self._take(scan, tracks, predicted)
        for track, own in zip(tracks, taken, strict=True):
            track.begin_step(before, tick, own)
        self._announce(candidates)

    def measure(self, readings: Readings) -> None:
        tracks = [*self._tracks.values()]
        taken, candidates = self._take(readings, tracks, arrays_of(tracks) if tracks else None)
        for track, own in zip(tracks, taken, strict=True):
            if own and track.method:
                track.method.measure(own)
            elif own:
                track.seed = self.plan.filter.update(track.seed, [(self.plan.sensors[self.name], own)])
                track.owes_seed = True
        self._announce(candidates)

    def offer(self) -> Bundle | None:
        self.round += 1
        step = self._tick.step
        cues = self._cues
        self._cues = []
        parts = [*filter(None, map(self._part_of, self._tracks.values()))]
        parts += [Part("", step, cue) for cue in cues]
        return Bundle(self.name, parts) if parts else None

    def receive(self, messages: Sequence[Publication], age: int = 0) -> None:
        step = self._tick.step - age
        cues = []
        learned = []
        enclosed: defaultdict[SharedTrack, list[Publication]] = defaultdict(list)
        for news, hops in self._news_in(messages, age):
            label = news.label
            if news.hops:
                if not (label in self._cued or label in self._tracks):
                    self._cued.add(label)
                    cues.append(news)
                continue
            is_new = label not in self._tracks and label not in self._merged
            if is_new and news.seed and news.score_update.last_detection.step > self._ended.get(label, -1):
                self._tracks[label] = self._track(label, news.seed, news.score_update, step)
                learned.append(self._tracks[label])
            # The scores of two tracks that were begun on the same readings do not add up.
            if track := self._tracks.get(label) or (news.enclosed and self._merged.get(label)):
                self._note(track, news, hops, age)
                enclosed[track] += [news.enclosed] if news.enclosed else []
        for track, kept in self._merge_alike(learned):
            enclosed[kept] += enclosed.pop(track, [])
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
            self._admit(self._associator.review(guesses, are_cues=True))

    def end_step(self) -> None:
        self._merge_alike([*self._tracks.values()])
        self._confirm()
        for track in [*self._tracks.values()]:
            unseen = self._tick.step - track.track_score.last_detection.step
            is_forgotten = track.track_score.deadline == math.inf and unseen > KEPT_STEPS
            if (self._is_overdue(track) or is_forgotten) and not track.is_confirmed:
                self._end(track)

    def estimates(self) -> list[TrackEstimate]:
        table = self.plan.table
        return [
            TrackEstimate(label.text(table), track.density, track.method.code if track.method else 0)
            for label, track in sorted(self._tracks.items())
            if track.is_confirmed
            and track.track_score.score > existence.WITHDRAWN
            and not self._is_overdue(track)
        ]

    def _part_of(self, track: SharedTrack) -> Part | None:
        news = track.offer(self._tick.step)
        return Part("", self._tick.step, news) if news else None

    def _note(self, track: SharedTrack, news: TrackMessage, hops: int, age: int) -> None:
        track.note(news, self._tick.time)

    def _confirm(self) -> None:
        likely = [
            track
            for track in self._tracks.values()
            if track.track_score.score > (existence.WITHDRAWN if track.is_confirmed else existence.CONFIRMED)
        ]
        if all(track.is_confirmed for track in likely):
            return
        waiting = {*unresolved(self._motion, arrays_of(likely))}
        for k, track in enumerate(likely):
            if not (track.is_confirmed or k in waiting):
                track.confirmed_at = self._tick.step

    def _aged(self, dt: float) -> TrackArrays:
        """Age the scores, and end the tracks that have faded. Returns the others, predicted."""
        tracks = [*self._tracks.values()]
        predicted = arrays_of(tracks).moved(self._motion, dt)
        statistics = self._associator.statistics if self._associator else {}
        survivals, insides = self._filter.survivals(predicted, dt, statistics)
        limits = existence.limits(predicted.confirmed, predicted.deadlines, predicted.coasts, self._tick.time)
        ageings = map(Ageing, survivals.tolist(), *(each.tolist() for each in limits))
        for track, ageing, inside in zip(tracks, ageings, insides.tolist(), strict=True):
            track.inside = inside
            track.track_score.age(self._tick.step, ageing)
            if track.track_score.score == ageing.least:
                track.visibility = math.nan
            # The increments that ended a track must still reach the others.
            if track.track_score.score <= existence.DELETED and not track.track_score.unsent:
                self._end(track)
        return predicted._replace(
            scores=np.array([track.track_score.score for track in tracks]),
            visibilities=np.array([[track.visibility] for track in tracks]),
        ).only([*map(self._holds, tracks)])

    def _take(
        self, readings: Readings, tracks: list[SharedTrack], predicted: TrackArrays | None
    ) -> tuple[list[Readings], list[Candidate]]:
        if not (self._associator and readings):
            return [()] * len(tracks), []
        if self._observer:
            self._observer.count(self.name, len(readings))
        taken = self._associator.take(readings, tracks, predicted)
        self.ignored += self._associator.ignored
        return taken

    def _announce(self, candidates: list[Candidate]) -> None:
        shared = []
        for label, density, score_update, is_shared in candidates:
            if is_shared:
                shared.append(self._track(label, density, score_update, self._tick.step))
            else:
                self._cued.add(label)
                self._cues.append(TrackMessage(self.name, label, score_update, density, hops=self._cue_hops))
        self._admit(shared)

    def _news_in(self, messages: Sequence[Publication], age: int) -> list[tuple[TrackMessage, int]]:
        """Each with its sender's hops, and with its seed brought forward to this step."""
        parts = (part for bundle in messages if isinstance(bundle, Bundle) for part in bundle.parts)
        heard = [
            (news, hops)
            for _, step, news, hops in parts
            if isinstance(news, TrackMessage) and step == self._tick.step - age
        ]
        if age:
            predict = self.plan.filter.predict
            dt = age * self.plan.scenario.period
            heard = [(replace(news, seed=news.seed and predict(news.seed, dt)), hops) for news, hops in heard]
        return heard

    def _track(self, label: Label, seed: Gaussian, score_update: ScoreUpdate, step: int) -> SharedTrack:
        return SharedTrack(self.name, self.plan, label, seed, TrackScore(score_update, step, self._tick.time))

    def _admit(self, tracks: Sequence[SharedTrack]) -> None:
        """Hold new tracks, or merge them with those of the same targets."""
        self._merge_alike([track for track in tracks if self._tracks.setdefault(track.label, track) is track])

    def _merge_alike(self, tracks: Sequence[SharedTrack]) -> list[tuple[SharedTrack, SharedTrack]]:
        """Set these against all that are held. Returns each track that gave way, and the one that stays."""
        tracks = _likely(tracks)
        if not tracks or len(held := _likely(self._tracks.values())) < 2:
            return []
        others = arrays_of(held)
        own = others if tracks == held else arrays_of(tracks)
        pairs = [(a, b) for a, b in alike(self._motion, own, others) if tracks[a] is not held[b]]
        same = {*alike(self._motion, own, others, SAME)} if pairs else set()
        merged = []
        for a, b in pairs:
            one = tracks[a]
            other = held[b]
            if self._holds(one) and self._holds(other) and self._are_one(one, other, (a, b) in same):
                kept = self._merge(one, other)
                merged.append((other if kept is one else one, kept))
        return merged

    def _are_one(self, one: SharedTrack, other: SharedTrack, are_same: bool) -> bool:
        """Of two that are alike. A track that is hidden grows vague, and so alike to any that passes."""
        both = one, other
        if are_same and all(each.method and each.track_score.score > existence.CONFIRMED for each in both):
            return True
        are_established = all(each.is_established(self._tick.step) for each in both)
        return not (are_established or one.track_score.differs_from(other.track_score))

    def _merge(self, one: SharedTrack, other: SharedTrack) -> SharedTrack:
        """The older label stays. So does a likely track, or else one with a method, or else the older."""
        older, younger = sorted([one, other], key=lambda track: track.label)
        del self._tracks[younger.label]
        self._merged[younger.label] = kept = max(older, younger, key=_standing)
        kept.hops = min(one.hops, other.hops)
        if kept is younger:
            younger.rename(older.label)
            self._tracks[older.label] = younger
        return kept

    def _end(self, track: SharedTrack) -> None:
        del self._tracks[track.label]
        self._ended[track.label] = track.track_score.last_detection.step
        if len(self._ended) > _ENDED_KEPT:
            del self._ended[next(iter(self._ended))]

    def _holds(self, track: SharedTrack) -> bool:
        return self._tracks.get(track.label) is track

    def _is_overdue(self, track: SharedTrack) -> bool:
        return track.track_score.deadline < self._tick.time


def _standing(track: SharedTrack) -> tuple[bool, bool]:
    return track.track_score.score > existence.WITHDRAWN, bool(track.method)


def _likely(tracks: Iterable[SharedTrack]) -> list[SharedTrack]:
    return [track for track in tracks if track.track_score.score > DOUBTFUL]
