"""Reading a run folder back."""

import json
import math
from array import array
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from primex import limits
from primex.errors import InputError
from primex.estimation.gaussian import Array
from primex.estimation.motion import AXES
from primex.inputs.cells import BadCell, Times
from primex.inputs.log_format import LogFormat
from primex.inputs.table import Table
from primex.inputs.text import read_text
from primex.inputs.truth import Truth
from primex.networks.topology import Topology
from primex.options import Options
from primex.runs.folder import FORMAT


class StoredRun(NamedTuple):
    """Positions only. The arrays have one entry for each row of `estimates.csv`."""

    method: str
    topology: Topology
    times: NDArray[np.int64]
    positions: Array
    covariances: Array
    truth: Truth | None


def read_run(folder: Path) -> StoredRun:
    path = folder / "run.json"
    if not path.is_file():
        raise InputError(f"{folder}: there is no run.json. Give a folder that was written by --out.")
    text = read_text(path, limits.SETUP_FILE_BYTES * 4)
    try:
        description = Options(json.loads(text), str(path))
    except json.JSONDecodeError as error:
        raise InputError(f"{path}, line {error.lineno}: not valid JSON. Restore the file.") from None
    if description.integer("format") > FORMAT:
        description.fail("format", "a newer primex wrote this run. Upgrade to open it.")
    topology = Topology.from_document(description.get("topology"), str(path))

    table = Table(folder / "estimates.csv", "time")
    axes = AXES if "z" in table.header else AXES[:2]
    pairs = [f"cov_{a}_{b}" if f"cov_{a}_{b}" in table.header else f"cov_{b}_{a}" for a in axes for b in axes]
    at_time, *at_values = map(table.require, ("time", *axes, *pairs))
    read_time = Times(table.source, table.numbers, "s").read
    times, flat = array("q"), array("d")
    for cells in table:
        try:
            times.append(read_time(cells[at_time]))
            flat.extend(row := [float(table.numbers.plain(cells[k])) for k in at_values])
        except BadCell as error:
            table.fail(str(error))
        except ValueError:
            row = [math.nan]
        if not math.isfinite(sum(row)):
            table.fail("an estimate is not a number. Restore the file, or remove the row.")
    if not times:
        raise InputError(f"{table.source}: the run finished no step, so there is nothing to draw.")
    n = len(axes)
    order = np.argsort(times, kind="stable")
    values = np.array(flat).reshape(len(times), -1)[order]
    truth = (
        Truth(folder / "truth.csv", axes, LogFormat(time_unit="s"))
        if (folder / "truth.csv").exists()
        else None
    )
    rows = np.array(times)[order], values[:, :n], values[:, n:].reshape(-1, n, n)
    return StoredRun(str(description.get("method")), topology, *rows, truth)
