"""Doing one task of a study, through the same engine and nodes as a single run."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from primex.fusion.plan import Plan
from primex.runs.engine import Engine
from primex.runs.job import Job
from primex.runs.outcome import Outcome
from primex.runs.simulator import Simulator
from primex.runs.target import Target
from primex.studies.design import Task

# Enough to fill the default window, after which every step costs the same.
_TIMED_STEPS = 20


class Trial(NamedTuple):
    """A task's figures. The first four have one value for each run, the next two a sum for each step."""

    rmse: list[float]
    nees: list[float]
    transmission_rate: list[float]
    bytes_per_step: list[float]
    rmse_by_step: list[float]
    nees_by_step: list[float]
    seconds_per_step: float | None


class _Errors:
    def __init__(self) -> None:
        self.rows: list[Any] = []

    def record(self, outcome: Outcome) -> None:
        self.rows.append((outcome.rmse, outcome.nees))


def run_task(task: Task) -> Trial:
    base = Plan.from_document(task.plan, "the study")
    groups = [task.seeds] if task.batched else [range(seed, seed + 1) for seed in task.seeds]
    passes = [_run(base, seeds, task.steps) for seeds in groups]
    summaries = [summary for (summary, _), seeds in zip(passes, groups, strict=True) for _ in seeds]
    rmse, nees = np.concatenate([np.array(errors.rows) for _, errors in passes], axis=2).swapaxes(0, 1)
    seconds = None
    if task.timed:
        # Runtime is that of a single run, never a share of a batch.
        single = (
            passes[0] if len(groups[0]) == 1 else _run(base, task.seeds[:1], min(task.steps, _TIMED_STEPS))
        )
        seconds = single[0]["seconds_per_step"]
    return Trial(
        rmse.mean(axis=0).tolist(),
        nees.mean(axis=0).tolist(),
        [summary["transmission_rate"] for summary in summaries],
        [summary["bytes_sent"] / task.steps for summary in summaries],
        rmse.sum(axis=1).tolist(),
        nees.sum(axis=1).tolist(),
        seconds,
    )


def _run(base: Plan, seeds: range, steps: int) -> tuple[dict[str, Any], _Errors]:
    plan = Plan(base.topology, base.scenario, replace(base.settings, seed=seeds[0]), len(seeds))
    engine, errors = (
        Engine(Job(plan, Target(plan, seeds), steps), Simulator(plan, judges=False), compare=False),
        _Errors(),
    )
    engine.run([errors])
    return engine.summary(), errors
