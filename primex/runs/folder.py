"""The run folder: written as the run goes, so that every finished step is whole on disk."""

import itertools
import os
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from primex.errors import InputError
from primex.inputs.cells import format_time, inert
from primex.runs.files import make_folder, write_json, writing
from primex.runs.job import Job
from primex.runs.outcome import Outcome

FORMAT = 1
FILES = ("run.json", "summary.json", "estimates.csv", "measurements.csv", "truth.csv")


def estimate_columns(names: tuple[str, ...]) -> list[str]:
    return [
        "time",
        "node",
        *names,
        *(f"cov_{a}_{b}" for a, b in itertools.combinations_with_replacement(names, 2)),
    ]


class RunFolder:
    def __init__(self, path: Path, job: Job, *, force: bool = False, keep_previous: bool = False) -> None:
        """Checks the folder. An earlier run in it is touched only by `start`, once the new one is sure."""
        self._path, self._job = path, job
        self._files: dict[str, int] = {}
        self._keep_previous = keep_previous
        plan = job.plan
        self._names = [_cell(name) for name in plan.topology.names]
        self._columns = list(
            dict.fromkeys(column for sensor in plan.sensor_list for column in sensor.columns)
        )
        self._upper = np.triu_indices(len(plan.origin))
        make_folder(path)
        taken = self._present_files()
        if taken and not (force or keep_previous):
            raise InputError(
                f"--out: {path} already holds {taken[0].name}. Choose another folder, or add --force."
            )
        for source in map(Path, job.inputs):
            if not keep_previous and any(source.exists() and file.samefile(source) for file in taken):
                raise InputError(
                    f"--out: this run would overwrite its own input {source}. Choose another folder."
                )

    def start(self, bus: str | None = None, pids: Mapping[str, int] | None = None) -> None:
        with writing(self._path):
            earlier = self._present_files()
            if earlier and self._keep_previous:
                aside = next(
                    p for k in itertools.count(1) if not (p := self._path / f"previous-{k}").exists()
                )
                aside.mkdir()
                for file in earlier:
                    file.rename(aside / file.name)
            for name in FILES:
                (self._path / name).unlink(missing_ok=True)
        header = estimate_columns(self._job.plan.scenario.motion.names)
        self._append(
            {"estimates.csv": _line(header), "measurements.csv": _line(["time", "sensor", *self._columns])}
        )
        self.describe(bus, pids or {})

    def describe(self, bus: str | None, pids: Mapping[str, int]) -> None:
        write_json(
            self._path / "run.json", {"format": FORMAT, "bus": bus, "pids": pids, **self._job.description()}
        )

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

    def finish(self, summary: Mapping[str, Any]) -> None:
        while self._files:
            os.close(self._files.popitem()[1])
        write_json(self._path / "summary.json", summary)

    def _present_files(self) -> list[Path]:
        return [self._path / name for name in FILES if (self._path / name).exists()]

    def _append(self, texts: Mapping[str, str]) -> None:
        """One unbuffered write for each file. If any fails, all go back to the step before."""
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
