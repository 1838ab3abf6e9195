"""A node's run folder. It is stored in parts, and nothing that befalls the disk stops the node."""

import contextlib
import logging
import os
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from primex.alerts import STORAGE, Alerts
from primex.errors import InputError, RunError, quoted
from primex.estimation.reading import NANOSECONDS
from primex.files import DiskTrouble, read_json, write_whole
from primex.runs.job import Job
from primex.runs.outcome import Outcome
from primex.runs.store.earlier import earlier_folders, move_to_previous
from primex.runs.store.folder import RunFolder
from primex.runs.store.ownership import FILES, LOGS, is_blank, is_damaged, own_files, own_smoothed, rows

log = logging.getLogger(__name__)

_LARGEST_PART = 2**28
"""`plot` opens one in under a minute."""
_PARTS = 16
"""In the size that the user allows. Room is kept for two, since a part ends only once it is full."""
_RETRY = 2 * NANOSECONDS


class Parts:
    """The part being written is the folder itself. Each earlier one is a `previous-N` in it."""

    def __init__(
        self,
        path: Path,
        job: Job,
        name: str,
        alerts: Alerts,
        *,
        most_bytes: int | None = None,
        force: bool = False,
        keep_previous: bool = False,
        setup: Iterable[str] = (),
    ) -> None:
        """Refuses a folder that holds what this node did not write, as any run does."""
        self._path = path
        self._job = job
        self._name = name
        self._alerts = alerts
        self._most_bytes = most_bytes
        self._part_bytes = min(_LARGEST_PART, (most_bytes or _PARTS * _LARGEST_PART) // _PARTS)
        self._bus = ""
        self._part: RunFolder | None = None
        self._failed_at: int | None = None
        self.unstored_steps = 0
        if force or not (self._is_own(path) or is_damaged(path)):
            with contextlib.suppress(DiskTrouble):
                self._part = RunFolder(
                    path, job, force=force, keep_previous=keep_previous, setup=setup, fixes=True
                )

    def start(self, bus: str) -> None:
        self._bus = bus
        try:
            if self._part:
                self._part.start(bus, {self._name: os.getpid()})
                self._make_room()
            else:
                self._begin_part()
        except (InputError, RunError, OSError) as error:
            self._give_up_part(error)

    def record(self, outcome: Outcome) -> None:
        time = outcome.tick.time
        if self._failed_at is not None and abs(time - self._failed_at) < _RETRY:
            self.unstored_steps += 1
            return
        try:
            if self._part and (self._part.is_removed or self._part.size >= self._part_bytes):
                self._end_part(None)
            (self._part or self._begin_part()).record(outcome)
        except (InputError, RunError, OSError) as error:
            self.unstored_steps += 1
            self._failed_at = time
            self._give_up_part(error)
        else:
            self._failed_at = None
            lacks = f"It lacks {self.unstored_steps:,} steps in all."
            self._alerts.end(STORAGE, "folder", f"{self._path} is being written again. {lacks}")

    def finish(self, summary: Mapping[str, Any], failed: bool = False) -> None:
        """Raises `RunError` if not even the summary can be written."""
        try:
            self._part = self._part or self._begin_part()
            self._end_part(summary, failed)
        except (InputError, OSError) as error:
            raise RunError(f"{self._path}: cannot write the summary: {_cause(error)}.") from None

    def _is_own(self, folder: Path) -> bool:
        description = read_json(folder / "run.json")
        if not isinstance(description, dict) or not isinstance(description.get("pids"), dict):
            return False
        return bool(description.get("free_running")) and [*description["pids"]] == [self._name]

    def _end_part(self, summary: Mapping[str, Any] | None, failed: bool = False) -> None:
        assert self._part
        if self._part.is_removed and summary is None:
            self._part.close()
        else:
            self._part.finish(summary, failed)
        self._part = None

    def _give_up_part(self, error: Exception) -> None:
        if self._part:
            self._part.close()
        self._part = None
        self._alerts.begin(
            STORAGE,
            "folder",
            f"Node {quoted(self._name)} cannot write in {self._path}: {_cause(error)}. It goes on "
            "tracking, and stores its steps again as soon as it can. Free some space, and see --max-size.",
        )

    def _begin_part(self) -> RunFolder:
        self._make_room()  # First, since on a full disk even a new folder needs some.
        self._set_aside()
        self._make_room()
        self._part = RunFolder(self._path, self._job, fixes=True)
        self._part.start(self._bus, {self._name: os.getpid()})
        self._mend_earlier_parts()
        return self._part

    def _set_aside(self) -> None:
        """A part that holds no step is not worth a folder."""
        files = [self._path / name for name in FILES if os.path.lexists(self._path / name)]
        if any(next(rows(self._path / name), None) for name in (*LOGS, "estimates.csv")):
            move_to_previous(self._path, [*own_smoothed(self._path), *files])
        else:
            for file in own_files(self._path):
                file.unlink()

    def _mend_earlier_parts(self) -> None:
        """Not only the last, since the disk may have been full when that was set aside."""
        for folder in earlier_folders(self._path):
            if is_blank(folder / "run.json") and is_damaged(folder):
                write_whole(folder / "run.json", (self._path / "run.json").read_bytes())
                log.warning(
                    "%s had lost its run.json, as after a power cut, and now has a copy of today's.", folder
                )

    def _make_room(self) -> None:
        """Remove this node's oldest parts. One that has been edited is the user's, and stays."""
        if self._most_bytes is None or not self._path.is_dir():
            return
        sizes = {
            folder: _size(folder)
            for folder in earlier_folders(self._path)
            if self._is_own(folder) and not folder.is_symlink()
        }
        excess = sum(sizes.values()) + 2 * self._part_bytes - self._most_bytes
        for folder, size in sizes.items():
            if excess <= 0:
                return
            with contextlib.suppress(InputError):
                for file in own_files(folder):
                    file.unlink()
                excess -= size
                with contextlib.suppress(OSError):  # The user may have drawn it.
                    folder.rmdir()


def _size(folder: Path) -> int:
    """Small files take whole blocks."""
    statuses = (path.stat() for path in (folder, *(folder / name for name in FILES)) if path.exists())
    return sum(max(each.st_size, 512 * getattr(each, "st_blocks", 0)) for each in statuses)


def _cause(error: BaseException) -> str:
    """The system's own words, if the error comes from it."""
    origin = error if isinstance(error, OSError) else error.__context__
    return (isinstance(origin, OSError) and origin.strerror) or str(error).rstrip(".")
