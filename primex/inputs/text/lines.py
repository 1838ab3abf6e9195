"""A table's lines, numbered, so that whatever is said about one can name its place."""

import copy
import itertools
import logging
import time
from collections import Counter, deque
from collections.abc import Iterator
from pathlib import Path
from typing import NoReturn, Self

from primex import limits
from primex.errors import InputError
from primex.inputs.text.binary import CutShort
from primex.inputs.text.decoding import read_lines, source_name

log = logging.getLogger(__name__)

_MOST_TOLD = 1000
"""Garbled lines may bring ever new keys."""


class Numbered:
    """Where a table's reader is in its source."""

    unit = "line"
    added_keys: tuple[str, ...] = ()
    """Keys that the reader adds to a record, so that nobody need be told that they are not used."""
    is_endless = False
    """If so, it goes on after a table has been read from it."""
    has_spare_keys = False
    """Whether the format's records always hold more than a reading."""

    def __init__(self, source: str, live: bool) -> None:
        self.source = source
        self.live = live
        self.number = 0
        self._told: set[object] = set()
        self.ignored: Counter[str] = Counter()
        """The rows and records that gave no row of the table, by cause."""
        self.unfinished = False
        """Whether the line just read is the last, and has no newline."""
        self.may_be_cut = False
        """Set once a log has shown that it can be read. Until then, a bad last line is just bad."""

    def twin(self) -> Self:
        """For rows that can be read any number of times: a second reader, which leaves this one alone."""
        twin = copy.copy(self)
        twin._told = set()
        return twin

    def arrival(self) -> int:
        """When the row that was just read came, in Unix nanoseconds."""
        return time.time_ns()

    @property
    def here(self) -> str:
        return f"{self.source}, {self.unit} {self.number}: "

    def fail(self, problem: str) -> NoReturn:
        raise InputError(self.here + problem) from None

    def warn(self, problem: str, number: int | None = None) -> None:
        log.warning("%s, %s %d: %s", self.source, self.unit, number or self.number, problem)

    def note(self, text: str, level: int = logging.INFO) -> None:
        """Of the whole source, and only once."""
        if self.is_news(text):
            log.log(level, "%s: %s", self.source, text)

    def is_news(self, subject: object) -> bool:
        """Whether it has not been told of yet."""
        if subject in self._told or (self.is_endless and len(self._told) >= _MOST_TOLD):
            return False
        self._told.add(subject)
        return True

    def refuse_row(self, problem: str) -> None:
        """Fail, unless this is the line in which the logger died."""
        if not (self.unfinished and self.may_be_cut):
            self.fail(problem)
        self.warn(f"the last line has no newline and seems cut off, so it is not used: {problem}")


class Lines(Numbered):
    """Blank lines are passed over."""

    def __init__(self, path: Path | None) -> None:
        super().__init__(source_name(path), live=path is None)
        self._ahead = deque[tuple[int, str]]()
        self._rest = self._numbered(path)

    def __iter__(self) -> Self:
        return self

    def __next__(self) -> str:
        self.number, line = self._ahead.popleft() if self._ahead else next(self._rest)
        self.unfinished = line[-1] != "\n"
        return line

    def put_back(self, line: str) -> None:
        self._ahead.appendleft((self.number, line))

    def peek(self, count: int) -> list[str]:
        self._ahead.extend(itertools.islice(self._rest, max(count - len(self._ahead), 0)))
        return [line for _, line in itertools.islice(self._ahead, count)]

    def _numbered(self, path: Path | None) -> Iterator[tuple[int, str]]:
        number = 0
        try:
            for number, line in enumerate(read_lines(path, limits.LOG_FILE_BYTES), 1):
                if not line.isspace():
                    yield number, line
        except CutShort as cut:
            if not number:
                raise
            log.warning(
                "%s: %s. It is cut off after line %d, and used up to there.", self.source, cut.sign, number
            )
