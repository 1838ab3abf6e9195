"""A latitude and a longitude, however a receiver or a chart writes them."""

import math
import re

from primex.errors import quoted
from primex.inputs.text.cells import BadCell
from primex.inputs.text.header import Column, column_key
from primex.inputs.text.table import Cells, Reader, Table
from primex.inputs.text.units import DEGREES, LENGTH, PACKED_MINUTES
from primex.networks.geodesy import BOUNDS, SPELLINGS

_HEMISPHERES = {"lat": ("n", "s", "north", "south"), "lon": ("e", "w", "east", "west")}
_NOT_AVAILABLE = {"lat": 91.0, "lon": 181.0}
"""As AIS writes it."""
_LARGEST = {"lat": 91, "lon": 360}
_NMEA_DIGITS = {"lat": 4, "lon": 5}
_PART = r"\d{1,5}(?:[.,]\d+)?"
_WRITTEN_OUT = re.compile(
    rf"(?P<before>[NSEW])? *(?P<sign>[-+−])? *(?P<degrees>{_PART})"
    rf"(?: *[°ºd: ] *(?:(?P<minutes>{_PART})(?: *['′’m: ] *(?:(?P<seconds>{_PART}) *(?:[\"″”]|'')?)?)?)?)?"
    r" *(?P<after>[NSEW])?",
    re.IGNORECASE,
)
_IS_WRITTEN_OUT = re.compile(r"\d *[°º:dD]|\d +\d|^[NSEW] *\d|[\d'\"″”′’] *[NSEW]$", re.IGNORECASE)
_SIDE_WORDS = "dir|direction|hem|hemi|hemisphere|ref|indicator|ns|ew"


def degree_reader(table: Table, column: Column, name: str) -> Reader[float]:
    """For a plain number."""
    read = table.number(column, LENGTH if name == "alt" else DEGREES)
    return lambda cells: _bounded(read(cells), name, cells[column.position])


def _bounded(value: float, name: str, cell: str) -> float:
    low, high = BOUNDS[name]
    if value < low or value > high:
        packed = f', or for ddmm.mmm add --column "{name} [ddmm]=NAME"' * (name != "alt")
        raise BadCell(
            f"the {SPELLINGS[name][1]} {cell} is not between {low:g} and {high:g}. "
            f"Give WGS84 in degrees and metres, or leave the cell empty{packed}."
        )
    return value


class LatLon:
    """Reads the pair, since either may show how both are written. The first row with a place settles that."""

    def __init__(self, table: Table, lat: Column, lon: Column) -> None:
        self._table = table
        self._columns = {"lat": lat, "lon": lon}
        self._is_packed = PACKED_MINUTES in (lat.unit, lon.unit)
        """Whether 6006.5 is 60° 6.5′, as in NMEA."""
        plain = {
            name: own._replace(unit="") if self._is_packed else own for name, own in self._columns.items()
        }
        self._numbers = {name: table.number(column, DEGREES) for name, column in plain.items()}
        self._sides: dict[str, Column] | None = None
        """The columns of the hemispheres."""
        self._last_lon = math.nan

    def read(self, cells: Cells) -> tuple[float, float]:
        """NaN where there is none."""
        texts = {name: cells[column.position] for name, column in self._columns.items()}
        if self._sides is None and all(any(map(str.isdigit, text)) for text in texts.values()):
            self._sides = self._side_columns(cells)
        if self._sides or self._is_packed or any(map(_IS_WRITTEN_OUT.search, texts.values())):
            lat, lon = self._written_out(texts, cells)
        else:
            lat, lon = (read(cells) for read in self._numbers.values())
        # A track in longitudes from 0 to 360 may really come to 181.
        if lat == _NOT_AVAILABLE["lat"] or (
            lon == _NOT_AVAILABLE["lon"] and not abs(self._last_lon - lon) < 1
        ):
            self._table.note_once(
                "latitude 91 and longitude 181 are AIS's 'not available', and count as missing."
            )
            return math.nan, math.nan
        if math.isnan(lat + lon):
            return math.nan, math.nan
        self._last_lon = lon
        return _bounded(lat, "lat", texts["lat"]), _bounded(lon, "lon", texts["lon"])

    def _side_columns(self, cells: Cells) -> dict[str, Column]:
        """Known by their titles, or as a pair by their letters, each next to its coordinate."""
        keys = [re.sub("[^a-z]", "", column_key(title)) for title in self._table.header.titles]
        titled = {}
        beside = {}
        for name, column in self._columns.items():
            one, other, *words = _HEMISPHERES[name]
            stem = f"(?:{keys[column.position]}|{'|'.join(SPELLINGS[name])})"
            title = re.compile(f"{stem}(?:{_SIDE_WORDS})|(?:{one}{other}|{''.join(words)})(?:{_SIDE_WORDS})?")
            found = [k for k, key in enumerate(keys) if title.fullmatch(key) and not cells[k][-1:].isdigit()]
            if found and any(cells[k] for k in found):
                titled[name] = min(found, key=lambda k: abs(k - column.position - 1))
            if "".join(cells[column.position + 1 : column.position + 2]).lower() in _HEMISPHERES[name]:
                beside[name] = column.position + 1
        sides = {name: Column(k, name) for name, k in (beside if len(beside) == 2 else titled).items()}
        if len(sides) == 1:
            self._table.warn_once(
                "only one of the latitude and the longitude has a column for its hemisphere. "
                "Check that the other has its sign."
            )
        for column in sides.values():
            self._table.use(column)
        return sides

    def _written_out(self, texts: dict[str, str], cells: Cells) -> tuple[float, float]:
        found = {name: _WRITTEN_OUT.fullmatch(text) for name, text in texts.items()}
        if not (found["lat"] and found["lon"]):
            if any(math.isnan(read(cells)) for name, read in self._numbers.items() if not found[name]):
                return math.nan, math.nan
            raise BadCell(
                f"cannot read the place {quoted(' '.join(texts.values()))}. Write it in decimal degrees."
            )
        parts = {name: match.groupdict("") for name, match in found.items() if match}
        self._is_packed |= any(self._shows_packing(name, own) for name, own in parts.items())
        lat, lon = (
            self._size(own, texts[name]) * self._sign(name, own, cells) for name, own in parts.items()
        )
        return lat, lon

    def _shows_packing(self, name: str, parts: dict[str, str]) -> bool:
        whole = re.split("[.,]", parts["degrees"])[0]
        return not parts["minutes"] and (len(whole) >= _NMEA_DIGITS[name] or int(whole) > _LARGEST[name])

    def _size(self, parts: dict[str, str], text: str) -> float:
        degrees, minutes, seconds = (
            float(parts[key].replace(",", ".") or 0) for key in ("degrees", "minutes", "seconds")
        )
        if self._is_packed and not parts["minutes"]:
            degrees, minutes = divmod(degrees, 100)
        if (
            max(minutes, seconds) > 60
            or (parts["minutes"] and degrees % 1)
            or (parts["seconds"] and minutes % 1)
        ):
            raise BadCell(f"{quoted(text)} is not in degrees, minutes and seconds. Correct it.")
        return degrees + minutes / 60 + seconds / 3600

    def _sign(self, name: str, parts: dict[str, str], cells: Cells) -> int:
        column = (self._sides or {}).get(name)
        side = (parts["before"] + parts["after"] or (cells[column.position] if column else "")).lower()
        is_negative = parts["sign"] in ("-", "−")
        if not (side or column):
            return -1 if is_negative else 1
        if side in _HEMISPHERES[name][1::2]:
            return -1
        if side in _HEMISPHERES[name] and not is_negative:
            return 1
        letters = " or ".join(map(str.upper, _HEMISPHERES[name][:2]))
        raise BadCell(
            f"the {SPELLINGS[name][1]} {cells[self._columns[name].position]} cannot be in the hemisphere "
            f"{quoted(side.upper())}. Give it no sign, and {letters}."
        )
