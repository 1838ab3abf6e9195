"""Which files in a run folder primex wrote. No other file is ever moved, replaced or removed."""

import contextlib
import hashlib
import itertools
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from primex.files import holds_keys, read_json, require_own

LOGS = ("measurements.csv", "truth.csv")
# run.json vouches for the others, so it is the last to go.
FILES = (*LOGS, "estimates.csv", "summary.json", "run.json")
SMOOTHED = ("smoothed.csv", "smoothed.json")

_HEADERS = {"estimates.csv": "time,node,", "measurements.csv": "time,sensor,", "truth.csv": "time,"}


def own_files(folder: Path) -> list[Path]:
    """The files of the run in a folder. A file that only has the name of one is refused."""
    present = [folder / name for name in FILES if os.path.lexists(folder / name)]
    description = read_json(folder / "run.json")
    is_run = holds_keys(description, "format", "pids", "topology", "scenario")
    if not is_damaged(folder):
        require_own(present, lambda path: is_run and (is_blank(path) or _is_of_run(path, description)))
    return [*own_smoothed(folder), *present]


def is_damaged(folder: Path) -> bool:
    """Whether it holds what a power cut or a full disk has left of a run: tables and no run.json."""
    tables = [folder / name for name in _HEADERS if os.path.lexists(folder / name)]
    if os.path.lexists(folder / "run.json"):
        is_unvouched = is_blank(folder / "run.json")
    else:
        is_unvouched = folder / "estimates.csv" in tables and not any(
            next(rows(each), None) for each in tables
        )
    return is_unvouched and all(is_blank(table) or _has_header(table) for table in tables)


def is_blank(path: Path) -> bool:
    """After a power cut, a file may be empty or hold only zeros."""
    return (head := _head(path, 4096)) is not None and not head.strip(b"\0")


def _head(path: Path, size: int) -> bytes | None:
    """None for what is no plain file."""
    with contextlib.suppress(OSError):
        if path.is_file() and not path.is_symlink():
            with path.open("rb") as file:
                return file.read(size)
    return None


def _has_header(table: Path) -> bool:
    header = _HEADERS[table.name].encode()
    return (head := _head(table, len(header))) is not None and header.startswith(head)


def own_smoothed(folder: Path) -> list[Path]:
    """What `primex smooth` wrote. A user's file of the same name is no obstacle to a run, and stays."""
    table, voucher = (folder / name for name in SMOOTHED)
    digests = read_json(voucher)
    if voucher.is_symlink() or not holds_keys(digests, "smoothed_sha256", "measurements_sha256"):
        return []
    is_own = table.is_file() and not table.is_symlink() and digest(table) == digests["smoothed_sha256"]
    return [table, voucher] if is_own else [voucher]


def digest(path: Path) -> str | None:
    try:
        with path.open("rb") as file:
            return hashlib.file_digest(file, "sha256").hexdigest()
    except OSError:
        return None


def rows(path: Path) -> Iterator[list[str]]:
    """The cells below the header of a table that primex wrote. A quoted name may come in pieces."""
    if path.is_file():
        with path.open(encoding="utf-8", errors="replace", newline="\n") as file:
            yield from (line.removesuffix("\n").split(",") for line in itertools.islice(file, 1, None))


def _is_of_run(path: Path, description: dict[str, Any]) -> bool:
    if path.name == "run.json":
        return True
    if path.name == "summary.json":
        return holds_keys(read_json(path), "method", "steps", "transmissions", "bytes_sent")
    if not _has_header(path):
        return False
    digests = description.get("sha256")
    if not isinstance(digests, dict):
        return path.name not in LOGS or _fits_run_without_digests(path, description)
    # A run that was killed has named its tables, but left no digests.
    return path.name in digests and digests[path.name] in (None, digest(path))


def _fits_run_without_digests(log: Path, description: dict[str, Any]) -> bool:
    """Release 0.1 listed no files. Its logs have numbers as Python prints them, and the run's own steps."""
    is_truth = log.name == "truth.csv"
    times = set()
    for time, *cells in rows(log):
        times.add(time)
        if not (cells and _is_printed(cells[-1])):
            return False
    summary = read_json(log.with_name("summary.json"))
    if holds_keys(summary, "steps", "scored_steps"):
        return bool(len(times) == summary["scored_steps" if is_truth else "steps"])
    return not (is_truth and description.get("measurements"))


def _is_printed(cell: str) -> bool:
    try:
        return not cell or repr(float(cell)) == cell
    except ValueError:
        return False
