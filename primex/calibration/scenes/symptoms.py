"""What shows, in a trace, that the model does not suit the readings, and the warnings that come of it."""

import math
from collections.abc import Iterator, Mapping, Sequence
from functools import partial

import numpy as np

from primex.association.track_arrays import Label
from primex.calibration.health import warnings
from primex.calibration.health.diagnosis import ALARM
from primex.calibration.health.examination import RecordedStep, examine
from primex.calibration.health.warnings import Notice
from primex.calibration.noises import motion_noises
from primex.calibration.scenes.trace import Trace, Visit
from primex.calibration.scenes.trials import MORE_TAKEN, Trial, likeliest, unbroken
from primex.calibration.scenes.twins import Twins, joined, twins_in
from primex.plan import Plan

_FAULTS = ("bias", "position", "clock", "scale", "unit", "disagreement")
"""A wider sigma would only hide these."""
_HIGH_NIS = 1.5
"""Beside 1. The gate cuts a misfit off, so this is a lower mark than for named targets."""
_FEWEST_BREAKS = 2
"""One may be chance: a target went, and another came."""
_BROKEN = 0.25
"""The share of the tracks that must have begun at a break."""
_MANY_READINGS = 50
_FEWEST_STEPS = 10
"""With fewer of either, it is no wonder if there is no track."""
_FEWEST_GAINED = 10
"""The readings that a looser model must take beyond `MORE_TAKEN` times as many."""
_MORE_CLUTTER = 2.0
"""Up to this many times the stated clutter does little harm, since the tracker learns where it is."""
_FEW_TAKEN = 0.15
"""This share of a sensor's bearings may well fit some track by chance."""


def notices_of(trace: Trace, is_ripe: bool) -> list[Notice] | None:
    """From the first symptom that can be explained. None if there is no symptom, which takes no time to see.

    A trace is not ripe if the run has only just begun, and its targets may be yet to come.
    """
    if twins := twins_in(trace):
        return _of_twins(trace, twins)
    misfits = _misfitting(trace)
    if unfixed := [*_ill_fitting_unfixed(trace, misfits)]:
        return unfixed
    cluttered = _cluttered(trace)
    is_broken = trace.breaks >= max(_FEWEST_BREAKS, _BROKEN * len(trace.visits))
    is_long = trace.readings.total() >= _MANY_READINGS and len(trace.steps) >= _FEWEST_STEPS
    is_empty = is_long and not trace.visits
    if not (misfits or cluttered or is_broken or is_empty):
        return None
    afresh = Trace.tracked(trace.plan, trace.steps)
    if (misfits or cluttered or is_empty) and (notices := _of_missed_readings(afresh, misfits)):
        return notices
    if is_broken and afresh.breaks >= _FEWEST_BREAKS:
        trial = unbroken(afresh)
        if 3 * trial.trace.breaks <= afresh.breaks:
            return [warnings.broken_tracks(trace.breaks, *_remedy(trial))]
    if is_empty and is_ripe and (cluttered or not _is_clutter_stated(trace)):
        return [warnings.no_track(trace.readings.total())]
    return (_examined(trace.plan, trace, trace.visits, misfits) if misfits else []) or cluttered


def _of_twins(trace: Trace, twins: Sequence[Twins]) -> list[Notice]:
    suspects = sorted({name for each in twins for own in each.sensors for name in own})
    distance = float(np.median([each.distance for each in twins]))
    causes = _examined(trace.plan, trace, joined(trace.visits, twins), suspects)
    doubled = partial(warnings.doubled, len(twins), suspects, distance)
    return [*map(doubled, causes)] or [doubled(None)]


def _of_missed_readings(trace: Trace, suspects: Sequence[str]) -> list[Notice]:
    """If a looser model is likelier, its tracks show the fault better than the run's own do."""
    trial = likeliest(trace)
    if not trial.factors:
        return []
    looser = trial.trace
    notices = _examined(trace.plan, looser, looser.visits, suspects)
    if faults := [warnings.misleading(each) for each in notices if each.cause in _FAULTS]:
        return faults
    taken = trace.taken.total()
    if looser.taken.total() < MORE_TAKEN * taken + _FEWEST_GAINED:
        return []
    return [warnings.missed_targets(taken, looser.taken.total(), *_remedy(trial))]


def _misfitting(trace: Trace) -> list[str]:
    """The sensors whose readings are far from their tracks, the worst first."""
    ratios = {}
    for name, sensor in trace.plan.sensors.items():
        nis = np.concatenate([[], *(each.nis for each in trace.sources_of(name))])
        if freedom := len(sensor.used) * np.count_nonzero(~np.isnan(nis)):
            ratio = np.nansum(nis) / freedom
            if ratio > max(_HIGH_NIS, 1 + ALARM * math.sqrt(2 / freedom)):
                ratios[name] = ratio
    return sorted(ratios, key=lambda name: -ratios[name])


def _examined(
    plan: Plan, trace: Trace, visits: Mapping[Label, list[Visit]], suspects: Sequence[str]
) -> list[Notice]:
    """As if each track were a named target. Its readings were chosen to fit, so few are outliers."""
    history = []
    for label, own in visits.items():
        text = label.text(plan.table)
        for visit in own:
            step = trace.steps[visit.step]
            (density,) = step.tracks.only([visit.row]).densities(plan.origin)
            history.append(RecordedStep(step.time, visit.readings, density, text))
    history.sort(key=lambda each: each.time)
    examination = examine(plan, history, suspects, False)
    notices = examination.notices if examination else []
    return [each for each in notices if each.cause != "outliers" and not each.targets]


def _cluttered(trace: Trace) -> list[Notice]:
    notices = []
    for name, sensor in trace.plan.sensors.items():
        stated = sensor.clutter
        scans = trace.scans_of(name)
        # A scan that is empty is seldom logged, so each one may hold a false reading.
        if stated is not None and scans >= _FEWEST_STEPS:
            allowed = (_MORE_CLUTTER * stated + 1) * scans
            if (strays := trace.strays(name)) > allowed + ALARM * math.sqrt(allowed):
                notices.append(warnings.cluttered(name, strays / scans, stated))
    return notices


def _ill_fitting_unfixed(trace: Trace, misfits: Sequence[str]) -> Iterator[Notice]:
    """Wrong bearings or ranges go to whichever track they cross, so they cannot show what is wrong."""
    if trace.taken.total() < _MANY_READINGS:
        return
    for name, count in trace.readings.items():
        clutter = (trace.plan.sensors[name].clutter or 0.0) * trace.scans_of(name)
        unfixed = sum(each.ignored["unfixed"] for each in trace.sources_of(name))
        is_left_over = unfixed > _MORE_CLUTTER * clutter + _MANY_READINGS
        if is_left_over and (name in misfits or trace.taken[name] < _FEW_TAKEN * (count - clutter)):
            yield warnings.ill_fitting(name, trace.taken[name], count)


def _is_clutter_stated(trace: Trace) -> bool:
    return all(trace.plan.sensors[name].clutter is not None for name in trace.readings)


def _remedy(trial: Trial) -> tuple[str, list[str]]:
    """The key that helped first, and in words each change that helped."""
    scenario = trial.trace.plan.scenario
    changes = {
        "q": " and ".join(
            f"{each.label} = {warnings.number(each.given, 2)}" for each in motion_noises(scenario)
        ),
        "sigma": f"sigmas that are {trial.factors.get('sigma', 1):g} times as large",
        "speed": f"targets.speed = {warnings.number(scenario.targets.speed or 0, 2)}",
    }
    return next(iter(trial.factors)), [changes[key] for key in trial.factors]
