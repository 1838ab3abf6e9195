"""A topic's messages as a node's readings."""

import itertools
import json
import logging
import queue
import time
from collections import Counter
from collections.abc import Callable, Iterator
from typing import NamedTuple

from agents.free.sources import Stream
from primex.errors import InputError, is_worth_telling
from primex.inputs.steps import Step
from primex.inputs.text import lines, table, times
from primex.inputs.text.cells import BadCell
from primex.inputs.text.flattening import Record, outline
from primex.inputs.text.header import path_key
from primex.inputs.text.json_rows import records_in
from primex.inputs.text.keyed_rows import RecordSource
from primex.inputs.text.log_format import LogFormat
from primex.plan import Plan

log = logging.getLogger(__name__)

_WAITING = 1000
_LONGEST_MESSAGE = 2**16
_MOST_KEYS = 1000
_MOST_NOTES = 100


class _Message(NamedTuple):
    topic: str
    payload: bytes
    arrival: int


class Messages(Stream):
    """After a bad message the reader starts afresh, so that the message leaves no column or unit behind."""

    def __init__(
        self, name: str, plan: Plan, format: LogFormat, day: times.FirstDay, url: str, has_wildcards: bool
    ) -> None:
        super().__init__(name, plan, format, day)
        # A wildcard may stand for other sensors, unless it is known to stand for the targets.
        targets = [*map(path_key, format.paths_of("target"))]
        is_of_targets = any(path.partition(".")[0] == "topic" or len(plan.sensors) == 1 for path in targets)
        self._is_shared = has_wildcards and not is_of_targets
        self._records = _Payloads(url, self.ignored)
        self._logs.live = self._records
        self._source = url

    def take(self, topic: str, payload: bytes, is_retained: bool) -> None:
        """It never blocks, and may be called from any one thread."""
        records = self._records
        if is_retained:
            records.skip("retained", "a retained message is from before the node subscribed.")
        elif records.waiting.full():
            records.skip("overflow", "messages come faster than the node reads them.")
        else:
            records.waiting.put(_Message(topic, payload[: _LONGEST_MESSAGE + 1], time.time_ns()))

    def __iter__(self) -> Iterator[Step]:
        # Each fresh reader would say the same of the times and the columns again.
        for logger in (lines.log, table.log, times.log):
            logger.addFilter(_each_once())
        while True:
            try:
                yield from self._steps()
            except InputError as error:
                self._records.skip("bad", str(error))

    def _own(self) -> str:
        if self._is_shared:
            raise BadCell(
                'a message names no sensor, and may be another\'s. Add "sensor", use a topic of its own, or '
                "say what the wildcard stands for, as in --column sensor=topic.1 or --column target=topic.1."
            )
        return super()._own()


class _Payloads(RecordSource):
    """A record is a JSON object, with its `topic`. They end after more keys than any sensor writes."""

    added_keys = ("topic",)

    def __init__(self, url: str, ignored: Counter[str]) -> None:
        super().__init__(url, live=True)
        self.ignored = ignored
        self.waiting: queue.Queue[_Message] = queue.Queue(_WAITING)
        self._arrival = 0
        self._records = self._all_records()

    @property
    def here(self) -> str:
        return ""

    def arrival(self) -> int:
        return self._arrival

    def warn(self, problem: str, number: int | None = None) -> None:
        lines.log.warning("%s: %s", self.source, problem)

    def skip(self, cause: str, problem: str) -> None:
        self.ignored[cause] += 1
        if is_worth_telling(count := self.ignored[cause]):
            log.warning("%s: %s It is not used (%s so far).", self.source, problem, f"{count:,}")

    def __iter__(self) -> Iterator[Record]:
        keys: set[str] = set()
        while len(keys) < _MOST_KEYS:
            record = next(self._records)
            keys.update(own := [*itertools.islice(outline("", record), _MOST_KEYS)])
            if len(own) == _MOST_KEYS:
                self.fail(f"a message has {_MOST_KEYS:,} keys or more.")
            yield record

    def _all_records(self) -> Iterator[Record]:
        while True:
            topic, payload, self._arrival = self.waiting.get()
            if len(payload) > _LONGEST_MESSAGE:
                self.skip("bad", f"a message is longer than {_LONGEST_MESSAGE:,} bytes.")
            elif not (records := records_in(payload.decode(json.detect_encoding(payload), "replace"))):
                self.skip("bad", 'a message is not a JSON row, such as {"time": 1713884000.5, "range": 1.5}.')
            else:
                yield from self._without_estimates(records, topic)

    def _without_estimates(self, records: list[Record], topic: str) -> Iterator[Record]:
        for record in records:
            if "node" in record and "cov_x_x" in record:
                self.skip(
                    "bad", "a message is a node's estimate, and no reading. Give --publish its own topic."
                )
            elif record:
                yield {"topic": topic, **record}
            else:
                self.skip("bad", "a message is empty.")


def _each_once() -> Callable[[logging.LogRecord], bool]:
    told: set[str] = set()

    def is_new(record: logging.LogRecord) -> bool:
        if fresh := len(told) < _MOST_NOTES and record.getMessage() not in told:
            told.add(record.getMessage())
        return fresh

    return is_new
