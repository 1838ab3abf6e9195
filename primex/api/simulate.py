"""`primex.simulate`: one run in this process, returned as arrays."""

from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from primex.errors import InputError
from primex.estimation.metrics import TrueState
from primex.estimation.stacks import Array
from primex.inputs.setup_files import File, load_scenario, load_topology
from primex.inputs.text.log_format import LogFormat
from primex.inputs.text.records import Rows
from primex.networks.geodesy import SPELLINGS
from primex.networks.topology import Topology
from primex.plan import Plan
from primex.runs.engine import Engine
from primex.runs.job import prepare
from primex.runs.outcome import Outcome
from primex.runs.store.tables import estimate_columns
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
    tracks: Mapping[str, "Result"] = field(default_factory=dict, repr=False)
    """With several targets, each label's own steps and figures. The arrays above then hold only NaN."""
    truths: Mapping[str, Array] = field(default_factory=dict, repr=False)
    """With several targets, (steps at which it is known, 1 + state) for each: the time, then its state."""
    _rows: NDArray[np.intp] | None = field(default=None, repr=False)
    """(steps, nodes): the number of each estimate's row in `estimates.csv`, or −1 if there is none."""
    _label: str | None = field(default=None, repr=False)
    """That of a track. It is empty for the whole of a run with several targets, and None with one target."""

    def table(self) -> dict[str, NDArray[Any]]:
        """Return the columns of `estimates.csv` by their titles, as `pandas.DataFrame` takes them."""
        numbers, tables = zip(*(part._own_rows() for part in self.tracks.values() or [self]), strict=True)
        order = np.argsort(np.concatenate(numbers))
        return {title: np.concatenate([table[title] for table in tables])[order] for title in tables[0]}

    def _own_rows(self) -> tuple[NDArray[np.intp], dict[str, NDArray[Any]]]:
        """The numbers of the rows that this result's own arrays fill, and their columns."""
        present = ~np.isnan(self.means[:, :, 0])
        steps, nodes = np.nonzero(present)
        upper = np.triu_indices(len(self.state))
        columns = [
            self.times[steps],
            np.array(self.nodes, object)[nodes],
            *self.means[present].T,
            *self.covariances[present][:, *upper].T,
        ]
        table = dict(zip(estimate_columns(self.state), columns, strict=True))
        if self.degrees is not None:
            table |= zip(SPELLINGS, self.degrees[present].T, strict=False)
        if self._label is not None:
            table["target"] = np.full(len(steps), self._label, object)
        return np.arange(len(steps)) if self._rows is None else self._rows[present], table


def simulate(
    topology: File | Mapping[str, Any] | Topology = "grid40",
    scenario: File | Mapping[str, Any] | None = None,
    *,
    steps: int | None = None,
    measurements: File | Rows | None = None,
    truth: File | Rows | None = None,
    log_format: LogFormat | None = None,
    **settings: Any,
) -> Result:
    """Run a network in this process, as `primex simulate` does.

    `topology` is a shipped network's name, a file, a dictionary with a file's contents, or the result
    of `load_topology`. `scenario` is a shipped name, a file or a dictionary, and by default the paper's.
    `measurements` is a log, or a list of logs to merge; without it, the target is simulated. A log is a
    file, a list of dictionaries with a log's columns, or a DataFrame.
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
    engine = Engine.simulating(job)
    arrays = _Arrays(job.plan)
    engine.run([arrays])
    summary = engine.recorder.summary()
    tracks = {label: own.result(summary["targets"][label], label) for label, own in arrays.tracks.items()}
    truths = {label: np.array(rows) for label, rows in arrays.truths.items()}
    return replace(arrays.result(summary, "" if "targets" in summary else None), tracks=tracks, truths=truths)


class _Arrays:
    def __init__(self, plan: Plan) -> None:
        self._plan = plan
        self._node_count = len(plan.topology.names)
        self._unknown = np.full(len(plan.origin), np.nan)
        self._steps: list[tuple[Any, ...]] = []
        """Each one's time, truth, means, covariances and numbers of rows."""
        self._rows = 0
        """Of `estimates.csv`, before this step."""
        self.tracks: defaultdict[str, _Arrays] = defaultdict(lambda: _Arrays(plan))
        self.truths: defaultdict[str, list[Array]] = defaultdict(list)

    def record(self, outcome: Outcome) -> None:
        numbers = np.arange(self._rows, self._rows + len(outcome.means))
        self._rows += len(numbers)
        if not outcome.has_labels:
            self._add(outcome, numbers, slice(None), outcome.step.truth)
            return
        self._add(outcome, numbers, [], None)
        truths = outcome.step.truths or {}
        rows_of = defaultdict[str, list[int]](list)
        for row, label in enumerate(outcome.states.labels):
            rows_of[label].append(row)
        for label, rows in rows_of.items():
            self.tracks[label]._add(
                outcome, numbers, rows, truths.get(label) if outcome.step.is_named else None
            )
        for label, truth in truths.items():
            self.truths[label].append(np.append(outcome.tick.time / 10**9, self._state(truth)))

    def result(self, summary: dict[str, Any], label: str | None) -> Result:
        plan = self._plan
        times, truth, means, covariances, rows = (
            np.array([step[k] for step in self._steps]) for k in range(5)
        )
        frame = plan.frame
        motion = plan.scenario.motion
        result = Result(
            summary,
            plan.topology.names,
            motion.names,
            times,
            means,
            covariances,
            truth,
            _rows=rows,
            _label=label,
        )
        if not (frame.origin and len(times)):
            return result
        degrees = means[:, :, motion.position]
        present = ~np.isnan(degrees[:, :, 0])
        degrees[present] = frame.degrees(degrees[present])
        return replace(result, degrees=degrees, origin=tuple(map(float, np.array(frame.origin))))

    def _add(
        self, outcome: Outcome, numbers: NDArray[np.intp], rows: list[int] | slice, truth: TrueState | None
    ) -> None:
        own = outcome.means[rows, :, 0], outcome.covariances[rows], numbers[rows]
        if len(own[0]) < self._node_count:
            nodes = np.array(outcome.states.nodes, int)[rows]
            own = self._spread(own[0], nodes), self._spread(own[1], nodes), self._spread(own[2], nodes, -1)
        self._steps.append((outcome.tick.time / 10**9, self._state(truth), *own))

    def _spread(self, rows: NDArray[Any], nodes: NDArray[np.int_], absent: float = np.nan) -> NDArray[Any]:
        """With a row for every node."""
        whole = np.full((self._node_count, *rows.shape[1:]), absent)
        whole[nodes] = rows
        return whole

    def _state(self, truth: TrueState | None) -> Array:
        if not truth:
            return self._unknown
        state = self._unknown.copy()
        state.put(truth.components, truth.values)
        return state
