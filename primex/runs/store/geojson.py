"""A finished run as GeoJSON (RFC 7946), for a map."""

import itertools
import json
import math
from typing import Any

import numpy as np

from primex.errors import InputError
from primex.estimation.stacks import Array
from primex.inputs.text.cells import format_time
from primex.runs.store.stored import StoredRun


def as_geojson(run: StoredRun) -> str:
    """Each track's fixes as the mean over nodes, the truth, the nodes, and the paths of moving sensors."""
    if run.frame.origin is None:
        raise InputError(
            "--out: GeoJSON is in degrees, and this run has only metres. "
            "Run it again with origin = { lat = ..., lon = ... } in the scenario."
        )
    features = []
    for label, own in (run.tracks or {"": run.track}).items():
        mean = own.over_nodes()
        is_fix = mean.is_fix()
        if not is_fix.any():
            continue
        times = mean.times[is_fix]
        track = np.where(is_fix[:, None], mean.positions, np.nan)
        span = {"start": float(format_time(int(times[0]))), "end": float(format_time(int(times[-1])))}
        target = {"target": label} if label else {}
        features.append(_feature(run, track, role="estimate", method=run.method, **span, **target))
    if run.truth and run.tracks:
        features += [
            _feature(run, own.values, role="truth", target=k) for k, own in run.truth.courses.items()
        ]
    elif run.truth and (known := list(filter(None, map(run.truth.at, np.unique(run.times).tolist())))):
        features.append(_feature(run, np.array([truth.values[:, 0] for truth in known]), role="truth"))
    for name, node in run.topology.nodes.items():
        place = run.topology.position(name)
        path = run.paths.get(name, np.array([place[: run.positions.shape[1]]] if place else []))
        if len(path):
            features.append(_feature(run, path, role="sensor" if "sensor" in node else "relay", name=name))
    return json.dumps({"type": "FeatureCollection", "features": features}, ensure_ascii=False) + "\n"


def _feature(run: StoredRun, positions: Array, **properties: object) -> dict[str, Any]:
    """A line is broken where `positions` are NaN."""
    is_there = ~np.isnan(positions[:, 0])
    degrees = np.full(positions.shape, np.nan)
    degrees[is_there] = run.frame.degrees(positions[is_there]).round(9)
    runs = itertools.groupby(degrees.tolist(), lambda place: math.isnan(place[0]))
    stretches = [[[lon, lat, *alt] for lat, lon, *alt in own] for is_gap, own in runs if not is_gap]
    points = [*itertools.chain(*stretches)]
    # A line needs two places, so a fix that stands alone is given twice.
    lines = [line for own in stretches for line in _cut_at_antimeridian(own * 2 if len(own) == 1 else own)]
    if positions.shape[1] == 3:
        properties["heights"] = "above the WGS84 ellipsoid"
    geometry: dict[str, Any] | None = None
    if len(points) == 1:
        geometry = {"type": "Point", "coordinates": points[0]}
    elif len(lines) > 1:
        geometry = {"type": "MultiLineString", "coordinates": lines}
    elif points:
        geometry = {"type": "LineString", "coordinates": points}
    return {"type": "Feature", "properties": properties, "geometry": geometry}


def _cut_at_antimeridian(points: list[list[float]]) -> list[list[list[float]]]:
    """Uncut, a line from 179° to −179° is drawn round the world."""
    lines = [points[:1]]
    for a, b in itertools.pairwise(points):
        if abs(b[0] - a[0]) > 180:
            edge = math.copysign(180, a[0])
            share = (edge - a[0]) / (b[0] + 2 * edge - a[0] or 1)
            rest = [start + share * (end - start) for start, end in zip(a[1:], b[1:], strict=True)]
            lines[-1].append([edge, *rest])
            lines.append([[-edge, *rest]])
        lines[-1].append(b)
    return lines
