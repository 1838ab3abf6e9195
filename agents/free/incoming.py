"""What arrives at a node from its sensor, row by row. A bad row costs that row, and no other."""

import logging
import time
from abc import abstractmethod
from collections.abc import Iterable, Iterator

from primex.errors import InputError, is_worth_telling
from primex.inputs.formats.opening import NMEA, library_of
from primex.inputs.text.binary import NMEA_SENTENCE
from primex.inputs.text.cells import BadCell
from primex.inputs.text.decoding import read_chunks
from primex.inputs.text.flattening import Flattener, Record
from primex.inputs.text.json_rows import NO_OBJECT, is_json, records_in
from primex.inputs.text.keyed_rows import RecordSource
from primex.inputs.text.line_by_line import DelimitedLines, lines_of
from primex.inputs.text.log_format import LogFormat
from primex.inputs.text.table import OTHER_RECORDS

log = logging.getLogger(__name__)

_MOST_KEYS = 1000
"""Of one row. No sensor writes so many."""


class Incoming(RecordSource):
    """One reader gets a run of rows that have the same keys. The next run gets a fresh reader.

    So does a row that a reader refuses, since an earlier row may have misled it about a unit or a form.
    Only a row that a fresh reader refuses too is bad.
    """

    is_endless = True

    def __init__(self, source: str, format: LogFormat) -> None:
        super().__init__(source, live=True)
        self.waited = 0.0
        """The seconds spent waiting for input. They stop growing while the node has a backlog."""
        self._flattener = Flattener(format.paths)
        self._rows = self._flattened()
        self._next: dict[str, str] | None = None
        self._given: dict[str, str] | None = None
        """The row that the reader has now, unless that was its first."""

    @abstractmethod
    def _records(self) -> Iterator[Record]: ...

    def has_more(self) -> bool:
        """Waits for a row, or for the end."""
        self._next = self._next or next(self._rows, None)
        return self._next is not None

    def __iter__(self) -> Iterator[Record]:
        keys = None
        while self.has_more() and (row := self._next) and keys in (None, row.keys()):
            self._given = row if keys else None
            self._next = None
            keys = row.keys()
            yield row

    def recover(self, error: InputError) -> None:
        """The reader has refused the row that it had."""
        self._next = self._given
        self._given = None
        if self._next is None:
            self.skip("bad", str(error).removeprefix(self.here))

    def skip(self, cause: str, problem: str) -> None:
        self.ignored[cause] += 1
        if is_worth_telling(count := self.ignored[cause]):
            self.warn(f"{problem} Such rows are skipped ({count:,} so far).")

    def _flattened(self) -> Iterator[dict[str, str]]:
        for record in self._records():
            try:
                for row in self._flattener.rows(record):
                    if not 0 < len(row) <= _MOST_KEYS:
                        raise BadCell(f"a row has no keys, or over {_MOST_KEYS:,}.")
                    yield row
            except BadCell as error:
                self.skip("bad", str(error))


class StandardInput(Incoming):
    """Each line may be JSON, an NMEA sentence, a header or a row under one."""

    unit = "line"

    def __init__(
        self, names: Iterable[str], format: LogFormat, chunks: Iterator[bytes] | None = None
    ) -> None:
        """`names` are the columns that mean something. `chunks` stand in for the input."""
        super().__init__("standard input", format)
        self._chunks = read_chunks(None) if chunks is None else chunks
        self._delimited = DelimitedLines(names, format)
        self._receiver = None

    def _records(self) -> Iterator[Record]:
        try:
            for number, line in enumerate(lines_of(self._timed(self._chunks)), 1):
                self.number = number
                try:
                    yield from self._records_in(line)
                except (BadCell, InputError) as error:
                    self.skip("bad", str(error).removeprefix(f"{self.source}: "))
        except InputError as error:  # As when a serial port is unplugged.
            log.warning("%s", error)

    def _timed(self, chunks: Iterator[bytes]) -> Iterator[bytes]:
        since = time.monotonic()
        for chunk in chunks:
            self.waited += time.monotonic() - since
            yield chunk
            since = time.monotonic()

    def _records_in(self, line: str) -> list[Record]:
        if not line.strip(" \t,;[]"):
            return []
        if is_json(line):
            # In an array that is written as it goes, an object has a bracket or a comma beside it.
            records = records_in(line) or records_in(line.strip(" \t,[]"))
            if records is None:
                raise BadCell(NO_OBJECT)
            return records
        if NMEA_SENTENCE.match(line):
            return self._fix_in(line)
        row = self._delimited.row(line)
        return [row] if row else []

    def _fix_in(self, line: str) -> list[Record]:
        nmea = library_of(NMEA, self.source)
        self._receiver = receiver = self._receiver or nmea.Receiver()
        self.added_keys = nmea.Sentences.added_keys
        if record := receiver.record(line):
            return [record]
        self.ignored[OTHER_RECORDS] += 1
        return []
