"""The multi-target filter: a pure function from the tracker's state and a step's scans to its next state."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from primex.association.associators.associator import Associator
from primex.association.locating import Fixes, locate
from primex.association.scan import Scan, ScanStatistics
from primex.association.scan_update import Scanned, take_scan
from primex.association.track_arrays import CONFIRMED, TrackArrays
from primex.estimation.gaussian import Gaussian
from primex.estimation.reading import NANOSECONDS, Readings
from primex.estimation.sensor import Sensor
from primex.plan import Plan
from primex.registry import lookup


class TrackerState(NamedTuple):
    """All that the filter knows after a step."""

    time: int | None
    tracks: TrackArrays
    statistics: Mapping[int, ScanStatistics]
    """By the sensor's place."""
    weight: int
    """How many scans went into it."""
    unfixed: Mapping[int, int] = {}
    """By sensor, how many readings of its last step fix no position."""

    def confirmed(self) -> TrackArrays:
        """The oldest first."""
        tracks = self.tracks.only(self.tracks.scores >= CONFIRMED)
        return tracks.only(np.lexsort(tracks.labels.T[::-1]))


class MultiTargetFilter:
    """It holds only the plan, so nodes can share one."""

    def __init__(self, plan: Plan) -> None:
        self._plan = plan
        self.motion = plan.scenario.motion
        self.associator = lookup(Associator, plan.scenario.targets.association)()
        self.blank = TrackerState(None, TrackArrays.empty(len(self.motion.names)), {}, 0)

    def next(self, before: TrackerState, step: int, time: int, scans: Mapping[int, Readings]) -> TrackerState:
        """The sensors are taken in their order. One with no reading in the step made no scan."""
        dt = 0.0 if before.time is None else (time - before.time) / NANOSECONDS
        tracks = before.tracks.predicted(self.motion, dt)
        statistics = dict(before.statistics)
        unfixed = {}
        for sensor, readings in sorted(scans.items()):
            scan = self.scan(sensor, readings, time, statistics.get(sensor))
            scanned = take_scan(tracks, scan, self.associator, (step, sensor))
            tracks = scanned.tracks
            statistics[sensor] = statistics_after(scan, scanned)
            if scan.unfixed:
                unfixed[sensor] = scan.unfixed
        return TrackerState(time, tracks.surviving(time), statistics, before.weight + len(scans), unfixed)

    def confirmed(self, state: TrackerState) -> list[tuple[str, Gaussian]]:
        """The label and the density of each track that is given out."""
        tracks = state.confirmed()
        labels = [label.text(self._plan.topology.sensors) for label in tracks.label_list()]
        return [*zip(labels, tracks.densities(self._plan.origin), strict=True)]

    def scan(self, sensor: int, readings: Readings, time: int, statistics: ScanStatistics | None) -> Scan:
        own = self._plan.sensor_list[sensor]
        scenario = self._plan.scenario
        return Scan(
            own, self.locate(own, readings), time, statistics, scenario.targets.speed, scenario.period
        )

    def locate(self, sensor: Sensor, readings: Readings) -> Fixes:
        return locate(sensor, readings)


def statistics_after(scan: Scan, scanned: Scanned) -> ScanStatistics:
    """The sensor's, with the readings that no likely track took counted as clutter."""
    takers = scanned.takers[scanned.takers >= 0]
    return scan.statistics(int(np.count_nonzero(scanned.tracks.scores[takers] <= 0)))
