"""Workbooks of Excel and LibreOffice: xlsx, xlsb, xls and ods."""

import itertools
import re
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

from python_calamine import CalamineWorkbook

from primex.errors import InputError, listed, quoted
from primex.inputs.formats.source import Request, chosen, reading
from primex.inputs.text.binary import check_unpacked
from primex.inputs.text.delimited import HEADER_WITHIN
from primex.inputs.text.flattening import Record, cell_of
from primex.inputs.text.header import Header, column_key
from primex.inputs.text.keyed_rows import RecordSource
from primex.inputs.text.times import is_time

_REMEDY = "If it is another kind of archive, unpack it. If not, save the sheet as CSV."
_CELL_BYTES = 32
"""What the library takes for each cell of a sheet's rectangle, filled or not."""
_XLSX_SHEET = re.compile(r"xl/worksheets/[^/]+\.xml")
_FILLED_CELL = re.compile(rb'<(?:\w+:)?c r="([A-Z]{1,3})(\d{1,9})"[^<>/]*>')


class _Sheet(NamedTuple):
    cells: Any
    titles: list[str]
    header_row: int
    """Counted from 1, as the spreadsheet does. 0 if the titles are those of --header."""


class Workbook(RecordSource):
    """A record is a row under a sheet's header, with the name of its `sheet`."""

    unit = "row"
    added_keys = ("sheet",)

    def __init__(self, path: Path, request: Request) -> None:
        super().__init__(str(path), live=False)
        self._path = path
        self._request = request
        self._unpacked = 0

    def __iter__(self) -> Iterator[Record]:
        with reading(self.source, "a workbook", _REMEDY):
            sheets = self._sheets()
            names = chosen(
                self.source, "sheet", sheets, lambda name: listed(sheets[name].titles), self._request.format
            )
            for name in names:
                self.unit = f"sheet {quoted(name)}, row" if len(sheets) > 1 else "row"
                yield from self._records(name, sheets[name])

    def _sheets(self) -> dict[str, _Sheet]:
        """Those that hold a table."""
        if zipfile.is_zipfile(self._path):
            with zipfile.ZipFile(self._path) as archive:
                self._count(sum(member.file_size for member in archive.infolist()))
                for name in filter(_XLSX_SHEET.fullmatch, archive.namelist()):
                    self._check(_CELL_BYTES * _cells_spanned(archive.read(name)))
        with self._path.open("rb") as file, CalamineWorkbook.from_filelike(file) as book:
            found = {name: self._table_in(book.get_sheet_by_name(name)) for name in book.sheet_names}
        if not (sheets := {name: sheet for name, sheet in found.items() if sheet}):
            anchor = self._request.anchors[0]
            raise InputError(
                f"{self.source}: no sheet has a header with a column {quoted(anchor)}. "
                f"Add it, or name yours with --column {anchor}=NAME."
            )
        if others := [quoted(name) for name in found if name not in sheets]:
            self.note(f"no table was found in the sheet {listed(others)}.")
        return sheets

    def _count(self, size: int) -> None:
        self._unpacked += size
        self._check(self._unpacked)

    def _check(self, unpacked: int) -> None:
        check_unpacked(self.source, unpacked, self._path.stat().st_size)

    def _table_in(self, cells: Any) -> _Sheet | None:
        """As in a text, whatever is above the header is a title."""
        self._count(cells.height * cells.width * _CELL_BYTES)
        format = self._request.format
        for number, row in itertools.islice(_rows(cells), HEADER_WITHIN):
            header = Header(row, format.columns)
            filled = [*filter(None, row)]
            is_preamble = len(filled) == 2 and is_time(filled[1], numbers=False)  # As in "Time | 12:00".
            if len(filled) > 1 and not is_preamble and any(map(header.matches, self._request.anchors)):
                return _Sheet(cells, row, number)
        return _Sheet(cells, [*format.header], 0) if format.header and cells.height else None

    def _records(self, name: str, sheet: _Sheet) -> Iterator[Record]:
        self.number = sheet.header_row
        keys = [column_key(title) for title in sheet.titles if title]
        for key in {key for key in keys if keys.count(key) > 1}:
            self.fail(f"two columns are called {quoted(key)}. Rename one.")
        padded = [*sheet.titles, *[""] * (sheet.cells.width - len(sheet.titles))]
        titles = [title or (f"number {k + 1}" if k else "") for k, title in enumerate(padded)]
        for self.number, row in _rows(sheet.cells):
            if self.number > sheet.header_row and any(row) and row != sheet.titles:
                yield {**dict(zip(titles, row, strict=False)), "sheet": name}


def _cells_spanned(sheet: bytes) -> int:
    """Up to its last row and column. One stray cell can make that billions."""
    last_row = 0
    columns = {b"A"}
    for found in _FILLED_CELL.finditer(sheet):
        columns.add(found[1])
        last_row = max(last_row, int(found[2]))
    widths = (sum((letter - ord("@")) * 26**k for k, letter in enumerate(name[::-1])) for name in columns)
    return last_row * max(widths)


def _rows(cells: Any) -> Iterator[tuple[int, list[str]]]:
    """With their numbers, from the first column that holds anything."""
    if cells.height:
        for number, row in enumerate(cells.iter_rows(), 1):
            yield number, [cell_of(value).strip() for value in row]
