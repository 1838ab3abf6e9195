"""Where a node's own readings wait until it takes them."""

import contextlib
import logging
import queue
import socket
import threading
import time
from collections import Counter
from collections.abc import Iterable, Iterator
from typing import Protocol

from agents.free.sources import Stream
from primex.bus.sockets import Socket
from primex.drivers.free_node import OLDEST_READING
from primex.errors import is_worth_telling, quoted
from primex.estimation.reading import NANOSECONDS, Reading
from primex.inputs.steps import Feed

log = logging.getLogger(__name__)

_FARTHEST_SECONDS = 60
_WAITING = 1000


class Inbox(Protocol):
    ignored: Counter[str]

    @property
    def readable(self) -> Socket | int: ...

    def take(self) -> Iterable[tuple[int, Reading]]:
        """Each with its time. It is called only when `readable` is, and never blocks."""


class SourceInbox:
    """Reads a source, and keeps the readings that are neither too old nor too far ahead.

    When the node is busy, the source waits. An error of the source is raised by `take`.
    """

    def __init__(self, name: str, source: Feed, period: float, offset: int = 0) -> None:
        """`offset` is added to each time."""
        self._name = name
        self._period = period
        self._offset = offset
        self.ignored: Counter[str] = source.ignored
        self._may_tell_early = isinstance(source, Stream)
        self._waiting: queue.Queue[tuple[int, Reading] | Exception] = queue.Queue(_WAITING)
        self._readable, self._writable = socket.socketpair()
        self._writable.setblocking(False)
        self.readable = self._readable.fileno()
        threading.Thread(target=self._read, args=(source,), daemon=True).start()

    def take(self) -> Iterator[tuple[int, Reading]]:
        self._readable.recv(2**16)
        for _ in range(self._waiting.qsize()):
            if isinstance(item := self._waiting.get(), Exception):
                raise item
            yield item

    def close(self) -> None:
        self._readable.close()
        self._writable.close()

    def _read(self, source: Feed) -> None:
        try:
            for step in filter(None, source):
                for reading in step.readings.get(self._name, ()):
                    if self._is_timely(made := step.time + reading.delay + self._offset):
                        self._put((made, reading))
            log.info("The readings have ended. The node goes on relaying.")
        except Exception as error:
            self._put(error)

    def _put(self, item: tuple[int, Reading] | Exception) -> None:
        self._waiting.put(item)
        with contextlib.suppress(OSError):
            self._writable.send(b"!")

    def _is_timely(self, made: int) -> bool:
        ahead = (made - time.time_ns()) / NANOSECONDS
        if -OLDEST_READING * self._period < ahead < max(_FARTHEST_SECONDS, 2 * self._period):
            if self._may_tell_early and ahead > self._period:
                self._may_tell_early = False
                log.warning(
                    "A reading of sensor %s is %.2f s in the future. Such readings wait for their time. "
                    "If the sensor's clock is fast, the track is that much behind: set the clock right.",
                    quoted(self._name),
                    ahead,
                )
            return True
        self.ignored[cause := "late" if ahead < 0 else "future"] += 1
        if is_worth_telling(self.ignored[cause]):
            log.warning(
                "A reading of sensor %s is %s s %s, and is not used (%s so far). Stamp readings with the "
                "Unix time, check the sensor's clock, or set --time-offset.",
                quoted(self._name),
                f"{abs(ahead):,.1f}",
                "late" if ahead < 0 else "in the future",
                f"{self.ignored[cause]:,}",
            )
        return False
