"""The run folder: written as the run goes, so that every finished step is whole on disk."""

import csv
import os
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from primex.files import make_folder, write_json, write_whole, writing
from primex.runs.job import Job
from primex.runs.outcome import Outcome
from primex.runs.store.earlier import EarlierRun
from primex.runs.store.ownership import digest
from primex.runs.store.tables import Tables, csv_cell, line

FORMAT = 1
_APPEND = os.O_WRONLY | os.O_APPEND | getattr(os, "O_BINARY", 0)


class RunFolder:
    def __init__(
        self,
        path: Path,
        job: Job,
        *,
        force: bool = False,
        keep_previous: bool = False,
        setup: Iterable[str] = (),
        fixes: bool = False,
    ) -> None:
        """Checks the folder, and touches nothing. `setup` names the files read besides the job's logs.

        With `fixes`, each estimate says whether it is one.
        """
        self._path = path
        self._job = job
        self._files: dict[str, int] = {}
        self._whereabouts: dict[str, Any] = {}
        has_truth = job.truth or not job.inputs
        self._digests: dict[str, str | None] = dict.fromkeys(
            ["estimates.csv", "measurements.csv", *(["truth.csv"] if has_truth else [])]
        )
        self._named = job.feed.named
        self._tables = Tables(job.plan, self._named, fixes)
        self._headers = self._tables.headers()
        make_folder(path)
        self._earlier = EarlierRun(path, [*job.inputs, *setup], force, keep_previous)

    @property
    def size(self) -> int:
        """Of its tables, in bytes."""
        return sum(os.fstat(file).st_size for file in self._files.values())

    @property
    def is_removed(self) -> bool:
        """Whether someone has deleted a table, which then takes space and can never be read."""
        return any(not os.fstat(file).st_nlink for file in self._files.values())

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
        text = {"measurements.csv": self._tables.measurements(outcome)}
        if truth := self._tables.truth(outcome, "truth.csv" not in self._files):
            text["truth.csv"] = truth
        text["estimates.csv"] = self._tables.estimates(outcome)
        if self._earlier.in_place:
            self._earlier.move_aside()
            self._begin()
        for name, columns in self._tables.headers().items():
            if columns != self._headers[name]:
                self._widen(name, columns)
        if self._named != outcome.step.is_named:
            self._named = outcome.step.is_named
            self._write_description()
        self._append(text)

    def finish(self, summary: Mapping[str, Any] | None, failed: bool = False) -> None:
        if not self._earlier.in_place:
            self._digests = {name: digest(self._path / name) for name in self._files}
            self.close()
            if summary is not None:
                write_json(self._path / "summary.json", summary)
            self._write_description()
        self._earlier.settle(failed)

    def close(self) -> None:
        while self._files:
            os.close(self._files.popitem()[1])

    def _begin(self) -> None:
        self._headers = self._tables.headers()
        self._append({name: line(header) for name, header in self._headers.items()})
        self._write_description()

    def _widen(self, name: str, header: list[str]) -> None:
        """Give a table more columns, which are empty in the rows so far. Readers see it before or after."""
        path = self._path / name
        with writing(path):
            with path.open(encoding="utf-8", newline="") as narrow:
                rows = csv.DictReader(narrow)
                lines = (line(csv_cell(row.get(column, "")) for column in header) for row in rows)
                text = line(header) + "".join(lines)
            os.close(self._files.pop(name))
            write_whole(path, text.encode())
            self._files[name] = os.open(path, _APPEND | getattr(os, "O_NOFOLLOW", 0))
        self._headers[name] = header
        self._write_description()

    def _write_description(self) -> None:
        description = {"format": FORMAT, **self._whereabouts, **self._job.description(self._named)}
        write_json(self._path / "run.json", description | {"sha256": self._digests})

    def _append(self, texts: Mapping[str, str]) -> None:
        """One unbuffered write for each file. If any fails, all go back to the step before."""
        ends = {}
        for name, text in texts.items():
            with writing(self._path / name):
                try:
                    if name not in self._files:
                        self._files[name] = os.open(
                            self._path / name, _APPEND | os.O_CREAT | os.O_EXCL, 0o666
                        )
                    file = self._files[name]
                    data = text.encode()
                    ends[file] = os.lseek(file, 0, os.SEEK_END)
                    while data:
                        data = data[os.write(file, data) :]
                except OSError:
                    for file, end in ends.items():
                        os.ftruncate(file, end)
                    raise
