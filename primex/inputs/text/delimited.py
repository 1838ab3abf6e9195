"""CSV and its kin: finding the header, and the cells of each row."""

import csv
import itertools
import re
from collections.abc import Iterator, Sequence

from primex.errors import InputError, quoted
from primex.inputs.text.header import Column, Header, Renames, column_key
from primex.inputs.text.lines import Lines
from primex.inputs.text.times import is_time

DELIMITERS = (",", ";", "\t", "|", " ")
HEADER_WITHIN = 200
"""Lines."""
_QUOTE_WITHIN = 200
_PREAMBLE_WITHIN = 30
_ERROR_CELL = re.compile(r"\s*#([A-Z/0]+[!?]|N/A|#{3,}[,;\t]+\S)")
_WORD = re.compile(r""""((?:[^"\\]|\\.|"")*+)"|'([^']*)'(?!\S)|(\S+)""")


def is_comment(line: str) -> bool:
    """A spreadsheet's error in the first cell, such as #DIV/0!, is a bad row and not a comment."""
    return line.lstrip().startswith(("#", "%")) and not _ERROR_CELL.match(line)


def split(line: str, delimiter: str) -> list[str]:
    """A line's cells. A space as the delimiter stands for any run of blanks."""
    if '"' not in line:
        return line.split() if delimiter == " " else [cell.strip() for cell in line.split(delimiter)]
    if delimiter == " ":
        return ["".join(parts).replace('\\"', '"').strip() for parts in _WORD.findall(line)]
    try:
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    except csv.Error:
        return [line.strip()]
    return [cell.strip() for cell in cells]


class Delimited:
    """Rows under a header that has one of the columns `anchors`. Whatever is above it is a title."""

    def __init__(
        self, lines: Lines, anchors: Sequence[str], renames: Renames | None, declared: Sequence[str]
    ) -> None:
        """`declared` names the columns of a file with no header. `renames` is None if no option applies."""
        self._lines = lines
        self._anchors = anchors
        self._renames = renames or {}
        self._anchor = anchors[0]
        self._passed: list[tuple[int, str]] = []
        self._rows_passed = 0
        self._first_passed = 0
        self._marked_row: str | None = None
        """The line just given as a row, if it starts as a comment does."""
        found = self._find_header(declared)
        if found is None:
            raise self._no_header(renames is not None)
        self.delimiter, self.header = found
        for number, line in self._passed:
            self._pass_over(number, line)

    def __iter__(self) -> Iterator[list[str]]:
        """Each row's cells, however many. Blank rows, comments and the header again are passed over."""
        keys = [column_key(title) for title in self.header.titles]
        for line in self._lines:
            self._marked_row = line if is_comment(line) else None
            if self._marked_row and not self._is_full_row(line, (self.delimiter, self.header)):
                self._pass_over(self._lines.number, line)
                continue
            cells = split(self._with_rest_of_quote(line) if '"' in line else line, self.delimiter)
            if not any(cells):
                continue
            first = cells[0]
            if first[:1].isdigit() or column_key(first) != keys[0] or not self._is_header(cells, keys):
                yield cells
        if self._rows_passed:
            self._lines.warn(
                f"{self._rows_passed:,} line(s) that look like rows, from this one on, were taken for "
                "comments or a title, and are not used.",
                self._first_passed,
            )

    def refuse(self, problem: str) -> None:
        """A row that starts with a # and cannot be read so, as with a sensor `#a`, was commented out."""
        if self._marked_row:
            self._pass_over(self._lines.number, self._marked_row)
        else:
            self._lines.refuse_row(problem)

    def _is_full_row(self, line: str, under: tuple[str, Header] | None) -> bool:
        """Whether a line fills the header's columns as it is written, with a time in its place."""
        if under is None or line.lstrip()[1:2].isspace():
            return False
        return len(split(line, under[0])) == len(under[1].titles) and bool(self._above(line, under))

    def _anchored(self, header: Header) -> list[Column]:
        return next(filter(None, map(header.matches, self._anchors)), [])

    def _is_header(self, cells: list[str], keys: list[str]) -> bool:
        return [column_key(title) for title in titles_in(cells, self.delimiter)] == keys

    def _pass_over(self, number: int, line: str) -> None:
        row = line.lstrip().lstrip("#%")
        fits = len(split(row, self.delimiter)) == len(self.header.titles)
        if fits and self._above(row, (self.delimiter, self.header)):
            self._rows_passed += 1
            self._first_passed = self._first_passed or number

    def _with_rest_of_quote(self, line: str) -> str:
        """A quoted cell may run over several lines."""
        opened = self._lines.number
        unclosed = re.compile(f'(?:^|{re.escape(self.delimiter)})(?<!  ) *+"(?:[^"]|"")*+$')
        while line.count('"') % 2 and unclosed.search(line):
            more = next(self._lines, None)
            if more is None or self._lines.number > opened + _QUOTE_WITHIN:
                self._lines.number = opened
                self._lines.refuse_row("a quoted cell is never closed. Add the closing quote.")
                return ""
            line += more
        return line

    def _find_header(self, declared: Sequence[str]) -> tuple[str, Header] | None:
        # NumPy and MATLAB write the header as a comment, and a title in words may mention the anchor.
        # Either counts as the header only if a row of data follows.
        doubtful: tuple[str, Header] | None = None
        named = Header(declared, self._renames)
        if declared and not self._anchored(named):
            raise InputError(
                f"--header: no column of {self._lines.source} is {quoted(self._anchor)}. Name one."
            )
        for line in itertools.islice(self._lines, HEADER_WITHIN):
            under = (_delimiter_of(line), named) if declared else doubtful
            comment = is_comment(line) and not self._is_full_row(line, under)
            found = self._as_header(line.lstrip("#% \t") if comment else line)
            if found and self._anchored(found[1])[0].unit and self._header_follows():
                found = None  # A line of a preamble, such as "Time (UTC),12:00".
            if found and not comment and (found[0] != " " or declared):
                if declared:
                    self._lines.warn("the file has a header of its own, so --header is not used for it.")
                return found
            if not (found or comment):
                if found := self._above(line, under) or self._under_index(line):
                    self._lines.put_back(line)
                    return found
                doubtful = None
            doubtful = found or doubtful
            self._passed.append((self._lines.number, line))
        return None

    def _header_follows(self) -> bool:
        ahead = self._lines.peek(0 if self._lines.live else _PREAMBLE_WITHIN)
        headers = (self._as_header(line) for line in ahead if not is_comment(line))
        return any(
            delimiter != " " and not self._anchored(header)[0].unit
            for delimiter, header in filter(None, headers)
        )

    def _as_header(self, line: str) -> tuple[str, Header] | None:
        # Live input may have a value alone, which is stamped on arrival.
        fewest = 1 if self._lines.live and line.strip().casefold() in self._anchors[1:] else 2
        for delimiter in DELIMITERS:
            titles = titles_in(split(line, delimiter), delimiter)
            if sum(map(bool, titles)) >= fewest and self._anchored(header := Header(titles, self._renames)):
                return delimiter, header
        return None

    def _above(self, line: str, doubtful: tuple[str, Header] | None) -> tuple[str, Header] | None:
        """The doubtful header, if `line` is a row that fits it."""
        if doubtful is None:
            return None
        cells = split(line, doubtful[0])
        at = self._anchored(doubtful[1])[0].position
        return doubtful if at < len(cells) and is_time(cells[at]) else None

    def _under_index(self, line: str) -> tuple[str, Header] | None:
        """pandas gives an index no title. Dates or durations in it are the time; numbers may count rows."""
        if self._passed and self._anchor == "time":
            for delimiter in DELIMITERS[:-1]:
                first, *titles = split(self._passed[-1][1], delimiter)
                if (
                    any(titles)
                    and first in ("", "Unnamed: 0")
                    and is_time(split(line, delimiter)[0], numbers=False)
                ):
                    return delimiter, Header(["time", *titles], self._renames)
        return None

    def _no_header(self, has_options: bool) -> InputError:
        lines = [line.strip() for _, line in self._passed]
        first = next(itertools.chain(itertools.filterfalse(is_comment, lines), lines), "")
        if lines and len(split(lines[0], _delimiter_of(first))) == len(split(first, _delimiter_of(first))):
            first = lines[0]  # A header that is written as a comment.
        remedy = "Add it."
        if has_options:
            remedy = (
                f"Add it, name yours with --column {self._anchor}=NAME, "
                "or name every column with --header FILE:NAME,NAME,..."
            )
        start = f"It starts with {quoted(first)}" if first else "It has no rows"
        return InputError(
            f"{self._lines.source}: no header with a column {quoted(self._anchor)}. {start}. {remedy}"
        )


def _delimiter_of(row: str) -> str:
    return next((mark for mark in ";\t|," if mark in row), " ")


def titles_in(cells: list[str], delimiter: str) -> list[str]:
    """Between blanks, a unit in brackets belongs to the title before it."""
    titles: list[str] = []
    for cell in cells:
        if delimiter == " " and titles and cell.startswith(("[", "(")):
            titles[-1] += f" {cell}"
        else:
            titles.append(cell)
    return titles
