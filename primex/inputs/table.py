"""Finding the header and the cells of a table, however it was saved: CSV and its kin, or JSON lines."""

import csv
import itertools
import json
import re
import shlex
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import NoReturn

from primex import limits
from primex.errors import InputError, listed, quoted
from primex.inputs.cells import Numbers
from primex.inputs.text import read_lines

_DELIMITERS = (",", ";", "\t", "|", " ")
_HEADER_WITHIN = _QUOTE_WITHIN = 200
_ERROR_CELL = re.compile(r"\s*#([A-Z/0]+[!?]|N/A|#{3,}[,;\t]+\S)")


def column_key(name: str) -> str:
    """A header cell without its case and padding."""
    return name.strip().strip("\"'").strip().casefold()


def is_comment(line: str) -> bool:
    """A spreadsheet's error in the first cell, such as #DIV/0!, is a bad row and not a comment."""
    return line.lstrip().startswith(("#", "%")) and not _ERROR_CELL.match(line)


def split(line: str, delimiter: str) -> list[str]:
    """A line's cells. A space as the delimiter stands for any run of blanks."""
    if '"' not in line:
        return line.split() if delimiter == " " else [cell.strip() for cell in line.split(delimiter)]
    try:
        cells = (
            shlex.split(line)
            if delimiter == " "
            else next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
        )
    except (csv.Error, ValueError):
        return [line.strip()]
    return [cell.strip() for cell in cells]


class Table:
    """Rows of cells under a header that has the column `anchor`. Whatever is above it is a title."""

    def __init__(
        self,
        path: Path | None,
        anchor: str,
        renames: Mapping[str, str] | None = None,
        keys: Iterable[str] = (),
    ) -> None:
        """`renames` maps our column names to the file's. `keys` are the columns that JSON lines may have."""
        self.source = "standard input" if path is None else str(path)
        self.line = 0
        self._renames = {column_key(theirs): column_key(ours) for ours, theirs in (renames or {}).items()}
        self._lines = self._numbered(read_lines(path, limits.LOG_FILE_BYTES))
        self._can_rename = renames is not None
        self._delimiter = self._first_cell = ""
        self.header = self._find_header(anchor, keys)
        self.numbers = Numbers(comma_separated=self._delimiter == ",")

    def fail(self, problem: str) -> NoReturn:
        raise InputError(f"{self.source}, line {self.line}: {problem}")

    def column(self, name: str) -> int | None:
        if self.header.count(column_key(name)) > 1:
            self.fail(f"two columns are called {quoted(name)}. Rename one.")
        return self.header.index(column_key(name)) if column_key(name) in self.header else None

    def require(self, name: str) -> int:
        position = self.column(name)
        if position is None:
            self.fail(
                f"no column {quoted(name)} among {listed(map(quoted, self.header))}. {self._remedy(name)}"
            )
        return position

    def __iter__(self) -> Iterator[list[str]]:
        """Each row's cells, as many as the header has. Blank rows and comments are passed over."""
        width = len(self.header)
        for line in self._lines:
            if is_comment(line):
                continue
            if self._delimiter and '"' in line:
                line = self._with_rest_of_quote(line)
            cells = split(line, self._delimiter) if self._delimiter else self._json_cells(line)
            if not any(cells):
                continue
            if len(cells) != width:
                cells = self._fitted(cells, width)
            if column_key(cells[0]) != self._first_cell or self._named(cells) != self.header:  # joined files
                yield cells

    def _with_rest_of_quote(self, line: str) -> str:
        """A quoted cell may run over several lines."""
        opened = self.line
        while line.count('"') % 2 and re.search(f'(^|{re.escape(self._delimiter)}) *"([^"]|"")*$', line):
            more = next(self._lines, None)
            if more is None or self.line > opened + _QUOTE_WITHIN:
                self.line = opened
                self.fail("a quoted cell is never closed. Add the closing quote.")
            line += more
        return line

    def _fitted(self, cells: list[str], width: int) -> list[str]:
        # Without a delimiter to mark it, a missing cell would shift its neighbours into wrong columns.
        if any(cells[width:]) or (self._delimiter == " " and len(cells) < width):
            hint = " With decimal commas, separate cells by semicolons." if self._delimiter == "," else ""
            self.fail(f"{len(cells)} cells under a header of {width}. Correct the row.{hint}")
        return (cells + [""] * width)[:width]

    def _numbered(self, lines: Iterator[str]) -> Iterator[str]:
        for self.line, line in enumerate(lines, 1):
            yield line

    def _named(self, cells: Iterable[str]) -> list[str]:
        """Header cells under our names. A renamed column displaces one that has our name already."""
        keys = [column_key(cell) for cell in cells]
        displaced = {self._renames[key] for key in keys if key in self._renames}
        return [self._renames.get(key, f"{key} (unused)" if key in displaced else key) for key in keys]

    def _find_header(self, anchor: str, keys: Iterable[str]) -> list[str]:
        first = ""
        # NumPy and MATLAB write the header as a comment, and a title in words may mention the anchor.
        # Either counts as the header only if a row of data follows.
        doubtful: tuple[str, list[str]] | None = None
        for line in itertools.islice(self._lines, _HEADER_WITHIN):
            if line.lstrip().startswith("{") and not first:
                self._lines = itertools.chain([line], self._lines)
                found = self._named(self._json_object(line))
                return list(dict.fromkeys([*found, *(map(column_key, keys) if "sensor" in found else ())]))
            comment = is_comment(line)
            header = self._as_header(line.lstrip("#% \t") if comment else line, anchor)
            if header and not comment and header[0] != " ":
                return self._adopt(*header)
            if header or comment or not line.strip():
                doubtful = header or doubtful
                continue
            if doubtful:
                cells = dict(zip(self._named(doubtful[1]), split(line, doubtful[0]), strict=False))
                if re.match(r"[-+.]?\d", cells.get(anchor, "")):
                    self._lines = itertools.chain([line], self._lines)
                    return self._adopt(*doubtful)
            first, doubtful = first or line.strip(), None
        start = f"It starts with {quoted(first)}" if first else "It has no rows"
        raise InputError(
            f"{self.source}: no header with a column {quoted(anchor)}. {start}. {self._remedy(anchor)}"
        )

    def _remedy(self, name: str) -> str:
        return f"Add it, or name yours with --column {name}=NAME." if self._can_rename else "Add it."

    def _as_header(self, line: str, anchor: str) -> tuple[str, list[str]] | None:
        for delimiter in _DELIMITERS:
            cells = split(line, delimiter)
            if sum(map(bool, cells)) > 1 and anchor in self._named(cells):
                return delimiter, cells
        return None

    def _adopt(self, delimiter: str, cells: list[str]) -> list[str]:
        self._delimiter, self._first_cell = delimiter, column_key(cells[0])
        return self._named(cells)

    def _json_object(self, line: str) -> dict[str, object]:
        try:
            row = json.loads(line, parse_float=str, parse_int=str, parse_constant=str)
        except (ValueError, RecursionError):
            row = None
        if not isinstance(row, dict):
            self.fail(
                'not a JSON object. Write one a line, such as {"time": 0, "sensor": "a", "range": 1.5}.'
            )
        return row

    def _json_cells(self, line: str) -> list[str]:
        row = self._json_object(line) if line.strip() else {}
        values = dict(zip(self._named(row), row.values(), strict=True))
        return ["" if values.get(name) is None else str(values[name]).strip() for name in self.header]
