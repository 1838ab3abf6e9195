"""Writing results, with a clear error when the disk will not take them."""

import contextlib
import json
import os
from collections.abc import Iterator
from pathlib import Path

from primex.errors import InputError, RunError


def make_folder(path: Path) -> None:
    try:
        path.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"--out: cannot make the folder {path}: {error.strerror}. Choose another.") from None
    if not os.access(path, os.W_OK):
        raise InputError(f"--out: cannot write in {path}. Choose another folder.")


@contextlib.contextmanager
def writing(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise RunError(
            f"{path}: cannot write: {error.strerror}. What was finished is whole. "
            "Free some space, or change --out."
        ) from None


def write_whole(path: Path, text: str) -> None:
    """Readers see all of the file or none."""
    draft = path.with_name(f".{path.name}.new")
    with writing(path):
        try:
            draft.write_text(text, encoding="utf-8")
            draft.replace(path)
        finally:
            draft.unlink(missing_ok=True)


def write_json(path: Path, value: object) -> None:
    write_whole(path, json.dumps(value, indent=1) + "\n")


def refuse_to_overwrite(path: Path, force: bool) -> None:
    """Make way for a file that the user asked for by name."""
    make_folder(path.parent)
    if path.is_dir() or (path.exists() and not force):
        raise InputError(f"{path} exists already. Choose another name, or add --force.")


def write_new(path: Path, text: str, force: bool) -> None:
    refuse_to_overwrite(path, force)
    write_whole(path, text)
