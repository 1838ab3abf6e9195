"""`primex.simulate`: one run in this process, returned as arrays."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from primex.errors import InputError
from primex.estimation.gaussian import Array
from primex.inputs.log_format import LogFormat
from primex.inputs.setup_files import File, load_scenario, load_topology
from primex.networks.topology import Topology
from primex.runs.engine import Engine
from primex.runs.job import prepare
from primex.runs.outcome import Outcome
from primex.runs.simulator import simulator_for
from primex.settings import Settings


@dataclass(frozen=True, eq=False)
class Result:
    """The finished run that `simulate` returns. Arrays hold NaN for an absent node or an unknown truth."""

    summary: dict[str, Any]
    """The object that `--json` prints."""
    nodes: tuple[str, ...] = field(repr=False)
    """The nodes' names, in the order of the arrays."""
    state: tuple[str, ...] = field(repr=False)
    """The names of the state's components."""
    times: Array = field(repr=False)
    """(steps,), in seconds"""
    means: Array = field(repr=False)
    """(steps, nodes, state)"""
    covariances: Array = field(repr=False)
    """(steps, nodes, state, state)"""
    truth: Array = field(repr=False)
    """(steps, state)"""
    degrees: Array | None = field(default=None, repr=False)
    """(steps, nodes, 2 or 3): the means as lat, lon and, in 3D, alt. None if the run has no origin."""
    origin: tuple[float, ...] | None = field(default=None, repr=False)
    """The lat, lon and alt of x = y = z = 0."""


def simulate(
    topology: File | Mapping[str, Any] | Topology = "grid40",
    scenario: File | Mapping[str, Any] | None = None,
    *,
    steps: int | None = None,
    measurements: File | Sequence[File] | None = None,
    truth: File | None = None,
    log_format: LogFormat | None = None,
    **settings: Any,
) -> Result:
    """Run a network in this process, as `primex simulate` does.

    `topology` is a shipped network's name, a file, a dictionary with a file's contents, or the result
    of `load_topology`. `scenario` is a file or a dictionary, and by default the paper's.
    `measurements` is a log, or a list of logs to merge; without it, the target is simulated.
    `truth` is a log to score against, and `log_format` says how the logs are written.
    `steps` is by default the scenario's number, or all of a log. `settings` are the command's options
    by name: `method`, `trigger`, `rounds`, `window`, `seed`, `drop` and so on.

    Returns a `Result`. Raises `InputError` for bad input, and `RunError` if the run cannot go on.
    """
    job = prepare(
        load_topology(topology),
        load_scenario(scenario),
        Settings.checked(settings),
        steps=steps,
        measurements=measurements,
        truth=truth,
        log_format=log_format,
    )
    if job.steps is None and measurements is None:
        raise InputError("steps: a run without end cannot be returned as arrays. Give a number above 0.")
    nodes, state = job.plan.topology.names, job.plan.scenario.motion.names
    engine, arrays = Engine(job, simulator_for(job.plan)), _Arrays(len(nodes), len(state))
    engine.run([arrays])
    times, means, covariances, true_states = map(np.array, arrays.columns)
    result, frame = (
        Result(engine.summary(), nodes, state, times, means, covariances, true_states),
        job.plan.frame,
    )
    if not (frame.origin and len(times)):
        return result
    degrees = means[:, :, job.plan.scenario.motion.position]
    present = ~np.isnan(degrees[:, :, 0])
    degrees[present] = frame.degrees(degrees[present])
    return replace(result, degrees=degrees, origin=tuple(map(float, np.array(frame.origin))))


class _Arrays:
    def __init__(self, nodes: int, n: int) -> None:
        self._shapes = (nodes, n), (nodes, n, n), (n,)
        self.columns: list[list[Any]] = [[], [], [], []]

    def record(self, outcome: Outcome) -> None:
        means, covariances, truth = (np.full(shape, np.nan) for shape in self._shapes)
        means[outcome.states.nodes] = outcome.means[:, :, 0]
        covariances[outcome.states.nodes] = outcome.covariances
        if outcome.step.truth:
            truth[outcome.step.truth.components] = outcome.step.truth.values[:, 0]
        for column, value in zip(
            self.columns, (outcome.tick.time / 10**9, means, covariances, truth), strict=True
        ):
            column.append(value)
