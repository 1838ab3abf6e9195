"""Writing results, never over a user's file, and with a clear error when the disk will not take them."""

import contextlib
import errno
import json
import os
import secrets
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any

from primex.errors import InputError, RunError

_DISK_ERRORS = (errno.ENOSPC, errno.EDQUOT, errno.EROFS, errno.EIO)


class DiskTrouble(InputError):
    """The path may be right, but its disk is full, failing or read-only."""


def make_folder(path: Path) -> None:
    try:
        path.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        kind = DiskTrouble if error.errno in _DISK_ERRORS else InputError
        raise kind(f"--out: cannot make the folder {path}: {error.strerror}. Choose another.") from None
    if not os.access(path, os.W_OK):
        is_read_only = hasattr(os, "statvfs") and os.statvfs(path).f_flag & os.ST_RDONLY
        raise (DiskTrouble if is_read_only else InputError)(
            f"--out: cannot write in {path}. Choose another folder."
        )


@contextlib.contextmanager
def writing(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise RunError(
            f"{path}: cannot write: {error.strerror}. What was finished is saved. "
            "Free some space, or change --out."
        ) from None


def write_whole(path: Path, content: str | bytes) -> None:
    """Readers see all of the file or none. Nothing is written through a link, or over another's draft."""
    draft = path.with_name(f".primex-{secrets.token_hex(8)}.new")
    with writing(path):
        try:
            with (
                draft.open("xb") if isinstance(content, bytes) else draft.open("x", encoding="utf-8") as file
            ):
                file.write(content)  # type: ignore[arg-type]
            draft.replace(path)
        finally:
            draft.unlink(missing_ok=True)


def write_json(path: Path, value: object) -> None:
    write_whole(path, json.dumps(value, indent=1) + "\n")


def read_json(path: Path) -> Any:
    """None for what is missing, damaged or not a file."""
    try:
        return json.loads(path.read_bytes()) if path.is_file() else None
    except (OSError, ValueError, RecursionError):
        return None


def holds_keys(value: object, *keys: str) -> bool:
    return isinstance(value, dict) and all(key in value for key in keys)


def require_own(paths: Iterable[Path], is_own: Callable[[Path], bool]) -> None:
    """Where primex chooses the names, each must be free or hold a file that it wrote. It writes no links."""
    for path in filter(os.path.lexists, paths):
        with contextlib.suppress(OSError):
            if path.is_file() and not path.is_symlink() and is_own(path):
                continue
        raise not_own(path)


def not_own(path: Path) -> InputError:
    return InputError(
        f"{path} exists already, and this command did not write it, or it has changed since. "
        "Write somewhere else, or move it away."
    )


def spare_inputs(path: Path, inputs: Iterable[object]) -> None:
    """Not even --force writes over a file that the command has read."""
    sources = [Path(str(source)) for source in inputs if source and os.path.exists(str(source))]  # noqa: PTH110
    if os.path.exists(path) and any(map(path.samefile, sources)):  # noqa: PTH110  (never raises)
        raise InputError(f"--out: this would overwrite its own input {path}. Choose another place.")


def refuse_to_overwrite(path: Path, force: bool) -> None:
    """Make way for a file that the user asked for by name."""
    make_folder(path.parent)
    if path.is_dir():
        raise InputError(f"{path} is a folder. Give the name of a file.")
    if os.path.lexists(path) and not force:
        raise InputError(f"{path} exists already. Choose another name, or add --force.")


def write_new(path: Path, text: str, force: bool) -> None:
    refuse_to_overwrite(path, force)
    write_whole(path, text)
