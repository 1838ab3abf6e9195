"""GPX: the points of a GPS receiver's tracks."""

import itertools
import logging
from collections.abc import Iterator
from typing import Any

import gpxpy

from primex import limits
from primex.errors import InputError
from primex.inputs.formats.source import Request, reading
from primex.inputs.text.decoding import plain_xml
from primex.inputs.text.flattening import Record
from primex.inputs.text.keyed_rows import RecordSource
from primex.inputs.text.lines import Lines
from primex.inputs.text.table import OTHER_RECORDS

log = logging.getLogger(__name__)

_POINT_END = "</trkpt>"


class Gpx(RecordSource):
    """A record is a point: `time`, `lat`, `lon`, any `alt` and `hdop`, and the name of its `track`.

    Tracks that overlap in time cannot be of one target, so each then gives its name as the `target`.
    """

    unit = "point"
    added_keys = ("track", "hdop")

    def __init__(self, lines: Lines, request: Request) -> None:
        super().__init__(lines.source, live=False)
        self._lines = lines

    def __iter__(self) -> Iterator[Record]:
        with reading(self.source, "GPX", "Restore the file."):
            content = gpxpy.parse(self._text())
        tracks = self._timed_points(content)
        is_named = _overlap(tracks)
        for name, points in tracks.items():
            for point in points:
                self.number += 1
                record = {
                    "time": point.time.isoformat(),
                    "lat": point.latitude,
                    "lon": point.longitude,
                    "alt": point.elevation,
                    "hdop": point.horizontal_dilution,
                    "track": name,
                    "target": name if is_named else None,
                }
                yield {key: value for key, value in record.items() if value is not None}

    def _text(self) -> str:
        """The library holds it all in memory, many times over."""
        parts = []
        size = 0
        for line in self._lines:
            parts.append(line)
            if (size := size + len(line)) > limits.SETUP_FILE_BYTES:
                megabytes = limits.SETUP_FILE_BYTES // 2**20
                raise InputError(f"{self.source}: larger than the limit of {megabytes} MB for GPX. Split it.")
        text = plain_xml("".join(parts))
        if "</gpx>" not in text and (end := text.rfind(_POINT_END)) > 0:
            log.warning("%s: it seems cut off, and is used up to its last whole point.", self.source)
            text = text[:end] + _POINT_END + "</trkseg></trk></gpx>"
        return text

    def _timed_points(self, content: Any) -> dict[str, list[Any]]:
        tracks: dict[str, list[Any]] = {}
        others = len(content.waypoints) + sum(len(route.points) for route in content.routes)
        for number, track in enumerate(content.tracks, 1):
            points = [point for segment in track.segments for point in segment.points]
            name = track.name or str(number)
            if timed := [point for point in points if point.time]:
                tracks[f"{name} ({number})" if name in tracks else name] = timed
            others += len(points) - len(timed)
        if not tracks:
            raise InputError(f"{self.source}: no track has a point with a time. Give a recorded track.")
        if others:
            self.ignored[OTHER_RECORDS] += others
            self.note(f"{others:,} waypoints, points of routes or points without a time are not used.")
        return tracks


def _overlap(tracks: dict[str, list[Any]]) -> bool:
    times = ([point.time.timestamp() for point in points] for points in tracks.values())
    spans = sorted((min(own), max(own)) for own in times)
    return any(later[0] < earlier[1] for earlier, later in itertools.pairwise(spans))
