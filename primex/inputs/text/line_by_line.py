"""Standard input as a serial port gives it. Each line is read by itself, so that a bad one harms no other."""

import codecs
import itertools
import re
from collections.abc import Iterable, Iterator, Sequence
from functools import lru_cache
from typing import NamedTuple

from primex.errors import quoted
from primex.inputs.text.binary import GZIP, first_bytes, gunzipped
from primex.inputs.text.cells import BadCell
from primex.inputs.text.decoding import encoding_of
from primex.inputs.text.delimited import DELIMITERS, is_comment, split, titles_in
from primex.inputs.text.header import Header
from primex.inputs.text.log_format import LogFormat
from primex.inputs.text.times import is_time

_LONGEST_LINE = 2**20
_LINE_END = re.compile(rb"\r\n?|\n")
_LAYOUTS_KEPT = 16
_LIKELIEST_LAST = " ,|\t;"
"""As a row's delimiter, since a comma may be a decimal mark."""
_DEFLATE = b"\x08"
_cells = lru_cache(maxsize=1)(split)
"""A row is looked at several times before it is taken."""


def lines_of(chunks: Iterator[bytes]) -> Iterator[str]:
    """Without their ends. Nothing that arrives can end them, or change how later ones are read."""
    pending = b""
    after_return = False
    for chunk in _in_utf8(chunks):
        fresh = chunk.removeprefix(b"\n") if after_return else chunk
        after_return = chunk.endswith(b"\r")
        *lines, pending = _LINE_END.split(pending + fresh)
        yield from map(_decoded, lines)
        if len(pending) > _LONGEST_LINE:
            pending = b"\x1b"  # What is left of the line will be bad.
    if pending:
        yield _decoded(pending)


def _decoded(line: bytes) -> str:
    """Firmware often sends the zero that ends a string."""
    try:
        return line.decode().strip("\0\x1a\ufeff")
    except UnicodeError:
        return line.decode("cp1252", "replace").strip("\0")


def _in_utf8(chunks: Iterator[bytes]) -> Iterator[bytes]:
    """Noise can look like a byte-order mark, so the first character after one must be plain too."""
    head = first_bytes(chunks)
    if head.startswith(GZIP + _DEFLATE):
        chunks = filter(None, gunzipped(itertools.chain([head], chunks), "standard input"))
        head = first_bytes(chunks)
    chunks = itertools.chain([head], chunks)
    encoding = encoding_of(head)
    start = head[:8].decode(encoding, "ignore")
    if encoding == "utf-8" or not (start.isascii() and start.strip().isprintable()):
        return chunks
    return (text.encode() for text in codecs.iterdecode(chunks, encoding, "replace"))


class _Layout(NamedTuple):
    delimiter: str
    titles: list[str]
    known: int
    """How many of the titles mean something."""


class DelimitedLines:
    """Finds a header among banners, and follows a new one after the device has restarted."""

    def __init__(self, names: Iterable[str], format: LogFormat) -> None:
        """`names` are the columns that mean something."""
        self._names = [*names]
        self._format = format
        self._layouts: list[_Layout] = []
        """Those that know the most columns, the latest first. Any may be a banner that mentions them."""
        self._last_used: _Layout | None = None
        for delimiter in _LIKELIEST_LAST if format.header else ():
            self._note(self._layout(delimiter, [*format.header]))

    def row(self, line: str) -> dict[str, str] | None:
        """None for a header or a comment. Raises `BadCell` for any other line that is no row."""
        if header := self._as_header(line):
            self._note(header)
            return None
        fitting = (each for each in self._layouts if len(_cells(line, each.delimiter)) == len(each.titles))
        layout = next(itertools.chain(fitting, filter(None, [self._last_used]), self._layouts), None)
        cells = _cells(line, layout.delimiter) if layout else []
        if is_comment(line) and not (layout and _is_full_row(line, cells, layout.titles)):
            return None
        if layout is None:
            raise BadCell(
                f"{quoted(line)} is not JSON, and no header has come. If it is a row, name its columns "
                "with --header."
            )
        width = len(layout.titles)
        if any(cells[width:]) or len(cells) < (width if layout.delimiter == " " else min(width, 2)):
            raise BadCell(f"{quoted(line)} has {len(cells)} cells under a header of {width}.")
        if not all(map(str.isprintable, cells)):
            raise BadCell(f"{quoted(line)} is garbled.")
        self._last_used = layout
        titles = (title or f"number {k + 1}" for k, title in enumerate(layout.titles))
        return dict(zip(titles, itertools.chain(cells, itertools.repeat("")), strict=False))

    def _note(self, layout: _Layout) -> None:
        layouts = [layout, *(each for each in self._layouts if each != layout)]
        most = max(each.known for each in layouts)
        self._layouts = [each for each in layouts if each.known == most][:_LAYOUTS_KEPT]

    def _layout(self, delimiter: str, titles: list[str]) -> _Layout:
        header = Header(titles, self._format.columns)
        known = {column.position for name in self._names for column in header.matches(name)}
        return _Layout(delimiter, titles, len(known))

    def _as_header(self, line: str) -> _Layout | None:
        last = self._last_used
        if last and any(map(is_time, _cells(line, last.delimiter)[:1])):  # Most rows are known that quickly.
            return None
        layouts = []
        for delimiter in DELIMITERS:
            titles = titles_in(split(line.lstrip("#% \t"), delimiter), delimiter)
            if any(map(is_time, titles)) and not self._has_time(titles):
                return None
            layouts.append(self._layout(delimiter, titles))
        best = max(layouts, key=lambda each: (each.known, len(each.titles)))
        return best if best.known else None

    def _has_time(self, titles: Sequence[str]) -> bool:
        """Sensors in the wide form may be called 1 and 2."""
        return bool(Header(titles, self._format.columns).matches("time"))


def _is_full_row(line: str, cells: Sequence[str], titles: Sequence[str]) -> bool:
    """One that starts with a name such as #1, and not with a number that has been commented out."""
    is_commented = line.lstrip()[1:2].isspace() or titles[0].casefold() not in ("sensor", "target")
    return len(cells) == len(titles) and not is_commented
