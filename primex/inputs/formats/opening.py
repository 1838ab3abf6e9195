"""Opening a table in any format. The file's first bytes say which, whatever it is called."""

import contextlib
import importlib
import logging
import re
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from types import ModuleType

from primex.errors import InputError
from primex.inputs.formats.source import Request
from primex.inputs.text.binary import BAG, NMEA_SENTENCE, PARQUET, WORKBOOK, binary_format
from primex.inputs.text.keyed_rows import RecordSource
from primex.inputs.text.lines import Lines
from primex.inputs.text.log_format import LogFormat
from primex.inputs.text.table import Table

GPX = "a GPX file"
NMEA = "NMEA"
_READERS = {
    BAG: ("bags", "Bag"),
    PARQUET: ("parquet", "Parquet"),
    WORKBOOK: ("workbooks", "Workbook"),
    GPX: ("gpx", "Gpx"),
    NMEA: ("nmea", "Sentences"),
}
_GPX_ROOT = re.compile(r"<gpx\b")
_TELLING_LINES = 20
"""A capture of a serial port may begin with a banner, and XML with comments."""


def open_table(
    source: Path | Lines | RecordSource,
    anchors: tuple[str, ...],
    format: LogFormat | None = None,
    ignored: Counter[str] | None = None,
) -> Table:
    """What gives no row is counted in `ignored`."""
    request = Request(anchors, format or LogFormat())
    place = source if isinstance(source, RecordSource) else _place_of(source, request)
    place.ignored = Counter() if ignored is None else ignored
    table = Table(place, anchors, format)
    if not place.live and (not isinstance(source, Path) or source.is_file() or source.is_dir()):
        table.again = lambda: open_table(
            source if isinstance(source, Path) else source.twin(), anchors, format
        )
    return table


@contextlib.contextmanager
def quietly() -> Iterator[None]:
    """For a second look at a file, which would say everything twice."""
    before = logging.root.manager.disable
    logging.disable(logging.WARNING)
    try:
        yield
    finally:
        logging.disable(before)


def library_of(kind: str, source: str) -> ModuleType:
    """Our module for a format."""
    try:
        return importlib.import_module(f"{__package__}.{_READERS[kind][0]}")
    except ImportError:
        raise InputError(
            f"{source}: this is {kind}, which needs the extra formats. "
            'In the project\'s folder, run: pip install ".[formats]"'
        ) from None


def _place_of(source: Path | Lines, request: Request) -> Lines | RecordSource:
    if isinstance(source, Path) and (kind := binary_format(source)):
        return _records_of(kind, source, str(source), request)
    lines = Lines(source) if isinstance(source, Path) else source
    kind = _text_format(lines.peek(1 if lines.live else _TELLING_LINES))
    return _records_of(kind, lines, lines.source, request) if kind else lines


def _records_of(kind: str, content: Path | Lines, source: str, request: Request) -> RecordSource:
    records: RecordSource = getattr(library_of(kind, source), _READERS[kind][1])(content, request)
    return records


def _text_format(first_lines: list[str]) -> str | None:
    text = "".join(first_lines).lstrip()
    if text.startswith("<") and (_GPX_ROOT.search(text) or len(first_lines) == 1):
        return GPX
    sentences = sum(bool(NMEA_SENTENCE.match(line)) for line in first_lines)
    return NMEA if sentences and 2 * sentences >= len(first_lines) else None
