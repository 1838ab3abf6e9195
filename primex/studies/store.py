"""A study's folder. Each finished task is kept at once, so an interrupted study resumes."""

import logging
import os
import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from primex.errors import InputError
from primex.files import (
    holds_keys,
    make_folder,
    not_own,
    read_json,
    require_own,
    write_json,
    write_whole,
    writing,
)
from primex.studies.design import KEY_DIGITS, Cell, Design, Task
from primex.studies.results import COLUMNS, Row, as_csv
from primex.studies.trial import SCENE_FIGURES, SCENE_SUMS, Trial

log = logging.getLogger(__name__)

FORMAT = 1
TRACKER = 2
"""The version of the tracker of unnamed targets. A study that names none was made with the first."""


class StudyFolder:
    def __init__(self, path: Path, design: Design, force: bool) -> None:
        """Checks the folder. An earlier study in it is touched only once a new task has finished."""
        self._definition = path / "study.json"
        self._results = path / "results.csv"
        self._parts = path / "parts"
        self._design = design
        make_folder(path)
        stored = read_json(self._definition)
        is_study = holds_keys(stored, "format", "cells", "topology", "scenario")
        require_own([self._definition], lambda file: is_study)
        require_own([self._results], lambda file: is_study and _is_results(file))
        if os.path.lexists(self._parts) and not (is_study and self._parts.is_dir()):
            raise not_own(self._parts)
        self._begun = is_study and not force
        if self._begun and not (stored["format"] == FORMAT and design.is_described_by(stored)):
            raise InputError(f"--out: {path} holds a different study. Choose another folder, or add --force.")
        self._description: dict[str, Any] = stored if self._begun else {"format": FORMAT, **design.document()}
        if design.scenario.targets.associate and not self._begun:
            self._description["tracker"] = TRACKER
        elif design.scenario.targets.associate and stored.get("tracker") != TRACKER:
            self._require_finished(path)

    def _require_finished(self, path: Path) -> None:
        """Runs of two trackers must not be averaged."""
        if not all(self.load(task) for cell in self._design.cells for task in self.tasks(cell)):
            raise InputError(
                f"--out: {path} holds a study that another release's tracker of unnamed targets began, so it "
                "cannot be resumed. Choose another folder, or add --force to make all its runs again."
            )
        log.warning(
            "%s: these figures are from another release's tracker of unnamed targets. "
            "Add --force to make the runs again.",
            path,
        )

    def tasks(self, cell: Cell) -> list[Task]:
        """A cell that was begun run by run keeps its small tasks, so that the finished ones are reused."""
        usual = self._design.tasks(cell)
        small = self._design.tasks(cell, small=True)
        # The last task can be the same in both divisions, so it does not show which one was used.
        seeds = {task.seeds for task in usual}
        return small if any(self.load(task) for task in small if task.seeds not in seeds) else usual

    def load(self, task: Task) -> Trial | None:
        """The task's result, unless it is missing or damaged and must be run again."""
        part = read_json(self._part(task)) if self._begun else None
        is_scene = self._design.scenario.targets.is_scene
        if not (isinstance(part, dict) and tuple(part) == Trial._fields[: None if is_scene else -1]):
            return None
        trial = Trial(**part)
        runs = [len(task.seeds)]
        steps = [task.steps]
        series = [*trial[:6]]
        lengths = runs * 4 + steps * 2
        if is_scene:
            scene = trial.scene if isinstance(trial.scene, dict) else {}
            series += [scene.get(key, []) for key in (*SCENE_FIGURES, *SCENE_SUMS)]
            lengths += runs * len(SCENE_FIGURES) + steps * len(SCENE_SUMS)
            if "idf1" in scene:
                series.append(scene["idf1"])
                lengths += runs
        whole = all(
            isinstance(values, list)
            and len(values) == length
            and all(type(value) is float for value in values)
            for values, length in zip(series, lengths, strict=True)
        )
        return trial if whole and isinstance(trial.seconds_per_step, float) == task.timed else None

    def save(self, task: Task, trial: Trial) -> None:
        if not self._begun:
            self._begin()
        with writing(self._parts):
            self._parts.mkdir(exist_ok=True)
        write_json(self._part(task), {k: v for k, v in trial._asdict().items() if v or k != "scene"})

    def finish(self, rows: Sequence[Row]) -> None:
        require_own([self._results], _is_results)
        write_whole(self._results, as_csv(rows))

    def _begin(self) -> None:
        with writing(self._parts.parent):
            for file in filter(_is_part, list(self._parts.glob("*.json"))):
                file.unlink()
            self._results.unlink(missing_ok=True)
        write_json(self._definition, self._description)
        self._begun = True

    def _part(self, task: Task) -> Path:
        """Named by the settings that existed when the study began, so that a new one renames nothing."""
        names = [name for name in self._description["cells"][0] if name != "label"]
        settings = {name: task.plan["settings"][name] for name in names}
        return self._parts / f"{replace(task, plan=task.plan | {'settings': settings}).key()}.json"


def _is_part(file: Path) -> bool:
    is_key = re.fullmatch("[0-9a-f]" * KEY_DIGITS, file.stem)
    return bool(is_key) and holds_keys(read_json(file), "rmse_by_step")


def _is_results(file: Path) -> bool:
    """Columns are only ever added at the end, so each release's header is the start of today's."""
    with file.open(encoding="utf-8", errors="replace") as lines:
        header = tuple(lines.readline(2**16).rstrip("\n").split(","))
    return "nees_high" in header and header == COLUMNS[: len(header)]
