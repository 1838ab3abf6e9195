"""Doubled tracks: where sensors disagree by more than the gate, each has its own track of the same target.

Such twins move alike, and no sensor reads both. Joined, they show the fault as a named target would.
"""

import itertools
import math
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from primex.association.track_arrays import Label
from primex.calibration.scenes.trace import Trace, Visit
from primex.estimation.stacks import Array

_MOST_TRACKS = 80
"""The longest. Every pair of them is tried."""
_FEWEST_VISITS = 8
_MOVED = 3.0
"""Twins must have moved by so many times their error. Any two things that stand still move alike."""
_UNALIKE = 0.35
"""The most by which their courses differ, beside how far they go or are from the sensors. 20° does that."""
_STOLEN = 0.1
"""The share of a twin's readings that may be from its twin's sensors."""


class Twins(NamedTuple):
    first: Label
    second: Label
    distance: float
    """In metres."""
    sensors: tuple[frozenset[str], frozenset[str]]
    """Those that read each."""


class _Course(NamedTuple):
    label: Label
    times: Array
    places: Array
    error: float
    sensors: frozenset[str]


def twins_in(trace: Trace) -> list[Twins]:
    """The nearest first. A track has one twin at a time from any one sensor."""
    if len(trace.taken) < 2:
        return []
    longest = sorted(trace.visits, key=lambda label: -len(trace.visits[label]))[:_MOST_TRACKS]
    courses = {
        label: _course(trace, label) for label in longest if len(trace.visits[label]) >= _FEWEST_VISITS
    }
    found: list[Twins] = []
    partners: dict[Label, list[_Course]] = {label: [] for label in courses}
    for twins in sorted(_candidates(trace, [*courses.values()]), key=lambda each: each.distance):
        one = courses[twins.first]
        other = courses[twins.second]
        if _is_free(one, partners[other.label]) and _is_free(other, partners[one.label]):
            partners[one.label].append(other)
            partners[other.label].append(one)
            found.append(twins)
    return [twins for twins in found if _is_usual(twins, found, [*courses.values()])]


def joined(visits: Mapping[Label, list[Visit]], twins: Sequence[Twins]) -> dict[Label, list[Visit]]:
    """With the visits of twins under one label."""
    groups = {label: {label} for label in visits}
    for each in twins:
        both = groups[each.first] | groups[each.second]
        groups |= dict.fromkeys(both, both)
    result = {}
    for label, group in groups.items():
        if label == min(group):
            steps: dict[int, Visit] = {}
            for visit in itertools.chain.from_iterable(visits[each] for each in sorted(group)):
                known = steps.get(visit.step, visit)
                steps[visit.step] = known._replace(readings=visit.readings | known.readings)
            result[label] = [steps[number] for number in sorted(steps)]
    return result


def _course(trace: Trace, label: Label) -> _Course:
    visits = trace.visits[label]
    counts = Counter(name for visit in visits for name in visit.readings)
    middle = visits[len(visits) // 2]
    spread = trace.steps[middle.step].tracks.places(trace.plan.scenario.motion)[1][middle.row]
    return _Course(
        label,
        np.array([*map(trace.seconds_at, visits)]),
        np.array([*map(trace.place_of, visits)]),
        math.sqrt(spread),
        frozenset(name for name, count in counts.items() if count > _STOLEN * counts.total()),
    )


def _candidates(trace: Trace, courses: Sequence[_Course]) -> Iterator[Twins]:
    for one, other in itertools.combinations(courses, 2):
        if not (one.sensors and other.sensors and one.sensors.isdisjoint(other.sensors)):
            continue
        is_shared = (one.times >= other.times[0]) & (one.times <= other.times[-1])
        if is_shared.sum() < _FEWEST_VISITS:
            continue
        places = one.places[is_shared]
        others = np.column_stack(
            [np.interp(one.times[is_shared], other.times, axis) for axis in other.places.T]
        )
        error = math.hypot(one.error, other.error)
        motion = _scatter(places)
        distance = float(np.linalg.norm(places - others, axis=1).mean())
        are_alike = motion > _MOVED * error and _scatter(places - others) < _UNALIKE * motion
        if are_alike and _may_be_confused(trace, places, one.sensors | other.sensors, distance):
            yield Twins(one.label, other.label, distance, (one.sensors, other.sensors))


def _scatter(places: Array) -> float:
    return math.sqrt(places.var(axis=0).sum())


def _may_be_confused(trace: Trace, places: Array, names: frozenset[str], distance: float) -> bool:
    """Whether all these sensors should see the places, and from so far that a fault could move them so."""
    farthest = float(np.ptp(places, axis=0).max())
    for sensor in map(trace.plan.sensors.__getitem__, names):
        if sensor.is_fixed and sensor.needs_position:
            field = sensor.field_of_view(sensor.model)
            if field.contains(places).mean() < 0.5:
                return False
            farthest = max(farthest, np.linalg.norm(field.offsets(places), axis=1).mean())
    return distance < _UNALIKE * farthest


def _is_free(course: _Course, partners: Sequence[_Course]) -> bool:
    return not any(
        each.sensors & course.sensors
        and each.times[0] < course.times[-1]
        and course.times[0] < each.times[-1]
        for each in partners
    )


def _is_usual(twins: Twins, found: Sequence[Twins], courses: Sequence[_Course]) -> bool:
    """Sensors that agree on most targets are not at fault. Then it is a convoy, partly hidden from each."""
    one, other = twins.sensors
    agreed = sum(bool(each.sensors & one and each.sensors & other) for each in courses)
    doubled = sum(bool((a & one and b & other) or (a & other and b & one)) for *_, (a, b) in found)
    return 2 * doubled > agreed
