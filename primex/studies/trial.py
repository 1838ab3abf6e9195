"""Doing one task of a study, through the same engine and nodes as a single run."""

import contextlib
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from primex.errors import RunError
from primex.estimation.stacks import Array
from primex.plan import Plan
from primex.runs.engine import Engine
from primex.runs.job import Job
from primex.runs.outcome import Outcome
from primex.runs.scoring import GOSPA_KEYS
from primex.simulation.scene import simulation
from primex.simulation.sharing import SharedEstimators
from primex.studies.batching import BatchEstimators
from primex.studies.design import Task

# Enough to fill the default window, after which every step costs the same.
_TIMED_STEPS = 20
SCENE_FIGURES = (*GOSPA_KEYS, "identity_switches")
SCENE_SUMS = ("gospa_by_step", "scored_by_step")
_UNSCORED = np.full(1, np.nan)


class Trial(NamedTuple):
    """A task's figures. The first four have one value for each run, the next two a sum for each step."""

    rmse: list[float]
    nees: list[float]
    transmission_rate: list[float]
    bytes_per_step: list[float]
    rmse_by_step: list[float]
    nees_by_step: list[float]
    seconds_per_step: float | None
    scene: dict[str, list[float]] | None = None
    """With several targets: `SCENE_FIGURES` for each run, `SCENE_SUMS`, and without names `idf1`."""


class _Run(NamedTuple):
    summary: dict[str, Any]
    errors: Array
    """(steps, 2): the RMSE and the NEES. With several targets they may be NaN, and GOSPA follows."""


class _Errors:
    def __init__(self) -> None:
        self.rows: list[Any] = []

    def record(self, outcome: Outcome) -> None:
        errors = [_UNSCORED if each is None else each for each in (outcome.rmse, outcome.nees)]
        self.rows.append([*errors, [outcome.gospa["gospa"]]] if outcome.gospa else errors)


def run_task(task: Task) -> Trial:
    base = Plan.from_document(task.plan, "the study")
    together: dict[int, _Run] = {}
    if task.batched and len(task.seeds) > 1:
        # One run that loses the target can make the whole pass fail. All runs are then made alone, where a
        # real failure is raised again.
        with contextlib.suppress(RunError):
            together = _pass(base, task.seeds, task.steps)
    runs = [together.get(seed) or _alone(base, seed, task.steps) for seed in task.seeds]
    rmse, nees, *gospa = np.stack([run.errors for run in runs], axis=2).swapaxes(0, 1)
    # A step in which no track was assigned to a target has no RMSE, and nor may a whole run.
    scored = ~np.isnan(rmse)
    rmse = np.nan_to_num(rmse)
    nees = np.nan_to_num(nees)
    scene = None
    steps = np.where(scored.any(axis=0), scored.sum(axis=0), np.nan)
    if gospa:
        scene = {key: [float(run.summary[key]) for run in runs] for key in SCENE_FIGURES}
        if base.associates:
            scene["idf1"] = [float(run.summary["idf1"]) for run in runs]
        scene |= zip(SCENE_SUMS, np.array([*gospa, scored], float).sum(axis=2).tolist(), strict=True)
    seconds = None
    if task.timed:
        # Runtime is that of a single run, never a share of a batch.
        first = task.seeds[0]
        single = _alone(base, first, min(task.steps, _TIMED_STEPS)) if first in together else runs[0]
        seconds = single.summary["seconds_per_step"]
    return Trial(
        (rmse.sum(axis=0) / steps).tolist(),
        (nees.sum(axis=0) / steps).tolist(),
        [run.summary["transmission_rate"] for run in runs],
        [run.summary["bytes_sent"] / task.steps for run in runs],
        rmse.sum(axis=1).tolist(),
        nees.sum(axis=1).tolist(),
        seconds,
        scene,
    )


def _alone(base: Plan, seed: int, steps: int) -> _Run:
    return _pass(base, range(seed, seed + 1), steps)[seed]


def _pass(base: Plan, seeds: range, steps: int) -> dict[int, _Run]:
    """One pass through the nodes. Of many runs, it leaves out those that need an acquisition."""
    plan = replace(base, settings=replace(base.settings, seed=seeds[0]))
    strayed = np.zeros(len(seeds), bool)
    estimators = BatchEstimators(plan, strayed) if len(seeds) > 1 else SharedEstimators(plan)
    job = Job(estimators.plan, simulation(plan, seeds), steps)
    errors = _Errors()
    engine = Engine.simulating(
        job, estimators=estimators, stop_requested=lambda: bool(strayed.all()), compare=False
    )
    engine.run([errors])
    summary = engine.recorder.summary()
    table = np.array(errors.rows)
    return {seed: _Run(summary, table[..., k]) for k, seed in enumerate(seeds) if not strayed[k]}
