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

from agents.free.sources import FARTHEST_SECONDS, Stream
from agents.free.vitals import SensorClock
from primex.bus.sockets import Socket
from primex.drivers.free_node import OLDEST_READING
from primex.errors import is_worth_telling, quoted
from primex.estimation.reading import NANOSECONDS, Reading
from primex.inputs.steps import Feed

log = logging.getLogger(__name__)

_OTHER_CLOCK = 1000
"""In seconds. Less may be a backlog, which `SensorClock` tells from a wrong clock."""
_STAMP_THEM = " Stamp readings with the Unix time, check the sensor's clock, or set --time-offset."
_WAITING = 1000


class Inbox(Protocol):
    ignored: Counter[str]
    is_urgent: bool
    """False while the node has no use for a reading until its next step, and so need not be woken."""

    @property
    def readable(self) -> Socket | int: ...

    def take(self) -> Iterable[tuple[int, Reading]]:
        """Each with its time. It never blocks."""


class SourceInbox:
    """Reads a source, and keeps the readings that are neither too old nor too far ahead.

    When the node is busy, the source waits. An error of the source is raised by `take`.
    """

    def __init__(self, name: str, source: Feed, period: float, clock: SensorClock, offset: int = 0) -> None:
        """`offset` is added to each time."""
        self._name = name
        self._source = source
        self._period = period
        self._clock = clock
        self._offset = offset
        self.ignored: Counter[str] = source.ignored
        self.last_reading = time.monotonic()
        """When a usable one last came, or else the start."""
        self.has_ended = False
        self._readings = 0
        self._waiting: queue.Queue[tuple[int, Reading] | Exception] = queue.Queue(_WAITING)
        self._readable, self._writable = socket.socketpair()
        self._readable.setblocking(False)
        self._writable.setblocking(False)
        self.is_urgent = True
        self.readable = self._readable.fileno()
        threading.Thread(target=self._read, daemon=True).start()

    @property
    def rows(self) -> int:
        """Those that show that the sensor works: with a usable reading, or saying that it has none."""
        return self._readings + self.ignored["missing"]

    def take(self) -> Iterator[tuple[int, Reading]]:
        with contextlib.suppress(BlockingIOError):
            self._readable.recv(2**16)
        for _ in range(self._waiting.qsize()):
            if isinstance(item := self._waiting.get(), Exception):
                raise item
            yield item

    def close(self) -> None:
        self._readable.close()
        self._writable.close()

    def _read(self) -> None:
        try:
            for step in filter(None, self._source):
                for reading in step.readings.get(self._name, ()):
                    if self._is_timely(made := step.time + reading.delay + self._offset):
                        self._readings += 1
                        self.last_reading = time.monotonic()
                        self._put((made, reading))
            self.has_ended = True
        except Exception as error:
            self._put(error)

    def _put(self, item: tuple[int, Reading] | Exception) -> None:
        self._waiting.put(item)
        if self.is_urgent or self._waiting.qsize() >= _WAITING // 2:
            with contextlib.suppress(OSError):
                self._writable.send(b"!")

    def _is_timely(self, made: int) -> bool:
        ahead = (made - time.time_ns()) / NANOSECONDS
        is_timely = -OLDEST_READING * self._period < ahead < max(FARTHEST_SECONDS, 2 * self._period)
        if isinstance(self._source, Stream):
            self._clock.note(ahead, not is_timely or ahead > self._period, self._source.incoming.waited)
        if not is_timely:
            self.ignored[cause := "late" if ahead < 0 else "future"] += 1
            if is_worth_telling(self.ignored[cause]):
                log.warning(
                    "A reading of sensor %s is %s s %s, and is not used (%s so far).%s",
                    quoted(self._name),
                    f"{abs(ahead):,.1f}",
                    "late" if ahead < 0 else "in the future",
                    f"{self.ignored[cause]:,}",
                    _STAMP_THEM * (abs(ahead) > _OTHER_CLOCK),
                )
        return is_timely
