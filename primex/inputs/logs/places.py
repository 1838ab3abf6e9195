"""A place in a table's row: in metres, or in degrees that are converted to them."""

import math
import re
from collections.abc import Callable, Sequence

from primex.errors import quoted
from primex.estimation.motion import AXES
from primex.inputs.logs.degrees import LatLon, degree_reader
from primex.inputs.text.cells import BadCell
from primex.inputs.text.header import Column
from primex.inputs.text.table import Cells, Reader, Table
from primex.inputs.text.units import LENGTH
from primex.networks.geodesy import SPELLINGS, Frame, Geodetic, Misplaced

ORIGIN_COLUMNS = ("origin_lat", "origin_lon")
"""In a run's own log, where x = y = 0 is if the data chose that."""

HEIGHT_NAMES = ("z", *SPELLINGS["alt"])

Find = Callable[[str], Column | None]
"""Looks a column up by our name for it, without yet counting it as used."""

_SHOWS_DEGREES = re.compile(r"(?<![a-z])(lat|latitude|lon|long|lng|longitude|deg|degrees)(?![a-z])|°")


class NoFix(Exception):
    """Latitude 0 and longitude 0, which receivers write when they have no position."""


def place_names(prefix: str = "") -> list[str]:
    return [prefix + name for name in (*AXES, *(way for ways in SPELLINGS.values() for way in ways))]


def degree_columns(find: Find, prefix: str = "") -> list[Column | None]:
    """The columns of the latitude, the longitude and the altitude."""
    return [next(filter(None, (find(prefix + way) for way in ways)), None) for ways in SPELLINGS.values()]


def geodetic_reader(table: Table, columns: Sequence[Column | None]) -> Reader[list[float]]:
    """Reads the latitude, the longitude and, if it has a column, the altitude."""
    lat, lon, *others = columns
    if not (lat and lon):
        return lambda _: [math.nan] * 2
    pair = LatLon(table, lat, lon)
    altitude = [degree_reader(table, column, "alt") for column in others if column]
    return lambda cells: [*pair.read(cells), *(read(cells) for read in altitude)]


class Places:
    """Reads x, y, z or lat, lon, alt. Where a table has both, the first row that has either settles it."""

    def __init__(
        self,
        table: Table,
        find: Find,
        frame: Frame,
        axes: int,
        prefix: str = "",
        beside_degrees: bool = False,
    ) -> None:
        """With `beside_degrees`, metres are taken to count from whatever origin the run has."""
        self._table = table
        self._frame = frame
        self._prefix = prefix
        self._beside_degrees = beside_degrees
        self._metres = [find(prefix + axis) for axis in AXES[:axes]]
        self._degrees = degree_columns(find, prefix)[:axes]
        self._read: Reader[list[float]] | None = None
        self.in_degrees = False
        self.exists = any(self._metres[:2] + self._degrees[:2])

    @property
    def columns(self) -> dict[str, Column]:
        """By our names."""
        named = zip((*AXES[: len(self._metres)], *SPELLINGS), (*self._metres, *self._degrees), strict=False)
        return {self._prefix + name: column for name, column in named if column}

    def require(self, axes: int) -> None:
        """Refuse a table that has the first `axes` coordinates in neither form."""
        if not (all(self._metres[:axes]) or all(self._degrees[:axes])):
            in_degrees = any(self._degrees[:2]) and not all(self._metres[:2])
            names, columns = (list(SPELLINGS), self._degrees) if in_degrees else (list(AXES), self._metres)
            for axis in range(axes):
                columns[axis] = columns[axis] or self._table.require(self._prefix + names[axis])

    def on_the_ground(self, at: Geodetic) -> list[float]:
        """All coordinates of a latitude and longitude, at the origin's altitude."""
        assert self._frame.origin
        return [*self._frame.place(at._replace(alt=self._frame.origin.alt or 0.0), self._table.source)]

    def read(self, cells: Cells) -> tuple[list[float], Geodetic | None]:
        """The coordinates, with NaN for those that are missing, and the degrees that they came from."""
        try:
            self._read = self._read or self._settled(cells)
            if not self._read:
                return [math.nan] * len(self._metres), None
            values = self._read(cells)
            return self._converted(*values) if self.in_degrees else (values, None)
        except Misplaced as error:
            raise BadCell(str(error)) from None

    def _settled(self, cells: Cells) -> Reader[list[float]] | None:
        table = self._table
        metres, degrees = (
            [column for column in columns if column and cells[column.position]]
            for columns in (self._metres, self._degrees)
        )
        if metres and (all(self._metres[:2]) or not degrees):
            for column in filter(None, self._metres[:2]):
                if _SHOWS_DEGREES.search((title := table.header.titles[column.position]).casefold()):
                    table.warn_once(
                        f"the column {quoted(title)} seems to hold degrees, and is read as metres. "
                        f"If it does, name it {self._prefix}lat or {self._prefix}lon instead."
                    )
            readers = [table.number(column, LENGTH) if column else None for column in self._metres]
            self._note_metres(cells)
            return lambda cells: [read(cells) if read else math.nan for read in readers]
        self.in_degrees = bool(degrees)
        return geodetic_reader(table, self._degrees) if degrees else None

    def _note_metres(self, cells: Cells) -> None:
        columns = zip(map(self._table.column, ORIGIN_COLUMNS), SPELLINGS, strict=False)
        origin = [degree_reader(self._table, column, name)(cells) for column, name in columns if column]
        if len(origin) == 2 and not math.isnan(sum(origin)):
            self._frame.adopt(*origin)
        elif not self._beside_degrees:
            self._frame.note_metres(self._table.source)

    def _converted(
        self, lat: float, lon: float, alt: float = math.nan
    ) -> tuple[list[float], Geodetic | None]:
        nothing = [math.nan] * len(self._metres)
        origin = self._frame.origin
        if math.isnan(lat + lon):
            return nothing, None
        if lat == lon == 0 and not (origin and math.hypot(origin.lat, origin.lon) < 1):
            raise NoFix
        at = Geodetic(lat, lon, None if math.isnan(alt) else alt)
        place = self._frame.place(at, self._table.source)
        if warning := self._frame.distortion_warning(place):
            self._table.warn_once(f"this place {warning}", "far")
        return [*place, *nothing[len(place) :]], at
