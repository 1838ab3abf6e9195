"""The central tracker: a pure function from a picture and a step's scans to the next picture."""

from collections.abc import Mapping
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from primex.estimation.gaussian import Gaussian
from primex.estimation.reading import NANOSECONDS, Readings
from primex.fusion.plan import Plan
from primex.tracks.tracks import Held
from primex.tracks.unnamed.association import Scanned, solver, take_scan
from primex.tracks.unnamed.locating import Fixes, locate
from primex.tracks.unnamed.scan import Scan, ScanStatistics
from primex.tracks.unnamed.track_set import CONFIRMED, TrackSet

_KEPT = 256


class Picture(NamedTuple):
    """All that the tracker holds after a step."""

    time: int | None
    tracks: TrackSet
    habits: Mapping[int, ScanStatistics]
    """By the sensor's place."""
    weight: int
    """How many scans went into it."""
    unused: Mapping[int, int] = {}
    """By sensor, how many readings of its last step fix no position."""

    def confirmed(self) -> TrackSet:
        """The oldest first."""
        tracks = self.tracks.only(self.tracks.scores >= CONFIRMED)
        return tracks.only(np.lexsort(tracks.labels.T[::-1]))


class Tracker:
    """It holds only the plan and recent results, so the nodes of one process share it and its work."""

    def __init__(self, plan: Plan) -> None:
        solver()
        self._plan = plan
        self.motion = plan.scenario.motion
        self.blank = Picture(None, TrackSet.empty(len(self.motion.names)), {}, 0)
        self._shown: tuple[Picture, list[tuple[str, Gaussian]]] = self.blank, []
        # Both are keyed by identity, and each value keeps its key's objects alive.
        self._fixes: dict[tuple[int, int], Fixes] = {}
        self._pictures: dict[tuple[int, ...], tuple[Picture, object]] = {}

    def next(self, before: Picture, step: int, time: int, scans: Mapping[int, Readings]) -> Picture:
        """The sensors are taken in their order. One with no reading in the step made no scan."""
        ordered = sorted(scans.items())
        key = (id(before), step, time, *(part for sensor, own in ordered for part in (sensor, id(own))))
        if key not in self._pictures:
            tracks = self.predicted(before, time)
            habits = dict(before.habits)
            unused = {}
            for sensor, readings in ordered:
                scan = self.scan(sensor, readings, time, habits.get(sensor))
                scanned = take_scan(tracks, scan, (step, sensor))
                tracks = scanned.tracks
                habits[sensor] = habits_after(scan, scanned)
                if count := len(readings) - int(np.count_nonzero(scan.usable)):
                    unused[sensor] = count
            after = Picture(time, tracks.surviving(time), habits, before.weight + len(ordered), unused)
            self._pictures[key] = after, (before, ordered)
            if len(self._pictures) > _KEPT:
                del self._pictures[next(iter(self._pictures))]
        return self._pictures[key][0]

    def held(self, picture: Picture, code: int) -> list[Held]:
        if picture is not self._shown[0]:
            tracks = picture.confirmed()
            plan = self._plan
            labels = [label.text(plan.topology.sensors) for label in tracks.label_list()]
            self._shown = picture, [*zip(labels, tracks.densities(plan.origin), strict=True)]
        return [Held(label, density, code) for label, density in self._shown[1]]

    def predicted(self, before: Picture, time: int) -> TrackSet:
        if before.time is None:
            return before.tracks
        return before.tracks.predicted(self.motion, (time - before.time) / NANOSECONDS)

    def scan(self, sensor: int, readings: Readings, time: int, habits: ScanStatistics | None) -> Scan:
        own = self._plan.sensor_list[sensor]
        scenario = self._plan.scenario
        key = (sensor, id(readings))
        if key not in self._fixes:
            self._fixes[key] = locate(own, readings)
            if len(self._fixes) > _KEPT:
                del self._fixes[next(iter(self._fixes))]
        return Scan(own, self._fixes[key], time, habits, scenario.targets.speed, scenario.period)


def habits_after(scan: Scan, scanned: Scanned) -> ScanStatistics:
    takers = scanned.takers[scanned.takers >= 0]
    return scan.habits(int(np.count_nonzero(scanned.tracks.scores[takers] <= 0)))


@lru_cache(maxsize=2)
def tracker_of(plan: Plan) -> Tracker:
    return Tracker(plan)
