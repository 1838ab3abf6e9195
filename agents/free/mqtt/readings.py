"""A topic's messages as a node's readings."""

import json
import logging
import queue
import time
from collections.abc import Iterator
from typing import NamedTuple

from agents.free.incoming import Incoming
from agents.free.sources import Stream
from primex.inputs.text.cells import BadCell
from primex.inputs.text.flattening import Record
from primex.inputs.text.header import path_key
from primex.inputs.text.json_rows import records_in
from primex.inputs.text.log_format import LogFormat
from primex.inputs.text.times import FirstDay
from primex.plan import Plan

log = logging.getLogger(__name__)

_WAITING = 1000
_LONGEST_MESSAGE = 2**16


class _Message(NamedTuple):
    topic: str
    payload: bytes
    arrival: int


class Messages(Stream):
    def __init__(
        self, name: str, plan: Plan, format: LogFormat, day: FirstDay, url: str, has_wildcards: bool
    ) -> None:
        self._payloads = _Payloads(url, format.for_file("-"))
        super().__init__(name, plan, format, day, self._payloads)
        # A wildcard may stand for other sensors, unless it is known to stand for the targets.
        targets = [*map(path_key, format.paths_of("target"))]
        is_of_targets = any(path.partition(".")[0] == "topic" or len(plan.sensors) == 1 for path in targets)
        self._is_shared = has_wildcards and not is_of_targets

    def take(self, topic: str, payload: bytes, is_retained: bool) -> None:
        """It never blocks, and may be called from any one thread."""
        payloads = self._payloads
        if is_retained:
            payloads.skip("retained", "a retained message is from before the node subscribed.")
        elif payloads.waiting.full():
            payloads.skip("overflow", "messages come faster than the node reads them.")
        else:
            payloads.waiting.put(_Message(topic, payload[: _LONGEST_MESSAGE + 1], time.time_ns()))

    def _own(self) -> str:
        if self._is_shared:
            raise BadCell(
                'a message names no sensor, and may be another\'s. Add "sensor", use a topic of its own, or '
                "say what the wildcard stands for, as in --column sensor=topic.1 or --column target=topic.1."
            )
        return super()._own()


class _Payloads(Incoming):
    """A record is a JSON object, with its `topic`."""

    added_keys = ("topic",)

    def __init__(self, url: str, format: LogFormat) -> None:
        super().__init__(url, format)
        self.waiting: queue.Queue[_Message] = queue.Queue(_WAITING)
        self._arrival = 0

    @property
    def here(self) -> str:
        return f"{self.source}: "

    def arrival(self) -> int:
        return self._arrival

    def warn(self, problem: str, number: int | None = None) -> None:
        log.warning("%s%s", self.here, problem)

    def _records(self) -> Iterator[Record]:
        while True:
            since = time.monotonic()
            topic, payload, self._arrival = self.waiting.get()
            self.waited += time.monotonic() - since
            if len(payload) > _LONGEST_MESSAGE:
                self.skip("bad", f"a message is longer than {_LONGEST_MESSAGE:,} bytes.")
            elif not (records := records_in(payload.decode(json.detect_encoding(payload), "replace"))):
                self.skip("bad", 'a message is not a JSON row, such as {"time": 1713884000.5, "range": 1.5}.')
            else:
                yield from self._without_estimates(records, topic)

    def _without_estimates(self, records: list[Record], topic: str) -> Iterator[Record]:
        for record in records:
            if "node" in record and "cov_x_x" in record:
                self.skip("bad", "a message is a node's estimate. Give --publish a topic of its own.")
            else:
                yield record and {"topic": topic, **record}
