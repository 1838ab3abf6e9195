"""The commented topology and scenario that a fit writes. A digest in each shows that it is unedited."""

import hashlib
import math
import os
from collections.abc import Sequence
from pathlib import Path

from primex.calibration.fitting.fitted_values import Fit, Value
from primex.errors import InputError
from primex.files import make_folder, require_own, spare_inputs, write_whole
from primex.networks.toml_text import as_toml

NAMES = ("topology.toml", "scenario.toml")
_MARK = "# Written by primex fit, which never replaces a file that has been edited since. sha256 "
_HEADER = "# Fitted to a recording, with no truth. Each ± is one standard error.\n\n"


def check_folder(folder: Path, inputs: Sequence[str], force: bool) -> None:
    """Refuse now what could not be written afterwards."""
    paths = [folder / name for name in NAMES if os.path.lexists(folder / name)]
    for path in paths:
        spare_inputs(path, inputs)
    require_own(paths, _is_own)
    if paths and not force:
        raise InputError(f"--out: {folder} already holds a fit. Choose another folder, or add --force.")
    make_folder(next(place for place in (folder, *folder.absolute().parents) if os.path.lexists(place)))


def write_fit(fit: Fit, folder: Path) -> None:
    comments: dict[tuple[str, ...], list[str]] = {}
    for value in fit.values:
        note = f" ({value.note})" if value.note else ""
        comments.setdefault(_place_of(value, fit), []).append(f"{value.name} {with_error(value)}{note}")
    make_folder(folder)
    require_own([folder / name for name in NAMES], _is_own)
    for name, document in zip(NAMES, (fit.topology, fit.scenario), strict=True):
        text = as_toml(document, {key: ", ".join(own) for key, own in comments.items()})
        body = (_HEADER + text.lstrip()).encode()
        write_whole(folder / name, _first_line(body) + b"\n" + body)


def _place_of(value: Value, fit: Fit) -> tuple[str, ...]:
    """The key that its comment goes with."""
    if value.sensor:
        return "nodes", value.sensor
    if value.name.startswith("power_offsets."):
        return ("targets",)
    return (value.name if value.name in fit.scenario else "motion",)


def with_error(value: Value) -> str:
    """The value to the place of its error's second digit."""
    if value.value is True:
        return "true"
    if not value.error:
        return f"{value.value:g}"
    places = 1 - math.floor(math.log10(value.error))
    if not 0 <= places <= 7:
        return f"{value.value:.4g} ± {value.error:.2g}"
    return f"{value.value:z.{places}f} ± {value.error:.{places}f}"


def _first_line(body: bytes) -> bytes:
    return (_MARK + hashlib.sha256(body).hexdigest()[:16]).encode()


def _is_own(path: Path) -> bool:
    first, _, body = path.read_bytes().partition(b"\n")
    return first == _first_line(body)
