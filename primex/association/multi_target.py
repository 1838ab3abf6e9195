"""The multi-target filter: a pure function from the tracker's state and a step's scans to its next state."""

import bisect
import math
from collections import Counter
from collections.abc import Mapping
from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from primex.association import existence, neighbours
from primex.association.associators.associator import Associator
from primex.association.locating import Fixes, locate, one_reading_fixes_position
from primex.association.scan import WHOLE, Scan, ScanStatistics
from primex.association.scan_update import ScanUpdate
from primex.association.track_arrays import SAME, Label, TrackArrays, alike, chances_inside, unresolved
from primex.estimation.field_of_view import FieldOfView, margins_in_any
from primex.estimation.gaussian import Gaussian
from primex.estimation.reading import NANOSECONDS, Readings
from primex.estimation.sensor import Sensor
from primex.estimation.stacks import Array
from primex.plan import Plan
from primex.registry import lookup

_UNSTATED = 1e-3
"""The chance that a target is followed outside every stated field. Only going out counts against a track."""


class Sources(NamedTuple):
    """Whose each of a sensor's readings in a step most likely is."""

    labels: NDArray[np.int64]
    """(k, 3), with −1 where a reading is no track's."""
    nis: Array
    """Of each against a track that was reported before, or NaN."""
    unexplained: Array
    """The chance of each that it is clutter or a new target."""
    scans: float
    """How many whole scans the readings make."""
    ignored: Counter[str]


class Taken(NamedTuple):
    """What came of one sensor's readings of a step."""

    tracks: TrackArrays
    """Those that were there before, in their order, and then those that the readings began."""
    statistics: ScanStatistics
    updates: list[ScanUpdate]
    """One for each of the scans that the readings were part of, in the readings' order."""

    def sources(self) -> Sources:
        parts = []
        ignored = Counter[str]()
        for update in self.updates:
            takers = update.takers()
            labels = np.full((len(takers), 3), -1)
            labels[takers >= 0] = self.tracks.labels[takers[takers >= 0]]
            nis = np.full(len(takers), np.nan)
            judged = update.taken[update.was_reported[update.gated.tracks[update.taken]]]
            nis[update.gated.readings[judged]] = update.gated.nis[judged]
            parts.append((labels, nis, update.unexplained))
            ignored["unfixed"] += int(np.count_nonzero(~update.scan.is_fixed & (takers < 0)))
            ignored["outside the region"] += int(np.count_nonzero(update.scan.is_outside))
        labels, nis, unexplained = map(np.concatenate, zip(*parts, strict=True))
        return Sources(labels, nis, unexplained, sum(update.scan.share for update in self.updates), +ignored)


class TrackerState(NamedTuple):
    """All that the filter knows after a step."""

    time: int | None
    tracks: TrackArrays
    statistics: Mapping[int, ScanStatistics]
    """By the sensor's number."""
    weight: int
    """How many scans went into it."""
    sources: Mapping[int, Sources] = {}
    """Of the last step's readings, by the sensor's number."""

    def reported(self) -> TrackArrays:
        """The oldest first."""
        tracks = self.tracks.only(self.tracks.is_reported)
        return tracks.only(np.lexsort(tracks.labels.T[::-1]))


class MultiTargetFilter:
    """It holds only the plan, so nodes can share one."""

    def __init__(self, plan: Plan) -> None:
        self._plan = plan
        self.motion = plan.scenario.motion
        self.associator = lookup(Associator, plan.scenario.targets.association)()
        self.blank = TrackerState(
            None, TrackArrays.empty(len(self.motion.names), plan.codebook.sensors), {}, 0
        )
        self._fixes_position = cache(one_reading_fixes_position)
        self._stated_fields: dict[int, FieldOfView] = {}
        neighbours.load()

    def next(self, before: TrackerState, step: int, time: int, scans: Mapping[int, Readings]) -> TrackerState:
        return self.explained(before, step, time, scans)[0]

    def explained(
        self, before: TrackerState, step: int, time: int, scans: Mapping[int, Readings]
    ) -> tuple[TrackerState, list[ScanUpdate]]:
        """The next state, and how it came about. `scans` are by slot: a sensor without one made none."""
        dt = 0.0 if before.time is None else (time - before.time) / NANOSECONDS
        table = self._plan.table
        tracks = self.predicted(before.tracks, dt, time, before.statistics).seen_by(table.codebook.sensors)
        statistics = dict(before.statistics)
        sources = {}
        updates = []
        for sensor, slot in sorted((table.number_at(slot), slot) for slot in scans):
            taken = self.take(tracks, Label(step, sensor, 0), time, scans[slot], statistics.get(sensor), slot)
            tracks = taken.tracks
            statistics[sensor] = taken.statistics
            sources[sensor] = taken.sources()
            updates += taken.updates
        weight = before.weight + len(scans)
        return TrackerState(time, self._settled(tracks, time), statistics, weight, sources), updates

    def predicted(
        self, tracks: TrackArrays, dt: float, time: int, statistics: Mapping[int, ScanStatistics]
    ) -> TrackArrays:
        if not (dt and tracks.size):
            return tracks
        tracks = tracks.moved(self.motion, dt)
        survivals, insides = self.survivals(tracks, dt, statistics)
        least, most = existence.limits(tracks.confirmed, tracks.deadlines, tracks.coasts, time)
        scores = existence.survived(tracks.scores, survivals).clip(least, most)
        # A target that all sensors lost at once comes back to them all at once.
        visibilities = np.where((scores == least)[:, None], np.nan, tracks.visibilities)
        return tracks._replace(scores=scores, insides=insides, visibilities=visibilities)

    def survivals(
        self, moved: TrackArrays, dt: float, statistics: Mapping[int, ScanStatistics]
    ) -> tuple[Array, Array]:
        """The chance that each target has lasted dt seconds without leaving, and that it is now inside."""
        fields = [*(self._fields() | {sensor: own.field for sensor, own in statistics.items()}).values()]
        places, spreads = moved.places(self.motion)
        margins = np.full(moved.size, math.inf)
        if fields and all(field.is_bounded for field in fields):
            margins = margins_in_any(fields, places)
        if region := self._plan.scenario.targets.region:
            margins = np.minimum(margins, region.margins(places))
        insides = chances_inside(margins, spreads)
        stays = np.minimum((insides + _UNSTATED) / (moved.insides + _UNSTATED), 1.0)
        return existence.survivals(dt, moved.coasts) * stays, insides

    def take(
        self,
        tracks: TrackArrays,
        first: Label,
        time: int,
        readings: Readings,
        statistics: ScanStatistics | None,
        column: int,
    ) -> Taken:
        """One sensor's readings of a step, scan by scan. A track on the first would have the label `first`.

        `column` is the sensor's among the tracks' visibilities.
        """
        sensor = self._plan.table.sensor(first.sensor)
        scenario = self._plan.scenario
        fixes = self.locate(sensor, readings)
        delays = [reading.delay for reading in readings]
        statistics = statistics or ScanStatistics.first(sensor, time + delays[0], scenario.period)
        stamps = len({*delays})
        updates = []
        start = 0
        while start < len(delays):
            span = WHOLE * (statistics.cadence.revisit or 0.0) * NANOSECONDS
            end = bisect.bisect_right(delays, delays[start] + span, start + 1)
            share = 1 / stamps if end == start + 1 else 1.0
            scan = Scan(sensor, fixes.only(start, end), time, statistics, scenario, share)
            if statistics.scans and not statistics.is_paced:
                tracks = _paced(tracks, scan, first.sensor)
            update = ScanUpdate(tracks, scan, self.associator, column)
            tracks = update.with_new_tracks(first._replace(reading=start))
            statistics = update.statistics()
            updates.append(update)
            start = end
        return Taken(tracks, statistics, updates)

    def reported(self, state: TrackerState) -> list[tuple[str, Gaussian]]:
        """The label and the density of each track that is given out."""
        tracks = state.reported()
        labels = [label.text(self._plan.table) for label in tracks.label_list()]
        return [*zip(labels, tracks.densities(self._plan.origin), strict=True)]

    def locate(self, sensor: Sensor, readings: Readings) -> Fixes:
        return locate(sensor, readings, self._fixes_position(sensor))

    def _fields(self) -> dict[int, FieldOfView]:
        """As the sensors' descriptions state them, by number."""
        table = self._plan.table
        for slot in range(len(self._stated_fields), table.codebook.sensors):
            self._stated_fields[table.number_at(slot)] = _stated_field(table.sensors[slot])
        return self._stated_fields

    def _settled(self, tracks: TrackArrays, time: int) -> TrackArrays:
        """At the end of a step: with those confirmed that now are, and without those that have ended."""
        scores = tracks.scores.clip(
            *existence.limits(tracks.confirmed, tracks.deadlines, tracks.coasts, time)
        )
        likely = np.flatnonzero(scores > np.where(tracks.confirmed, existence.WITHDRAWN, existence.CONFIRMED))
        if len(likely) > 1:
            own = tracks.only(likely)
            scores[likely[unresolved(self.motion, own)]] = existence.CONFIRMED
            # JPDA draws two tracks of one target together, and takes long to choose between them.
            ranks = [*zip((own.scores <= existence.CONFIRMED).tolist(), own.label_list(), strict=True)]
            same = [b for a, b in alike(self.motion, own, own, SAME) if ranks[a] < ranks[b]]
            scores[likely[same]] = existence.DORMANT
        tracks = tracks._replace(scores=scores, confirmed=tracks.confirmed | (scores > existence.CONFIRMED))
        return tracks.only(scores > existence.DELETED)


def _stated_field(sensor: Sensor) -> FieldOfView:
    """One that moves may be anywhere until it has made a scan."""
    field = sensor.field_of_view(sensor.model)
    return field if sensor.is_fixed else FieldOfView(field.site, math.inf)


def _paced(tracks: TrackArrays, scan: Scan, sensor: int) -> TrackArrays:
    """Until a sensor's pace is known, the tracks that it began follow the latest guess of it."""
    is_own = tracks.labels[:, 1] == sensor
    deadline = scan.before.time + existence.PATIENCE * scan.coast * NANOSECONDS
    deadlines = np.where(is_own, deadline, tracks.deadlines)
    return tracks._replace(deadlines=deadlines, coasts=np.where(is_own, scan.coast, tracks.coasts))
