"""A sensor's part in fusing track by track: it sets its own scans against the tracks that its node holds.

A reading that none takes begins a tentative track, which is the sensor's alone until it is likely enough.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from primex.association.multi_target import MultiTargetFilter, statistics_after
from primex.association.scan import Scan, ScanStatistics
from primex.association.scan_update import Scanned, take_scan
from primex.association.track_arrays import SUREST, Label, TrackArrays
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
SHARED = -1.0
"""From this score, it is given to the whole network."""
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
        self._place = plan.sensor_index[name]
        self._tentative = filter.blank.tracks
        self._tick = Tick(-1, 0, 0)
        self._statistics: ScanStatistics | None = None
        self._scan: Scan | None = None
        self._left: dict[int, Label] = {}
        """The readings of this step that no shared track took, and the tentative track of each."""

    @property
    def unfixed(self) -> int:
        """How many readings of this step fix no position."""
        return self._scan.unfixed if self._scan else 0

    def begin_step(self, tick: Tick, dt: float) -> None:
        self._tentative = self._tentative.surviving(self._tick.time).predicted(self._filter.motion, dt)
        self._tick = tick
        self._scan = None
        self._left = {}

    def take(
        self, readings: Readings, shared: Sequence[SharedTrack], predicted: Sequence[Gaussian]
    ) -> tuple[list[Readings], list[Candidate]]:
        """Score the shared tracks. Returns the readings of each, and the tentative tracks worth telling."""
        count = len(shared)
        step = self._tick.step
        before = self._tentative
        if shared:
            held = arrays_of(shared, predicted)
            before = held._replace(scores=np.minimum(held.scores, SUREST)).joined(before)
        scan = self._scan = self._filter.scan(self._place, readings, self._tick.time, self._statistics)
        scanned = take_scan(before, scan, self._filter.associator, (step, self._place))
        after = scanned.tracks
        taken = _taken(scanned)
        self._statistics = statistics_after(scan, scanned)
        self._score(shared, before, scanned)
        labels = after.label_list()
        self._left = {k: labels[t] for t, own in taken.items() if t >= count for k in own}
        told = [t for t in taken if t >= count and after.scores[t] >= CUED]
        candidates = []
        for t, density in zip(told, after.only(told).densities(self._plan.origin), strict=True):
            first = before.scores[t] if t < before.size else after.scores[t]
            increments = {
                (step, self._place): ScoreIncrement(round((after.scores[t] - first) * POINTS), taken[t][0])
            }
            score_update = ScoreUpdate(round(first * POINTS), increments, self._last_detection())
            # Another sensor's track is that sensor's to cue.
            if (is_shared := bool(after.scores[t] >= SHARED)) or labels[t].sensor == self._place:
                candidates.append(Candidate(labels[t], density, score_update, is_shared))
        self._tentative = after.only([t for t in range(count, after.size) if after.scores[t] < SHARED])
        return [tuple(readings[k] for k in taken.get(t, ())) for t in range(count)], candidates

    def review(self, tracks: Sequence[SharedTrack], are_cues: bool) -> list[SharedTrack]:
        """Set tracks that came after the scan against the readings that were left, and return those that fit.

        Without a scan in this step, cues wait among the tentative tracks for the next.
        """
        tracks = [
            track for track in tracks if (self._tick.step, self._place) not in track.track_score.increments
        ]
        if not tracks:
            return []
        before = arrays_of(tracks)
        if not self._scan:
            if are_cues:
                self._forget(before.label_list())
                waiting = before._replace(
                    deadlines=np.array([track.track_score.deadline for track in tracks])
                )
                self._tentative = self._tentative.joined(waiting)
            return []
        left = np.zeros(len(self._scan.usable), bool)
        left[[*self._left]] = True
        scanned = take_scan(before, self._scan, self._filter.associator, None, left)
        self._score(tracks, before, scanned)
        taken = _taken(scanned)
        fitting = []
        for t, density in zip(taken, scanned.tracks.only([*taken]).densities(self._plan.origin), strict=True):
            if (track := tracks[t]).track_score.score >= SHARED or not are_cues:
                track.seed = density
                self._forget([self._left[k] for k in taken[t]])
                fitting.append(track)
        return fitting

    def _forget(self, labels: Sequence[Label]) -> None:
        self._tentative = self._tentative.only([each not in labels for each in self._tentative.label_list()])

    def _score(self, tracks: Sequence[SharedTrack], before: TrackArrays, scanned: Scanned) -> None:
        taken = _taken(scanned)
        for t, track in enumerate(tracks):
            track_score = track.track_score
            points = round((scanned.tracks.scores[t] - before.scores[t]) * POINTS)
            if points or t in taken:
                track_score.add(
                    {(self._tick.step, self._place): ScoreIncrement(points, taken.get(t, [-1])[0])}
                )
            if t in taken and track_score.score > DOUBTFUL:
                track_score.note_detection(self._last_detection(), self._tick.time)

    def _last_detection(self) -> LastDetection:
        wait = self._scan.deadline - self._tick.time if self._scan else math.inf
        return LastDetection(self._tick.step, math.ceil(wait / 1e6) if wait < math.inf else 0)


def _taken(scanned: Scanned) -> dict[int, list[int]]:
    """The readings of each track that has any."""
    taken: dict[int, list[int]] = {}
    for reading, track in enumerate(scanned.takers.tolist()):
        if track >= 0:
            taken.setdefault(track, []).append(reading)
    return taken
