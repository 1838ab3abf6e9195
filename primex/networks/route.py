"""Where a node stands, or the waypoints that a simulated one follows."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from primex import limits
from primex.estimation.sensor import Place
from primex.networks.geodesy import Frame, Geodetic, read_geodetic
from primex.options import Options

PLACE_KEYS = ("position", "lat", "lon", "alt")


def read_place(options: Options) -> dict[str, Any]:
    """A table's `position`, or its place in degrees, or nothing."""
    if not options.has("position"):
        return read_geodetic(options)
    if read_geodetic(options):
        options.fail("position", "the place is given in degrees too. Remove one of them.")
    position = options.numbers("position")
    if len(position) not in (2, 3):
        options.fail("position", "expected [x, y] or [x, y, z].")
    return {"position": position}


def geodetic_of(table: Mapping[str, Any]) -> Geodetic | None:
    return Geodetic(table["lat"], table["lon"], table.get("alt")) if "lat" in table else None


def place_of(table: Mapping[str, Any], frame: Frame, what: str) -> Place | None:
    if at := geodetic_of(table):
        return frame.place(at, what)
    return tuple(table["position"]) if "position" in table else None


def read_waypoints(node: Options) -> list[dict[str, Any]]:
    points: list[dict[str, Any]] = []
    for number, table in enumerate(node.sequence("waypoints"), 1):
        options = node.nested(f"waypoints (number {number})", table)
        point = {"time": options.number("time", minimum=0, maximum=limits.SECONDS), **read_place(options)}
        if len(point) == 1:
            options.fail("position", "this key is missing. Add it, or lat and lon.")
        if options.has("heading"):
            point["heading"] = options.number("heading", minimum=-2 * np.pi, maximum=2 * np.pi)
        options.finish()
        if points and point["time"] <= points[-1]["time"]:
            options.fail("time", "must be later than that of the waypoint before. Put them in order.")
        if points and _form(point) != _form(points[0]):
            options.fail("", "has other keys or coordinates than the first waypoint. Give all the same.")
        points.append(point)
    if not points or not node.has("sensor"):
        node.fail(
            "waypoints", "these need a sensor to move, and one waypoint or more. Add it, or remove them."
        )
    return points


def _form(point: Mapping[str, Any]) -> object:
    return point.keys(), len(point.get("position", ()))


class Route:
    """Straight from each waypoint to the next, turning the short way. It waits at both ends."""

    def __init__(self, points: Sequence[Mapping[str, Any]], heading: float, frame: Frame, what: str) -> None:
        """`heading` is the sensor's own, for waypoints that have none."""
        self._times = np.array([point["time"] for point in points])
        self._axes = np.array([place_of(point, frame, what) for point in points]).T
        turns = [frame.local_axes(at).turn if (at := geodetic_of(point)) else 0.0 for point in points]
        self._headings = None
        if "heading" in points[0] or any(turns):
            self._headings = np.unwrap(np.add([point.get("heading", heading) for point in points], turns))

    def position(self, seconds: float) -> Place:
        return tuple(float(np.interp(seconds, self._times, axis)) for axis in self._axes)

    def heading(self, seconds: float) -> float | None:
        if self._headings is None:
            return None
        return math.remainder(np.interp(seconds, self._times, self._headings), math.tau)
