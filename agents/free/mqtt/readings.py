"""A topic's messages as a node's readings, through the same reader as standard input."""

import json
import logging
import queue
from collections.abc import Callable, Iterator
from typing import Any, NoReturn

from agents.free.sources import Stream
from primex.errors import InputError, is_worth_telling
from primex.inputs.steps import Step
from primex.inputs.text import table, times
from primex.inputs.text.header import Header
from primex.inputs.text.lines import Lines
from primex.inputs.text.log_format import LogFormat
from primex.plan import Plan

log = logging.getLogger(__name__)

_WAITING = 1000
_LONGEST_MESSAGE = 2**16
_MOST_KEYS = 1000
_MOST_NOTES = 100


class Messages(Stream):
    """After a bad message the reader starts afresh, so that the message leaves no column or unit behind."""

    def __init__(
        self, name: str, plan: Plan, format: LogFormat, day: times.FirstDay, url: str, is_shared: bool
    ) -> None:
        """On a topic that `is_shared` with other sensors, each row must name its own."""
        super().__init__(name, plan, format, day)
        self._url = url
        self._is_shared = is_shared
        self._renames = format.for_file("-").columns
        self._waiting: queue.Queue[bytes] = queue.Queue(_WAITING)
        self._rows = self._all_rows()

    def take(self, payload: bytes, is_retained: bool) -> None:
        """It never blocks, and may be called from any one thread."""
        if is_retained:
            self._skip("retained", "a retained message is from before the node subscribed.")
        elif self._waiting.full():
            self._skip("overflow", "messages come faster than the node reads them.")
        else:
            self._waiting.put(payload[: _LONGEST_MESSAGE + 1])

    def lines(self) -> Lines:
        return _Lines(self._url, self._texts())

    def __iter__(self) -> Iterator[Step]:
        # Each fresh reader would say the same of the times and the columns again.
        for logger in (table.log, times.log):
            logger.addFilter(_each_once())
        while True:
            try:
                yield from super().__iter__()
            except InputError as error:
                self._skip("bad", str(error))

    def _all_rows(self) -> Iterator[Any]:
        while True:
            payload = self._waiting.get()
            if len(payload) > _LONGEST_MESSAGE:
                self._skip("bad", f"a message is longer than {_LONGEST_MESSAGE:,} bytes.")
                continue
            try:
                content = json.loads(payload, parse_float=str, parse_int=str, parse_constant=str)
            except (ValueError, RecursionError):
                content = None
            yield from content if isinstance(content, list) and content else [content]

    def _texts(self) -> Iterator[str]:
        """A line for each row. They end once the reader has had more keys than any sensor writes."""
        keys: set[str] = set()
        while len(keys) < _MOST_KEYS:
            if problem := self._problem(row := next(self._rows)):
                self._skip("bad", problem)
            else:
                keys.update(row)
                yield (
                    json.dumps({k: "nested" if isinstance(v, dict | list) else v for k, v in row.items()})
                    + "\n"
                )

    def _problem(self, row: Any) -> str:
        if not (isinstance(row, dict) and 0 < len(row) < _MOST_KEYS):
            return 'a message is not a JSON row, such as {"time": 1713884000.5, "range": 1.5}.'
        if "node" in row and "cov_x_x" in row:
            return "a message is a node's estimate, and no reading. Give --publish a topic of its own."
        is_shared = self._is_shared or self.ignored["other sensors"]
        if is_shared and not Header(row, self._renames).matches("sensor"):
            return (
                'a message names no sensor, and may be another\'s. Add "sensor", or use a topic of its own.'
            )
        return ""

    def _skip(self, cause: str, problem: str) -> None:
        self.ignored[cause] += 1
        if is_worth_telling(count := self.ignored[cause]):
            log.warning("%s: %s It is not used (%s so far).", self._url, problem, f"{count:,}")


class _Lines(Lines):
    def __init__(self, url: str, texts: Iterator[str]) -> None:
        super().__init__(None)
        self.source = url
        self._rest = enumerate(texts, 1)

    def fail(self, problem: str) -> NoReturn:
        raise InputError(problem) from None

    def warn(self, problem: str, number: int | None = None) -> None:
        table.log.warning("%s: %s", self.source, problem)


def _each_once() -> Callable[[logging.LogRecord], bool]:
    told: set[str] = set()

    def is_new(record: logging.LogRecord) -> bool:
        if fresh := len(told) < _MOST_NOTES and record.getMessage() not in told:
            told.add(record.getMessage())
        return fresh

    return is_new
