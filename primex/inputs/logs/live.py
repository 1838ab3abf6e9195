"""Measurements from standard input, tracked as they arrive."""

import heapq
import itertools
import queue
import threading
import time
from collections import Counter
from collections.abc import Iterator, Mapping

from primex import limits
from primex.estimation.sensor import Sensor
from primex.inputs.logs.leaps import Leaps
from primex.inputs.logs.naming import Naming
from primex.inputs.logs.row import Row
from primex.inputs.logs.step_builder import StepBuilder
from primex.inputs.steps import Feed, Step
from primex.inputs.text.log_format import LogFormat

_TICK_SECONDS = 0.02
_MOST_ROWS_AT_ONE_TIME = 2 * limits.READINGS_PER_SENSOR_AND_STEP


class LiveFeed(StepBuilder, Feed):
    """Holds each step open for the allowed lateness, by the rows' own times or by the clock."""

    def __init__(
        self,
        rows: Iterator[Row],
        sensors: Mapping[str, Sensor],
        format: LogFormat,
        naming: Naming | None = None,
    ) -> None:
        super().__init__("standard input", sensors, format, naming)
        self._rows = rows
        offsets = [sensor.time_offset / 1e9 for sensor in sensors.values()]
        self._lateness = format.lateness + max(offsets) - min(offsets)
        """Rows that come together are that much further apart once their clocks are corrected."""
        self._waiting: queue.Queue[Row | Exception | None] = queue.Queue(maxsize=10_000)
        self._open: list[tuple[int, int, Row]] = []
        self._counts: Counter[tuple[int, int, str]] = Counter()
        """The open rows, by their time, sensor and target."""
        self._last_step: int | None = None
        self._closed_until: dict[str, int] = {}
        """For the names of the latest steps, the end of the span that each step took its rows from."""

    def __iter__(self) -> Iterator[Step | None]:
        threading.Thread(target=self._read, daemon=True).start()
        last_arrival = time.monotonic()
        for number in itertools.count():
            allowance = self._span + round(self._lateness * 1e9)
            try:
                row = self._waiting.get(timeout=_TICK_SECONDS)
            except queue.Empty:
                quiet = time.monotonic() - last_arrival > allowance / 1e9
                yield self._close() if self._open and quiet else None
                continue
            if not isinstance(row, Row):
                while self._open:
                    yield self._close()
                if row is not None:
                    raise row
                return
            if self._last_step is not None and row.time <= self._closed_until.get(
                row.target, self._last_step
            ):
                self._note("late", row, "came after its step had closed, and is not used. Raise --lateness")
                yield None
                continue
            self._allow_for(row.marks)
            heapq.heappush(self._open, (row.time, number, row))
            # A clock that is stuck would keep one step open for ever. Closing it refuses it as too large.
            self._counts[own := (row.time, row.sensor, row.target)] += 1
            is_stuck = self._counts[own] > _MOST_ROWS_AT_ONE_TIME
            while self._open and row.time > self._open[0][0] + (-1 if is_stuck else allowance):
                yield self._close()
            last_arrival = time.monotonic()

    def _close(self) -> Step:
        """The earliest step. A name whose first row is later keeps its rows for a step of its own."""
        self._last_step = start = self._open[0][0]
        closed = self._closed_until = {name: end for name, end in self._closed_until.items() if end > start}
        rows = []
        later = []
        while self._open and self._open[0][0] <= start + self._span:
            time, _, row = entry = heapq.heappop(self._open)
            if time == start:
                closed[row.target] = start + self._span
            if closed.get(row.target) == start + self._span:
                rows.append(row)
                self._counts.pop((time, row.sensor, row.target), None)
            else:
                later.append(entry)
        for entry in later:
            heapq.heappush(self._open, entry)
        return self.step(rows)

    def _read(self) -> None:
        heard = set()
        leaps = Leaps(self._lateness)
        try:
            for row in self._rows:
                if row.numbers is not None:
                    heard.add(row.sensor)
                for passed in leaps.passed(row):
                    self._waiting.put(passed)
                while leaps.refuted:
                    self._note(
                        "far", leaps.refuted.pop(), "is far ahead of the rows around it, and is not used"
                    )
            for passed in leaps.rest():
                self._waiting.put(passed)
            self._tell_of_silence(heard)
            self._waiting.put(None)
        except Exception as error:
            for passed in leaps.rest():
                self._waiting.put(passed)
            self._waiting.put(error)
