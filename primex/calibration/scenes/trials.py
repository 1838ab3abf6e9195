"""Looser models, tried on the same readings.

A model that is too tight hides its own fault: the readings that would show it fall outside the gate. So the
tracker is run again with more noise, to see whether that helps.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import NamedTuple

from numpy.linalg import LinAlgError

from primex.calibration.evidence import FAULT
from primex.calibration.noises import (
    motion_noises,
    noise_keys,
    sensor_noises,
    with_motion_noises,
    with_sensor_keys,
)
from primex.calibration.nominal import Progress, silent
from primex.calibration.scenes.trace import TooManyPairs, Trace
from primex.errors import InputError
from primex.networks.scenario import Scenario
from primex.plan import Plan

_MOST_PAIRS = 15
"""With more tracks than this in the gate of each reading, none could be followed."""
MORE_TAKEN = 1.2
"""A looser model always takes a few more readings. Only this many times as many are a gain."""
_MOST_CHANGES = 2
"""Of different keys."""


class Loosening(NamedTuple):
    key: str
    factors: tuple[float, ...]
    """The first may be too little to show any gain, so all are tried."""
    apply: Callable[[Plan, float], Plan]


class Trial(NamedTuple):
    trace: Trace
    factors: dict[str, float]
    """By how much each key was raised."""


def with_scenario(plan: Plan, scenario: Scenario) -> Plan:
    return _replanned(replace(plan, scenario=scenario))


def _replanned(plan: Plan) -> Plan:
    return Plan.from_document(plan.document(), plan.scenario.source)


def _with_more_q(plan: Plan, factor: float) -> Plan:
    noises = {noise: noise.given * factor ** (1 / noise.power) for noise in motion_noises(plan.scenario)}
    return with_scenario(plan, with_motion_noises(plan.scenario, noises))


def _with_more_sigma(plan: Plan, factor: float) -> Plan:
    keys = noise_keys(
        plan.topology, [(noise, noise.given * factor) for noise in sensor_noises(plan.sensor_list)]
    )
    return _replanned(replace(plan, topology=with_sensor_keys(plan.topology, keys)))


def _with_more_speed(plan: Plan, factor: float) -> Plan:
    document = plan.scenario.document()
    if not (speed := plan.scenario.targets.speed):
        return plan
    targets = document["targets"] | {"speed": speed * factor}
    return with_scenario(plan, Scenario.from_document(document | {"targets": targets}, plan.scenario.source))


Q = Loosening("q", (10.0, 100.0, 1e3, 1e4), _with_more_q)
SIGMA = Loosening("sigma", (3.0, 10.0), _with_more_sigma)
SPEED = Loosening("speed", (5.0, 25.0), _with_more_speed)


def likeliest(trace: Trace, progress: Progress = silent) -> Trial:
    """Loosen in the best way, and again in another, if that is clearly likelier. `trace` was `tracked`."""
    best = Trial(trace, {})
    for _ in range(_MOST_CHANGES):
        before = best
        taken = before.trace.taken.total()
        for way in (Q, SIGMA, SPEED):
            least = before.trace.log_likelihood - FAULT
            for trial in _trials(before, way, progress):
                if trial.trace.log_likelihood > best.trace.log_likelihood + FAULT / 2:
                    best = trial
                if trial.trace.log_likelihood < least and trial.trace.taken.total() < MORE_TAKEN * taken:
                    break  # It has passed the peak.
        if best is before:
            break
    return best


def unbroken(trace: Trace, way: Loosening = Q, progress: Progress = silent) -> Trial:
    """With the least q under which the fewest tracks break.

    The likelihood cannot choose that. It prefers a q that suits the long straights, and pays for the turns.
    """
    best = Trial(trace, {})
    if trace.breaks:
        for trial in _trials(best, way, progress):
            keeps_readings = MORE_TAKEN * trial.trace.taken.total() >= trace.taken.total()
            if keeps_readings and trial.trace.breaks < best.trace.breaks:
                best = trial
            if not (keeps_readings and best.trace.breaks):
                break
    return best


def _trials(start: Trial, way: Loosening, progress: Progress) -> Iterator[Trial]:
    if way.key in start.factors:
        return
    for factor in way.factors:
        trace = start.trace
        most_pairs = 2 * trace.pairs + _MOST_PAIRS * trace.readings.total()
        try:
            plan = way.apply(trace.plan, factor)
            if plan is trace.plan:
                return
            loosened = Trace.tracked(plan, trace.steps, progress, most_pairs)
        except (InputError, TooManyPairs, LinAlgError):  # The value is past its limit, or any use.
            return
        yield Trial(loosened, start.factors | {way.key: factor})
