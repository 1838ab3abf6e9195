"""The run that a folder holds already, and what becomes of it when another is written there."""

import filecmp
import logging
import os
import re
import stat
import sys
from collections.abc import Iterable, Iterator
from pathlib import Path

from primex.errors import InputError
from primex.files import writing
from primex.runs.store.ownership import LOGS, is_damaged, own_files, rows

log = logging.getLogger(__name__)


class EarlierRun:
    """It moves to `previous-N` for the new run's first step, and is removed only after that run's last."""

    def __init__(self, folder: Path, inputs: Iterable[str], force: bool, keep: bool) -> None:
        """`inputs` are the paths that the new run reads, with "-" for standard input."""
        self._folder = folder
        self._keep = keep or is_damaged(folder)
        """Nothing shows that the tables of a damaged run are unedited, so they are never removed."""
        self._files = own_files(folder)
        self._aside: Path | None = None
        if self._files and not (force or keep):
            raise InputError(
                f"--out: {folder} already holds a run. Choose another folder, add --keep-previous to move "
                "it aside, or add --force to replace it."
            )
        sources = {source: status for source in inputs if (status := _status(source))}
        self._piped = any(not stat.S_ISREG(status.st_mode) for status in sources.values())
        self._read = [
            file
            for file in self._files
            if any(os.path.samestat(file.stat(), status) for status in sources.values())
        ]
        if self._read and not keep:
            raise InputError(
                f"--out: this run would overwrite its own input {self._read[0]}. Choose another folder."
            )

    @property
    def in_place(self) -> bool:
        return bool(self._files) and self._aside is None

    def move_aside(self) -> None:
        self._aside = aside = move_to_previous(self._folder, self._files)
        for file in self._read:
            log.warning("The input %s has moved to %s, with the rest of its run.", file, aside)

    def settle(self, failed: bool) -> None:
        """Once the new run is over, do what `--force` asked for, unless that could lose something."""
        aside = self._aside
        if self.in_place:
            log.warning("No step was finished, so %s still holds the earlier run.", self._folder)
        if aside is None or self._keep:
            return
        if failed:
            log.warning("This run failed, so the earlier one is kept in %s.", aside)
        elif self._piped and any(_is_excerpt(self._folder / name, aside / name) for name in LOGS):
            log.warning("The piped input repeats part of the earlier run, so that is kept in %s.", aside)
        else:
            try:
                for file in own_files(aside):  # Asked again, since a run can last for days.
                    file.unlink()
                aside.rmdir()
            except (InputError, OSError):
                log.warning("%s has changed during this run or cannot be removed, so it is kept.", aside)


def earlier_folders(folder: Path) -> list[Path]:
    """Each `previous-N`, the oldest first."""
    found = (path for path in folder.glob("previous-*") if re.fullmatch(r"previous-[1-9][0-9]*", path.name))
    return sorted(found, key=_number)


def move_to_previous(folder: Path, files: Iterable[Path]) -> Path:
    with writing(folder):
        aside = folder / f"previous-{max(map(_number, earlier_folders(folder)), default=0) + 1}"
        aside.mkdir()
        for file in files:
            file.rename(aside / file.name)
    return aside


def _number(earlier: Path) -> int:
    return int(earlier.name.removeprefix("previous-"))


def _status(source: str) -> os.stat_result | None:
    try:
        return os.fstat(sys.stdin.fileno()) if source == "-" else Path(source).stat()
    except (OSError, ValueError, AttributeError):  # The last means that standard input is closed.
        return None


def _is_excerpt(new: Path, old: Path) -> bool:
    """A pipe does not say where it comes from, but a copy's first reading is in the original."""

    def readings(path: Path) -> Iterator[list[str]]:
        return filter(None, ([cell for cell in row[1:] if cell] for row in rows(path)))

    return next(readings(new), []) in readings(old) and not filecmp.cmp(new, old, shallow=False)
