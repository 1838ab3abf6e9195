"""A stretch of a run with unnamed targets: its readings, and what the tracker made of them."""

import math
from collections import Counter
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from primex.association.multi_target import MultiTargetFilter, Sources, TrackerState
from primex.association.track_arrays import Label, TrackArrays
from primex.calibration.nominal import Progress, silent
from primex.estimation.gospa import squared_distances
from primex.estimation.reading import NANOSECONDS, Readings, SensorReadings
from primex.estimation.stacks import Array
from primex.inputs.steps import Step
from primex.plan import Plan

_BREAK_SCANS = 8
"""A track is confirmed within about so many scans."""
_BREAK_SIGMAS = 5.0


class TooManyPairs(Exception):
    """The gates are so wide that they tell nothing apart, and tracking would take long."""


class TracedStep(NamedTuple):
    time: int
    readings: SensorReadings
    sources: Mapping[int, Sources]
    tracks: TrackArrays
    """Those that were reported."""

    @classmethod
    def of(cls, time: int, readings: SensorReadings, state: TrackerState) -> "TracedStep":
        return cls(time, readings, state.sources, state.tracks.only(state.tracks.is_reported))


class Visit(NamedTuple):
    """A step in which a reported track took readings."""

    step: int
    """Its place in the trace."""
    row: int
    """The track's among the step's."""
    readings: dict[str, Readings]


class Trace:
    def __init__(
        self, plan: Plan, steps: Sequence[TracedStep], log_likelihood: float = 0.0, pairs: int = 0
    ) -> None:
        self.plan = plan
        self.steps = steps
        self.log_likelihood = log_likelihood
        self.pairs = pairs
        """Of all its scans, and within their gates. Both are known only if it was made by `tracked`."""

    @classmethod
    def tracked(
        cls,
        plan: Plan,
        steps: Sequence[Step | TracedStep],
        progress: Progress = silent,
        most_pairs: float = math.inf,
    ) -> "Trace":
        """Run the central tracker from nothing. Raises TooManyPairs if it gates over `most_pairs`."""
        filter = MultiTargetFilter(plan)
        state = filter.blank
        traced = []
        log_likelihood = 0.0
        pairs = 0
        for number, step in enumerate(steps):
            progress("Finding the targets", number, len(steps))
            scans = {plan.sensor_index[name]: own for name, own in step.readings.items()}
            state, updates = filter.explained(state, number, step.time, scans)
            log_likelihood += sum(update.log_likelihood() for update in updates)
            pairs += sum(len(update.weights) for update in updates)
            if pairs > most_pairs:
                raise TooManyPairs
            traced.append(TracedStep.of(step.time, step.readings, state))
        return cls(plan, traced, log_likelihood, pairs)

    @cached_property
    def visits(self) -> dict[Label, list[Visit]]:
        """Of each track that has any."""
        names = self.plan.topology.sensors
        visits: dict[Label, list[Visit]] = {}
        for number, step in enumerate(self.steps):
            labels = step.tracks.label_list()
            rows: dict[tuple[int, ...], int] = {label: row for row, label in enumerate(labels)}
            taken: dict[int, dict[str, Readings]] = {}
            for sensor, sources in step.sources.items():
                name = names[sensor]
                for reading, label in zip(step.readings[name], sources.labels.tolist(), strict=True):
                    if (row := rows.get(tuple(label))) is not None:
                        own = taken.setdefault(row, {})
                        own[name] = (*own.get(name, ()), reading)
            for row, readings in taken.items():
                visits.setdefault(labels[row], []).append(Visit(number, row, readings))
        return visits

    @cached_property
    def readings(self) -> Counter[str]:
        """How many each sensor has."""
        return Counter(name for step in self.steps for name, own in step.readings.items() for _ in own)

    @cached_property
    def taken(self) -> Counter[str]:
        """How many of them reported tracks took."""
        visits = (visit for own in self.visits.values() for visit in own)
        return Counter(name for visit in visits for name, own in visit.readings.items() for _ in own)

    @cached_property
    def breaks(self) -> int:
        """How many tracks began just where and when another had its last reading."""
        if len(self.visits) < 2:
            return 0
        begun = np.array([self._passing(own[0]) for own in self.visits.values()]).T
        ended = np.array([self._passing(own[-1]) for own in self.visits.values()]).T
        waits = begun[0][:, None] - ended[0]
        speeds, spreads = begun[1:3, :, None] + ended[1:3, None]
        gaps = [*map(self._usual_gap, self.visits.values())]
        is_next = (waits > 0) & (waits <= _BREAK_SCANS * np.maximum.outer(gaps, gaps))
        reaches = waits * speeds + _BREAK_SIGMAS * np.sqrt(spreads)
        is_near = squared_distances(begun[3:].T, ended[3:].T) < reaches**2
        return int((is_next & is_near).any(axis=1).sum())

    def speeds(self) -> Array:
        """Each track's, half way through it."""
        return np.array([self._passing(own[len(own) // 2])[1] for own in self.visits.values()])

    def sources_of(self, name: str) -> list[Sources]:
        """A sensor's, in each step in which it read."""
        place = self.plan.sensor_index[name]
        return [step.sources[place] for step in self.steps if place in step.sources]

    def scans_of(self, name: str) -> float:
        """How many whole scans a sensor's readings make."""
        return sum(each.scans for each in self.sources_of(name))

    def strays(self, name: str) -> float:
        """How many of a sensor's readings were clutter. Those that began a true track were not."""
        return sum(
            chance
            for each in self.sources_of(name)
            for label, chance in zip(each.labels.tolist(), each.unexplained.tolist(), strict=True)
            if tuple(label) not in self.visits
        )

    def place_of(self, visit: Visit) -> Array:
        place: Array = self.steps[visit.step].tracks.means[visit.row, self.plan.scenario.motion.position]
        return place

    def seconds_at(self, visit: Visit) -> float:
        return (self.steps[visit.step].time - self.steps[0].time) / NANOSECONDS

    def _usual_gap(self, visits: Sequence[Visit]) -> float:
        """Between one sensor's readings of the track."""
        name = next(iter(visits[0].readings))
        times = [self.seconds_at(visit) for visit in visits if name in visit.readings]
        return (times[-1] - times[0]) / max(len(times) - 1, 1)

    def _passing(self, visit: Visit) -> list[float]:
        """A track's time, speed, spread and place."""
        track = self.steps[visit.step].tracks.only([visit.row])
        motion = self.plan.scenario.motion
        (place,), (spread,) = track.places(motion)
        ahead = motion.move(track.means[0], 1.0)[motion.position]
        return [self.seconds_at(visit), math.dist(ahead, place), spread, *place]
