"""Standard input as a serial port gives it. Each line is read by itself, so that a bad one harms no other."""

import codecs
import itertools
import re
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

from primex.errors import quoted
from primex.inputs.text.binary import GZIP, first_bytes, gunzipped
from primex.inputs.text.cells import BadCell
from primex.inputs.text.decoding import encoding_of
from primex.inputs.text.delimited import DELIMITERS, delimiter_of, is_comment, split, titles_in
from primex.inputs.text.header import Header
from primex.inputs.text.log_format import LogFormat
from primex.inputs.text.times import is_time

_LONGEST_LINE = 2**20
_LINE_END = re.compile(rb"\r\n?|\n")
_DEFLATE = b"\x08"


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
        self._layout: _Layout | None = None
        self._candidate: _Layout | None = None
        """It is the header once a row fits it. Until then it may be a banner that mentions a column."""

    def row(self, line: str) -> dict[str, str] | None:
        """None for a header or a comment. Raises `BadCell` for any other line that is no row."""
        if layout := self._as_header(line):
            if layout.known >= max(each.known if each else 0 for each in (self._layout, self._candidate)):
                self._candidate = layout
            return None
        if self._candidate and len(split(line, self._candidate.delimiter)) == len(self._candidate.titles):
            self._layout = self._candidate
            self._candidate = None
        layout = self._layout or self._declared(line) or self._candidate
        cells = split(line, layout.delimiter) if layout else []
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
        titles = (title or f"number {k + 1}" for k, title in enumerate(layout.titles))
        return dict(zip(titles, itertools.chain(cells, itertools.repeat("")), strict=False))

    def _declared(self, line: str) -> _Layout | None:
        return _Layout(delimiter_of(line), [*self._format.header], 0) if self._format.header else None

    def _as_header(self, line: str) -> _Layout | None:
        if self._layout and any(map(is_time, split(line, self._layout.delimiter))):
            return None
        layouts = []
        for delimiter in DELIMITERS:
            titles = titles_in(split(line.lstrip("#% \t"), delimiter), delimiter)
            if any(map(is_time, titles)) and not self._has_time(titles):
                return None
            header = Header(titles, self._format.columns)
            if known := {column.position for name in self._names for column in header.matches(name)}:
                layouts.append(_Layout(delimiter, titles, len(known)))
        return max(layouts, key=lambda each: (each.known, len(each.titles)), default=None)

    def _has_time(self, titles: Sequence[str]) -> bool:
        """Sensors in the wide form may be called 1 and 2."""
        return bool(Header(titles, self._format.columns).matches("time"))


def _is_full_row(line: str, cells: Sequence[str], titles: Sequence[str]) -> bool:
    """One that starts with a name such as #1, and not with a number that has been commented out."""
    is_commented = line.lstrip()[1:2].isspace() or titles[0].casefold() not in ("sensor", "target")
    return len(cells) == len(titles) and not is_commented
