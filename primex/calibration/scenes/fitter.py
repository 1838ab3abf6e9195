"""The fit where targets have no names: tracking and fitting in turn, until they agree."""

import contextlib
import itertools
import logging
import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from primex.association.existence import usual_coast
from primex.calibration.fitting.fitted_values import Fit, Value
from primex.calibration.fitting.fitter import FEWEST_STEPS, fit_steps
from primex.calibration.noises import motion_noises, with_sensor_keys
from primex.calibration.nominal import Progress
from primex.calibration.scenes.trace import Trace, Visit
from primex.calibration.scenes.trials import Q, likeliest, unbroken, with_scenario
from primex.calibration.scenes.twins import joined, twins_in
from primex.errors import InputError
from primex.estimation.reading import NANOSECONDS
from primex.inputs.steps import Step
from primex.networks.scenario import Scenario
from primex.networks.topology import Topology
from primex.plan import Plan

log = logging.getLogger(__name__)

_MOST_ROUNDS = 4
_SETTLED = 0.03
"""The share of the tracks' readings that may still change hands in the last round."""
_FASTER = 1.5
"""Targets that are up to this much faster than the stated speed are found all the same."""
_FEWEST_READINGS = 20
_UNUSED = ("outlier_sigmas", "filter")
"""A fit may choose these for named targets. The tracker of unnamed ones has no use for them."""


def fit_scene(plan: Plan, steps: Sequence[Step], source: str, progress: Progress) -> Fit:
    """Raises InputError if the readings make no tracks."""
    try:
        return _fitted(plan, steps, source, progress)
    except np.linalg.LinAlgError:
        raise InputError(
            f"{source}: a covariance is singular to rounding. Bring q and the sigmas closer in scale."
        ) from None


def _fitted(plan: Plan, steps: Sequence[Step], source: str, progress: Progress) -> Fit:
    trace = likeliest(Trace.tracked(plan, steps, progress), progress).trace
    named = _with_names(plan)
    before: set[tuple[Any, ...]] = set()
    for number in range(1, _MOST_ROUNDS + 1):
        own = _steps_by_track(unbroken(trace, Q, progress).trace, source)
        links = _links(own)
        is_last = number == _MOST_ROUNDS or len(links ^ before) < _SETTLED * len(links)
        with contextlib.nullcontext() if is_last else _quietly():
            fit = _without_names(fit_steps(named, own, source, progress), plan, _speed(plan, trace))
        trace = Trace.tracked(_plan_of(fit, plan), steps, progress)
        before = links
        if is_last:
            break
    log.info("%s: the fit pools %s tracks.", source, f"{len({step.targets for step in own}):,}")
    return _with_rates(*_with_turns_followed(fit, trace, progress))


def _steps_by_track(trace: Trace, source: str) -> list[Step]:
    steps = [
        Step(trace.steps[visit.step].time, visit.readings, targets=(label.text(trace.plan.table),))
        for label, visits in joined(trace.visits, twins_in(trace)).items()
        if len(visits) >= FEWEST_STEPS
        for visit in visits
    ]
    if sum(len(step.readings) for step in steps) < _FEWEST_READINGS:
        raise InputError(
            f"{source}: its {trace.readings.total():,} readings make too few tracks to fit. Give a longer "
            "recording, and check the units, the sigmas, q, targets.speed and any scan_period."
        )
    return steps


def _links(steps: Sequence[Step]) -> set[tuple[Any, ...]]:
    """Which reading follows which in a track. That does not depend on the labels."""
    links: set[tuple[Any, ...]] = set()
    for _, own in itertools.groupby(steps, lambda step: step.targets):
        readings = [
            id(each) for step in own for name in sorted(step.readings) for each in step.readings[name]
        ]
        links.update(itertools.pairwise(readings))
    return links


@contextlib.contextmanager
def _quietly() -> Iterator[None]:
    """Only the last round's warnings hold."""
    fitting = logging.getLogger("primex.calibration.fitting")
    level = fitting.level
    fitting.setLevel(logging.ERROR)
    try:
        yield
    finally:
        fitting.setLevel(level)


def _with_names(plan: Plan) -> Plan:
    """The plan for the tracks' own readings. Each starts from those, and not from a prior."""
    document = {
        key: value for key, value in plan.scenario.document().items() if key not in ("prior", "acquire")
    }
    document |= {"dimensions": plan.scenario.motion.dimensions, "targets": {}}
    return with_scenario(plan, Scenario.from_document(document, plan.scenario.source))


def _speed(plan: Plan, trace: Trace) -> float | None:
    """The sigma of the tracks' velocities on each axis, if the stated one is clearly too low."""
    seen = math.sqrt(np.mean(trace.speeds() ** 2) / 2)
    stated = plan.scenario.targets.speed
    return float(f"{seen:.2g}") if stated and seen > _FASTER * stated else None


def _without_names(fit: Fit, plan: Plan, speed: float | None) -> Fit:
    scenario = plan.scenario.document() | {
        key: fit.scenario[key] for key in ("motion", "height") if key in fit.scenario
    }
    values = [value for value in fit.values if value.name not in _UNUSED]
    if speed:
        scenario["targets"] = scenario["targets"] | {"speed": speed}
        values.insert(0, Value(None, "speed", speed, None, "raised, as the tracks are faster than it said"))
    return Fit(fit.topology, scenario, tuple(values))


def _plan_of(fit: Fit, given: Plan) -> Plan:
    document = given.document()
    origin = {key: value for key, value in document["scenario"].items() if key == "origin"}
    document |= {"topology": fit.topology, "scenario": origin | fit.scenario}
    return Plan.from_document(document, given.scenario.source)


def _with_turns_followed(fit: Fit, trace: Trace, progress: Progress) -> tuple[Fit, Trace]:
    """The likeliest q is an average, which may be too small to hold a track in a turn."""
    trial, factors = unbroken(trace, Q._replace(factors=(3.0, 10.0, 30.0)), progress)
    if not factors:
        return fit, trace
    raised = {noise.label: noise.given for noise in motion_noises(trial.plan.scenario)}
    note = "raised, as tracks broke at turns with less"
    values = [
        Value(None, value.name, raised[value.name], None, note) if value.name in raised else value
        for value in fit.values
    ]
    scenario = fit.scenario | {"motion": trial.plan.scenario.document()["motion"]}
    return Fit(fit.topology, scenario, tuple(values)), trial


def _with_rates(fit: Fit, trace: Trace) -> Fit:
    values = [value for name in trace.plan.sensors for value in _rates(trace, name)]
    keys: dict[str, dict[str, float]] = {}
    for value in values:
        keys.setdefault(str(value.sensor), {})[value.name] = value.value
    topology = with_sensor_keys(Topology.from_document(fit.topology, "the fit"), keys)
    order = trace.plan.sensor_index
    values = sorted([*fit.values, *values], key=lambda value: order.get(value.sensor or "", -1))
    return Fit(topology.document(), fit.scenario, tuple(values))


def _rates(trace: Trace, name: str) -> Iterator[Value]:
    """A sensor's detection and clutter. Empty scans are seldom logged, so scans are counted by time."""
    gaps = np.concatenate([[], *(np.diff(_times(trace, name, own)) for own in trace.visits.values())])
    gaps = gaps[gaps > 0]
    scans = trace.scans_of(name)
    if len(gaps) >= _FEWEST_READINGS:
        period = trace.plan.sensors[name].scan_period or float(np.quantile(gaps, 0.25))
        # A longer gap is a target that was hidden, which is not the sensor's fault.
        counts = np.maximum(np.round(gaps[gaps <= usual_coast(period, 0.5)] / period), 1)
        if len(counts):
            chance = len(counts) / counts.sum()
            error = math.sqrt((chance * (1 - chance) + 1 / counts.sum()) / counts.sum())
            yield Value(name, "detection_probability", round(float(chance), 3), error)
        times = [step.time / NANOSECONDS for step in trace.steps if name in step.readings]
        scans = 1 + float(np.minimum(np.diff(times), usual_coast(period, 0.5)).sum()) / period
    if scans >= FEWEST_STEPS:
        strays = trace.strays(name)
        yield Value(name, "clutter", float(f"{strays / scans:.3g}"), math.sqrt(strays + 1) / scans)


def _times(trace: Trace, name: str, visits: Sequence[Visit]) -> list[float]:
    return [
        trace.seconds_at(visit) + reading.delay / NANOSECONDS
        for visit in visits
        for reading in visit.readings.get(name, ())
    ]
