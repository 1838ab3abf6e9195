"""The run folder: written as the run goes, so that every finished step is whole on disk."""

import itertools
import os
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from primex.inputs.cells import format_time, inert
from primex.runs.earlier import EarlierRun
from primex.runs.files import make_folder, write_json, writing
from primex.runs.job import Job
from primex.runs.outcome import Outcome
from primex.runs.ownership import digest

FORMAT = 1


def estimate_columns(names: tuple[str, ...]) -> list[str]:
    return [
        "time",
        "node",
        *names,
        *(f"cov_{a}_{b}" for a, b in itertools.combinations_with_replacement(names, 2)),
    ]


class RunFolder:
    def __init__(
        self,
        path: Path,
        job: Job,
        *,
        force: bool = False,
        keep_previous: bool = False,
        setup: Iterable[str] = (),
    ) -> None:
        """Checks the folder, and touches nothing. `setup` names the files read besides the job's logs."""
        self._path, self._job = path, job
        self._files: dict[str, int] = {}
        self._whereabouts: dict[str, Any] = {}
        has_truth = job.truth or not job.inputs
        self._digests: dict[str, str | None] = dict.fromkeys(
            ["estimates.csv", "measurements.csv", *(["truth.csv"] if has_truth else [])]
        )
        plan = job.plan
        self._names = [_cell(name) for name in plan.topology.names]
        self._columns = list(
            dict.fromkeys(column for sensor in plan.sensor_list for column in sensor.columns)
        )
        self._upper = np.triu_indices(len(plan.origin))
        make_folder(path)
        self._earlier = EarlierRun(path, [*job.inputs, *setup], force, keep_previous)

    def start(self, bus: str | None = None, pids: Mapping[str, int] | None = None) -> None:
        """Where there is an earlier run, writing waits for the first finished step."""
        self._whereabouts = {"bus": bus, "pids": pids or {}}
        if not self._earlier.in_place:
            self._begin()

    def describe(self, bus: str | None, pids: Mapping[str, int]) -> None:
        self._whereabouts = {"bus": bus, "pids": pids}
        if not self._earlier.in_place:
            self._write_description()

    def record(self, outcome: Outcome) -> None:
        plan, step = self._job.plan, outcome.step
        time = format_time(step.time)
        values = np.hstack([outcome.means[:, :, 0], outcome.covariances[:, *self._upper]]).tolist()
        text = {"measurements.csv": "" if step.readings else _line([time, "", *[""] * len(self._columns)])}
        for name, readings in step.readings.items():
            for z in readings:
                cells = dict(zip(plan.sensors[name].columns, map(repr, z.values[:, 0].tolist()), strict=True))
                text["measurements.csv"] += _line(
                    [time, _cell(name), *(cells.get(c, "") for c in self._columns)]
                )
        if step.truth:
            names = [plan.scenario.motion.names[k] for k in step.truth.components]
            header = "" if "truth.csv" in self._files else _line(["time", *names])
            text["truth.csv"] = header + _line([time, *map(repr, step.truth.values[:, 0].tolist())])
        rows = zip(outcome.states.nodes, values, strict=True)
        text["estimates.csv"] = "".join([_line([time, self._names[k], *map(repr, row)]) for k, row in rows])
        self._append(text)

    def finish(self, summary: Mapping[str, Any], failed: bool = False) -> None:
        if not self._earlier.in_place:
            self._digests = {name: digest(self._path / name) for name in self._files}
            while self._files:
                os.close(self._files.popitem()[1])
            write_json(self._path / "summary.json", summary)
            self._write_description()
        self._earlier.settle(failed)

    def _begin(self) -> None:
        header = estimate_columns(self._job.plan.scenario.motion.names)
        self._append(
            {"estimates.csv": _line(header), "measurements.csv": _line(["time", "sensor", *self._columns])}
        )
        self._write_description()

    def _write_description(self) -> None:
        description = {"format": FORMAT, **self._whereabouts, **self._job.description()}
        write_json(self._path / "run.json", description | {"sha256": self._digests})

    def _append(self, texts: Mapping[str, str]) -> None:
        """One unbuffered write for each file. If any fails, all go back to the step before."""
        if self._earlier.in_place:
            self._earlier.move_aside()
            self._begin()
        ends = {}
        for name, text in texts.items():
            with writing(self._path / name):
                try:
                    if name not in self._files:
                        flags = (
                            os.O_WRONLY | os.O_CREAT | os.O_EXCL | os.O_APPEND | getattr(os, "O_BINARY", 0)
                        )
                        self._files[name] = os.open(self._path / name, flags, 0o666)
                    file, data = self._files[name], text.encode()
                    ends[file] = os.lseek(file, 0, os.SEEK_END)
                    while data:
                        data = data[os.write(file, data) :]
                except OSError:
                    for file, end in ends.items():
                        os.ftruncate(file, end)
                    raise


def _cell(name: str) -> str:
    text = inert(name)
    return '"' + text.replace('"', '""') + '"' if any(mark in text for mark in ',;"') else text


def _line(cells: Iterable[str]) -> str:
    return ",".join(cells) + "\n"
