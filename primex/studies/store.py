"""A study's folder. Each finished task is kept at once, so an interrupted study resumes."""

import json
import shutil
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from primex.errors import InputError
from primex.runs.files import make_folder, write_json, write_whole, writing
from primex.studies.design import Design, Task
from primex.studies.results import Row, as_csv
from primex.studies.trial import Trial

FORMAT = 1


class StudyFolder:
    def __init__(self, path: Path, design: Design, force: bool) -> None:
        self._path, self._parts = path, path / "parts"
        make_folder(path)
        stored = _read(path / "study.json")
        description: Any = {"format": FORMAT, **design.document()}
        same = isinstance(stored, dict) and stored.get("format") == FORMAT and design.is_described_by(stored)
        if same and not force:
            description = stored
        self._settings = [name for name in description["cells"][0] if name != "label"]
        taken = (path / "study.json").exists() or (path / "results.csv").exists()
        if taken and not force and not same:
            raise InputError(f"--out: {path} holds a different study. Choose another folder, or add --force.")
        with writing(path):
            if force and taken:
                shutil.rmtree(self._parts, ignore_errors=True)
                (path / "results.csv").unlink(missing_ok=True)
            self._parts.mkdir(exist_ok=True)
        write_json(path / "study.json", description)

    def load(self, task: Task) -> Trial | None:
        """The task's result, unless it is missing or damaged and must be run again."""
        part = _read(self._part(task))
        if not (isinstance(part, dict) and tuple(part) == Trial._fields):
            return None
        *series, seconds = part.values()
        lengths = [len(task.seeds)] * 4 + [task.steps] * 2
        whole = all(
            isinstance(values, list)
            and len(values) == length
            and all(type(value) is float for value in values)
            for values, length in zip(series, lengths, strict=True)
        )
        return Trial(**part) if whole and isinstance(seconds, float) == task.timed else None

    def save(self, task: Task, trial: Trial) -> None:
        write_json(self._part(task), trial._asdict())

    def finish(self, rows: Sequence[Row]) -> None:
        write_whole(self._path / "results.csv", as_csv(rows))

    def _part(self, task: Task) -> Path:
        """Named by the settings that existed when the study began, so that a new one renames nothing."""
        settings = {name: task.plan["settings"][name] for name in self._settings}
        return self._parts / f"{replace(task, plan=task.plan | {'settings': settings}).key()}.json"


def _read(path: Path) -> Any:
    try:
        return json.loads(path.read_bytes())
    except (OSError, ValueError):
        return None
