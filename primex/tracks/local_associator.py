"""A sensor's part in fusing track by track: it sets its own scans against the tracks that its node holds.

A reading that none takes begins a tentative track, which is the sensor's alone until it is likely enough.
"""

import itertools
import math
from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from primex.association.equivalent import equivalent_readings
from primex.association.existence import DELETED
from primex.association.multi_target import MultiTargetFilter
from primex.association.scan import NEW_TARGETS, ScanStatistics
from primex.association.scan_update import ScanUpdate
from primex.association.track_arrays import Label, TrackArrays
from primex.association.track_score import POINTS, LastDetection, ScoreIncrement, ScoreUpdate
from primex.estimation.gaussian import Gaussian
from primex.estimation.reading import Readings
from primex.fusion.tick import Tick
from primex.plan import Plan
from primex.tracks.shared_track import SharedTrack, arrays_of

CUED = -5.6
"""From this score, a tentative track is shown to nearby sensors.

A score is a log odds, so however dense the clutter, about 5 false tracks in a scan reach it at most.
"""
SHARED = 0.125
"""From this score, it is given to the whole network. No single reading has so much."""
DOUBTFUL = -4.0
"""Below this, a shared track is on its way out: no reading prolongs it, and it displaces no other."""


class Candidate(NamedTuple):
    """A tentative track that has just taken a reading."""

    label: Label
    density: Gaussian
    score_update: ScoreUpdate
    is_shared: bool


class LocalAssociator:
    def __init__(self, name: str, plan: Plan, filter: MultiTargetFilter) -> None:
        self._plan = plan
        self._filter = filter
        self._number = plan.number_of(name)
        self._tentative = TrackArrays.empty(len(plan.origin), 1)
        self._tick = Tick(-1, 0, 0)
        self.statistics: Mapping[int, ScanStatistics] = {}
        """Of its own sensor, once that has made a scan."""
        self.ignored = Counter[str]()
        """Of its latest readings, those that were not used."""
        self._updates: list[ScanUpdate] = []
        """Those of this step."""
        self._left: dict[int, Label | None] = {}
        """The readings of this step that no shared track took, and the tentative track of each."""

    def begin_step(self, tick: Tick, dt: float) -> None:
        tentative = self._filter.predicted(self._tentative, dt, tick.time, self.statistics)
        self._tentative = tentative.only(tentative.scores > DELETED)
        self._tick = tick
        self._updates = []
        self._left = {}

    def take(
        self, readings: Readings, shared: Sequence[SharedTrack], predicted: TrackArrays | None
    ) -> tuple[list[Readings], list[Candidate]]:
        """Score the shared tracks. Returns the readings of each, and the tentative tracks worth telling."""
        count = len(shared)
        number = self._number
        step, time, *_ = self._tick
        before = predicted.joined(self._tentative) if predicted else self._tentative
        result = self._filter.take(
            before, Label(step, number, 0), time, readings, self.statistics.get(number), 0
        )
        after = result.tracks
        self.statistics = {number: result.statistics}
        self.ignored = result.sources().ignored
        self._updates = result.updates
        taken = _taken(result.updates)
        self._score(shared, before, after, result.updates, taken)
        labels = after.label_list()
        self._left = dict.fromkeys(range(len(readings)))
        for t, own in taken.items():
            for k in own:
                if t < count:
                    del self._left[k]
                else:
                    self._left[k] = labels[t]
        is_shared = after.scores >= SHARED
        # Where more new targets are expected, as at the start, that must not let more clutter out.
        least = CUED + math.log(result.updates[0].scan.new_targets / NEW_TARGETS)
        told = [t for t in taken if t >= count and after.scores[t] >= least]
        candidates = []
        for t, density in zip(told, after.only(told).densities(self._plan.origin), strict=True):
            first = before.scores[t] if t < before.size else after.scores[t]
            increment = ScoreIncrement(round((after.scores[t] - first) * POINTS), taken[t][0])
            score_update = ScoreUpdate(
                round(first * POINTS), {(step, number): increment}, self._last_detection()
            )
            # Another sensor's track is that sensor's to cue.
            if is_shared[t] or labels[t].sensor == number:
                candidates.append(Candidate(labels[t], density, score_update, bool(is_shared[t])))
        is_kept = np.arange(after.size) >= count
        is_kept[told] = ~is_shared[told]
        self._tentative = after.only(is_kept)
        weighed: list[Readings] = [()] * count
        for t, reading in itertools.chain.from_iterable(map(equivalent_readings, result.updates)):
            if t < count:
                weighed[t] += (reading,)
        return weighed, candidates

    def review(self, tracks: Sequence[SharedTrack], are_cues: bool) -> list[SharedTrack]:
        """Set tracks that came after the scan against the readings that were left, and return those that fit.

        Without a scan in this step, cues wait among the tentative tracks for the next.
        """
        key = self._tick.step, self._number
        tracks = [track for track in tracks if key not in track.track_score.increments]
        if not tracks:
            return []
        before = after = arrays_of(tracks)
        if not self._updates:
            if are_cues:
                self._forget({*before.label_list()})
                self._tentative = self._tentative.joined(before)
            return []
        updates = []
        start = 0
        for scan in (each.scan for each in self._updates):
            is_left = np.array([start + k in self._left for k in range(len(scan.places))]) & ~scan.is_outside
            updates.append(ScanUpdate(after, scan, self._filter.associator, 0, is_left))
            after = updates[-1].updated()
            start += len(scan.places)
        taken = {t: own for t, own in _taken(updates).items() if t < len(tracks)}
        self._score(tracks, before, after, updates, taken)
        fitting = [t for t in taken if tracks[t].track_score.score >= SHARED or not are_cues]
        for t, density in zip(fitting, after.only(fitting).densities(self._plan.origin), strict=True):
            tracks[t].seed = density
        self._forget({self._left[k] for t in fitting for k in taken[t]})
        return [tracks[t] for t in fitting]

    def _forget(self, labels: Collection[Label | None]) -> None:
        if labels:
            is_kept = [each not in labels for each in self._tentative.label_list()]
            self._tentative = self._tentative.only(np.array(is_kept, bool))

    def _score(
        self,
        tracks: Sequence[SharedTrack],
        before: TrackArrays,
        after: TrackArrays,
        updates: Sequence[ScanUpdate],
        taken: Mapping[int, list[int]],
    ) -> None:
        count = len(tracks)
        gains = ((after.scores[:count] - before.scores[:count]) * POINTS).round().astype(int).tolist()
        is_detected = np.any([each.is_detected[:count] for each in updates], axis=0)
        last_detection = self._last_detection()
        for t, track in enumerate(tracks):
            track.visibility = after.visibilities.item(t, 0)
            if gains[t] or t in taken:
                increment = ScoreIncrement(gains[t], taken.get(t, [-1])[0])
                track.track_score.add({(self._tick.step, self._number): increment})
            if is_detected[t] and track.track_score.score > DOUBTFUL:
                track.track_score.note_detection(last_detection, self._tick.time)
            elif track.track_score.coast == math.inf and track.label.sensor == self._number:
                then = last_detection._replace(step=track.track_score.last_detection.step)
                track.track_score.note_detection(then, self._tick.time)

    def _last_detection(self) -> LastDetection:
        """A wait that is only a guess would stand, so none is told."""
        update = self._updates[-1]
        wait = (update.deadline - update.scan.time) / 1e6
        is_known = update.scan.is_paced or self._plan.scenario.targets.coast
        return LastDetection(self._tick.step, math.ceil(wait) if is_known else 0)


def _taken(updates: Sequence[ScanUpdate]) -> dict[int, list[int]]:
    """The readings of each track that has any."""
    taken: dict[int, list[int]] = {}
    for reading, track in enumerate(np.concatenate([each.takers() for each in updates]).tolist()):
        if track >= 0:
            taken.setdefault(track, []).append(reading)
    return taken
