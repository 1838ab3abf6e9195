"""`primex.fit` and `primex.smooth`."""

import contextlib
import itertools
import logging
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from primex.calibration.fitting.fitted_values import Fit
from primex.calibration.fitting.fitter import FEWEST_STEPS, fit_steps
from primex.calibration.fitting.named import steps_by_name
from primex.calibration.fitting.smoothing import Smoothed, smooth_steps
from primex.calibration.nominal import Progress, silent
from primex.calibration.scenes.fitter import fit_scene
from primex.errors import InputError, listed
from primex.inputs.setup_files import File, load_scenario, load_topology
from primex.inputs.steps import Step
from primex.inputs.text.log_format import LogFormat
from primex.inputs.text.records import Rows, logs_of
from primex.networks.topology import Topology
from primex.runs.job import Job, prepare
from primex.runs.store.stored import job_of
from primex.settings import Settings

log = logging.getLogger(__name__)

_UNKNOWN_TARGET: Mapping[str, Any] = {"motion": {"kind": "constant-velocity", "q": 1.0}}
_FEWEST_VALUES = 20
"""With fewer, q cannot be told from the sigmas."""
# Time grows with the values read, and memory with that times the sensors' columns.
_MOST_VALUES = 100_000
_MOST_CELLS = 3_000_000


def fit(
    topology: File | Mapping[str, Any] | Topology,
    scenario: File | Mapping[str, Any] | None = None,
    *,
    measurements: File | Rows,
    steps: int | None = None,
    log_format: LogFormat | None = None,
) -> Fit:
    """Find q, the sigmas and the sensors' calibration from a recording, as `primex fit` does.

    `topology`, `scenario`, `measurements` and `log_format` are as for `simulate`. Without a scenario, the
    target moves at a nearly constant velocity from an unknown start. `steps` uses only the first so many.

    Returns a `Fit`: the fitted `topology` and `scenario` as dictionaries, and `values`, which lists each
    as (sensor, name, value, standard error, note). Raises `InputError` if the recording does not fit.
    """
    logs = logs_of(measurements, "measurements")  # They may be read more than once.
    job = prepare_fit(
        load_topology(topology), scenario, steps=steps, measurements=logs, log_format=log_format
    )
    return fit_job(job, silent)


def smooth(
    source: File | Mapping[str, Any] | Topology,
    scenario: File | Mapping[str, Any] | None = None,
    *,
    measurements: File | Rows | None = None,
    log_format: LogFormat | None = None,
) -> Smoothed:
    """Work out the best track in hindsight, as `primex smooth` does, but without writing a file.

    Give a run folder alone as `source`. Or give a topology there, with `scenario`, `measurements` and
    any `log_format` as for `simulate`.

    Returns an object with the names of the `state`, and the arrays `times` (steps,), `means`
    (steps, state) and `covariances` (steps, state, state). With named targets, its `tracks` maps each
    name to such an object.
    """
    if measurements is not None and scenario is not None:
        setup = load_topology(source), load_scenario(scenario), Settings()
        job = prepare(*setup, measurements=measurements, log_format=log_format)
    elif isinstance(source, Mapping | Topology) or measurements is not None or scenario or log_format:
        raise InputError("smooth: give a run folder alone, or a topology, a scenario and measurements.")
    else:
        job = job_of(Path(source))
    return smooth_steps(job.plan, steps_to_smooth(job), silent)


def prepare_fit(topology: Topology, scenario: File | Mapping[str, Any] | None, **recording: Any) -> Job:
    """The job for a fit. Where a graph file gives a node two names, it takes the one that the log uses."""
    given = load_scenario(_UNKNOWN_TARGET if scenario is None else scenario).with_nodes_renamed(
        topology.aliases
    )
    if topology.aliases:
        for names in ({}, {name: alias for alias, name in topology.aliases.items()}):
            nodes = {names.get(name, name): node for name, node in topology.nodes.items()}
            links = tuple((names.get(a, a), names.get(b, b)) for a, b in topology.links)
            with contextlib.suppress(InputError):
                renamed = replace(topology, nodes=nodes, links=links, aliases={})
                return prepare(renamed, given.with_nodes_renamed(names), Settings(), **recording)
    return prepare(topology, given, Settings(), **recording)


def fit_job(job: Job, progress: Progress) -> Fit:
    source = listed(job.measurements, 4)
    steps = _steps_to_fit(job)
    if job.feed.named:
        named = _long_enough(steps_by_name(job.plan, steps), source)
        steps = [step for own in named.values() for step in own]
    if (
        len(steps) < FEWEST_STEPS
        or len({step.time for step in steps}) < 2
        or sum(map(_size, steps)) < _FEWEST_VALUES
    ):
        raise InputError(
            f"{source}: too short to fit. Give at least {FEWEST_STEPS} steps and {_FEWEST_VALUES} values; "
            "some hundreds of readings from each sensor are better."
        )
    with np.errstate(all="ignore"):  # What goes wrong with the numbers is refused there.
        return (fit_scene if job.plan.associates else fit_steps)(job.plan, steps, source, progress)


def _long_enough(named: Mapping[str, list[Step]], source: str) -> dict[str, list[Step]]:
    kept = {label: own for label, own in named.items() if len(own) >= FEWEST_STEPS}
    left_out = f" The other {len(named) - len(kept):,} have under {FEWEST_STEPS} steps each."
    log.info(
        "%s: the fit pools %s named targets.%s", source, f"{len(kept):,}", left_out * (len(kept) < len(named))
    )
    return kept


def steps_to_smooth(job: Job) -> list[Step]:
    if job.plan.scenario.targets.associate:
        raise InputError(
            f"{job.plan.scenario.source}: targets.associate: smooth must know whose each reading is. "
            "Give a recording of one target, or with a target column, and remove this key."
        )
    return _steps_of(job)


def _steps_of(job: Job) -> list[Step]:
    steps = list(itertools.islice(filter(None, job.feed), job.steps))
    if not any(step.readings for step in steps):
        raise InputError(f"{listed(job.measurements, 4)}: there are no readings. Give a recording with some.")
    return steps


def _steps_to_fit(job: Job) -> list[Step]:
    steps = _steps_of(job)
    columns = sum(len(sensor.columns) for sensor in job.plan.sensor_list)
    most = min(_MOST_VALUES, _MOST_CELLS // columns)
    count = int(np.searchsorted(np.cumsum([_size(step) for step in steps]), most)) + 1
    if count < len(steps):
        log.info(
            "The fit uses the first %s of %s steps, to bound time and memory.",
            f"{count:,}",
            f"{len(steps):,}",
        )
    return steps[:count]


def _size(step: Step) -> int:
    return sum(len(z.values) - len(z.absent) for readings in step.readings.values() for z in readings)
