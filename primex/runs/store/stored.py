"""Reading a run folder back."""

import json
import logging
import math
from array import array
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from primex import limits
from primex.errors import InputError, listed, quoted
from primex.estimation.motion import AXES
from primex.estimation.reading import LONE
from primex.estimation.stacks import Array
from primex.files import read_json
from primex.inputs.logs.naming import name_reader
from primex.inputs.logs.row_times import RowTimes
from primex.inputs.logs.truth import Truth
from primex.inputs.text.cells import BadCell
from primex.inputs.text.decoding import read_text
from primex.inputs.text.log_format import OwnFormat
from primex.inputs.text.names import Names
from primex.inputs.text.nesting import TOO_DEEP
from primex.inputs.text.table import Cells, Table
from primex.networks.geodesy import Frame
from primex.networks.scenario import Scenario, read_origin
from primex.networks.topology import Topology
from primex.options import Options
from primex.plan import is_placed
from primex.runs.job import Job, prepare
from primex.runs.store.folder import FORMAT
from primex.runs.store.ownership import is_blank
from primex.runs.store.smoothed import SmoothedFile
from primex.settings import Settings

log = logging.getLogger(__name__)

_OURS = OwnFormat(time_unit="s")
_LARGEST_JSON = 4 * limits.SETUP_FILE_BYTES
"""It holds a topology and a scenario, and JSON is wordier than their files."""
_FIRST_FIX = 10
"""In usual sigmas. Steps before the first within it are the starting guess, or an acquisition's."""


class StoredTrack(NamedTuple):
    times: NDArray[np.int64]
    positions: Array
    covariances: Array
    fixes: NDArray[np.bool_] | None = None
    """Whether each row is one, if the table says so, as a node's does."""

    def over_nodes(self) -> "StoredTrack":
        """The mean of the rows at each time."""
        times, starts, counts = np.unique(self.times, return_index=True, return_counts=True)
        positions = np.add.reduceat(self.positions, starts)
        covariances = np.add.reduceat(self.covariances, starts)
        fixes = None if self.fixes is None else np.logical_and.reduceat(self.fixes, starts)
        return StoredTrack(times, positions / counts[:, None], covariances / counts[:, None, None], fixes)

    def is_fix(self) -> NDArray[np.bool_]:
        """For each row. If the table does not say, fixes begin once the sigma is near its usual size."""
        if self.fixes is not None:
            return self.fixes
        placed = is_placed(self.covariances)
        variances = self.covariances.trace(axis1=1, axis2=2)
        usual = np.median(variances[placed]) if placed.any() else 0.0
        return placed & np.logical_or.accumulate(variances <= _FIRST_FIX**2 * usual)


class StoredRun(NamedTuple):
    """Positions only. The arrays have one entry for each row of `estimates.csv`."""

    method: str
    topology: Topology
    times: NDArray[np.int64]
    positions: Array
    covariances: Array
    fixes: NDArray[np.bool_] | None
    truth: Truth | None
    frame: Frame
    paths: dict[str, Array]
    """For each sensor whose readings gave its position, those positions in turn."""
    health: dict[str, Any] | None
    smoothed: StoredTrack | None
    tracks: dict[str, StoredTrack]
    """With several targets, the rows of each label."""
    smoothed_tracks: dict[str, StoredTrack]
    gospa: float | None

    @property
    def track(self) -> StoredTrack:
        return StoredTrack(self.times, self.positions, self.covariances, self.fixes)


def read_run(folder: Path) -> StoredRun:
    description = _description(folder)
    topology = Topology.from_document(description.get("topology"), str(folder / "run.json"))
    track, tracks = _read_track(folder / "estimates.csv")
    if LONE in tracks and not description.get("named", False):
        # A free-running node has tracked one target, and a few rows have named another.
        track = tracks.pop(LONE)
        if tracks:
            log.info("Most rows name no target, so %s is not drawn.", listed(map(quoted, tracks), 5))
        tracks = {}
    tracks.pop(LONE, None)
    axes = AXES[: track.positions.shape[1]]
    truth = Truth(folder / "truth.csv", axes, _OURS) if (folder / "truth.csv").exists() else None
    file = SmoothedFile(folder)
    smoothed, smoothed_tracks = _read_track(file.path) if file.is_current else (None, {})
    smoothed_tracks.pop(LONE, None)
    if file.path.exists() and not smoothed:
        log.warning(
            "%s is left out: primex smooth did not write it from the run that is there now.", file.path
        )
    scenario = description.table("scenario")
    frame = Frame(read_origin(scenario), scenario.number("height", 0.0) if len(axes) == 2 else None)
    paths = _sensor_paths(folder / "measurements.csv", topology, len(axes))
    method = str(description.get("method"))
    placed = topology.placed(frame)
    return StoredRun(
        method,
        placed,
        *track,
        truth,
        frame,
        paths,
        read_health(folder),
        smoothed,
        tracks,
        smoothed_tracks,
        read_gospa(folder),
    )


def job_of(folder: Path) -> Job:
    """The run's own network, scenario and measurements. Its method is left out, and may be a plugin's."""
    description = _description(folder)
    source = str(folder / "run.json")
    topology = Topology.from_document(description.get("topology"), source)
    scenario = Scenario.from_document(description.get("scenario"), source)
    return prepare(topology, scenario, Settings(), measurements=folder / "measurements.csv", log_format=_OURS)


def _description(folder: Path) -> Options:
    path = folder / "run.json"
    if not path.is_file():
        raise InputError(f"{folder}: there is no run.json. Give a folder that was written by --out.")
    text = read_text(path, _LARGEST_JSON)
    try:
        description = Options(json.loads(text), str(path))
    except json.JSONDecodeError as error:
        raise InputError(f"{path}, line {error.lineno}: not valid JSON. Restore the file.") from None
    except RecursionError:
        raise InputError(f"{path}: {TOO_DEEP}. Restore the file.") from None
    if description.integer("format") > FORMAT:
        description.fail("format", "a newer primex wrote this run. Upgrade to open it.")
    return description


def _read_track(path: Path) -> tuple[StoredTrack, dict[str, StoredTrack]]:
    """All rows, and those of each label."""
    table = Table(path, "time", _OURS)
    read_label = name_reader(table)
    axes = AXES if table.column("z") else AXES[:2]
    pairs = [f"cov_{a}_{b}" if table.column(f"cov_{a}_{b}") else f"cov_{b}_{a}" for a in axes for b in axes]
    read_time = RowTimes(table).read
    fix = ["fix"] if table.column("fix") else []
    at_values = [table.require(name).position for name in (*axes, *pairs, *fix)]

    def read(cells: Cells) -> tuple[int, str, list[float]]:
        try:
            row = [float(table.numbers.plain(cells[k])) for k in at_values]
        except ValueError:
            row = [math.nan]
        if not math.isfinite(sum(row)):
            raise BadCell("an estimate is not a number. Restore the file, or remove the row.")
        return read_time(cells), read_label(cells), row

    times = array("q")
    flat = array("d")
    rows_of = dict[str, list[int]]()
    for time, label, row in table.rows(read):
        rows_of.setdefault(label, []).append(len(times))
        times.append(time)
        flat.extend(row)
    if not times:
        raise InputError(
            f"{table.source}: the run finished no step with a track, so there is nothing to draw."
        )
    n = len(axes)
    all_times = np.array(times)
    values = np.array(flat).reshape(len(times), -1)

    def track(rows: NDArray[np.intp]) -> StoredTrack:
        rows = rows[np.argsort(all_times[rows], kind="stable")]
        covariances = values[rows, n : n + n * n].reshape(-1, n, n)
        return StoredTrack(
            all_times[rows], values[rows, :n], covariances, values[rows, -1] > 0 if fix else None
        )

    return track(np.arange(len(times))), {label: track(np.array(rows)) for label, rows in rows_of.items()}


def _sensor_paths(path: Path, topology: Topology, dimensions: int) -> dict[str, Array]:
    table = Table(path, "time", _OURS) if path.is_file() and not is_blank(path) else None
    if table is None or not (table.find("sensor_x") and table.find("sensor_y")):
        return {}
    names = Names(topology.sensors)
    at_name = table.require("sensor").position
    axes = [table.number(column) for axis in AXES[:dimensions] if (column := table.find(f"sensor_{axis}"))]
    places: dict[str, list[list[float]]] = {}
    for cell, place in table.rows(lambda cells: (cells[at_name], [axis(cells) for axis in axes])):
        if not math.isnan(place[0] + place[1]) and (name := names.find(cell)):
            places.setdefault(name, []).append(place)
    paths = {name: np.array(own) for name, own in places.items()}
    return {name: path[:, ~np.isnan(path).any(axis=0)] for name, path in paths.items()}


def read_health(folder: Path) -> dict[str, Any] | None:
    """Those keys of the summary. A killed run has none, and nor has one from release 0.1."""
    path = folder / "summary.json"
    if not path.is_file():
        return None
    try:
        summary = json.loads(read_text(path, _LARGEST_JSON))
        if not summary.get("sensors"):
            return None
        return {
            "steps": int(summary["steps"]),
            "sensors": {name: _sensor(own) for name, own in summary["sensors"].items()},
            "warnings": [
                {
                    "cause": str(each["cause"]),
                    "sensors": [*map(str, each["sensors"])],
                    "text": str(each["text"]),
                    "withdrawn": int(each.get("withdrawn") or 0),
                }
                for each in summary["warnings"]
            ],
        }
    except (ValueError, TypeError, KeyError, AttributeError, OverflowError, RecursionError):
        log.warning(
            "%s is not as primex wrote it, so the sensors' health is left out. Restore the file.", path
        )
        return None


def read_gospa(folder: Path) -> float | None:
    summary = read_json(folder / "summary.json")
    gospa = summary.get("gospa") if isinstance(summary, dict) else None
    return gospa if isinstance(gospa, float) else None


def _sensor(own: dict[str, Any]) -> dict[str, Any]:
    return {
        **{key: int(own[key]) for key in ("readings", "steps_acquiring")},
        **{key: None if own[key] is None else abs(_finite(own[key])) for key in ("discounted", "nis")},
        "mean_innovation": {column: _finite(value) for column, value in own["mean_innovation"].items()},
    }


def _finite(value: Any) -> float:
    if not abs(value) < 1e300:
        raise ValueError
    return float(value)
