"""Where a node's estimates go. A sink is any `Observer`: it has a thread of its own, and may block."""

import json
import logging
import math
import os
import sys
import threading
from collections import deque
from collections.abc import Callable
from typing import Generic, TypeVar

from primex.alerts import STORAGE, Alerts
from primex.errors import is_worth_telling
from primex.estimation.reading import NANOSECONDS
from primex.plan import Plan
from primex.runs.outcome import Outcome
from primex.runs.store.tables import Tables

log = logging.getLogger(__name__)

T = TypeVar("T")
_BACKLOG = 1000


class Outbox(Generic[T]):
    """Hands items to a consumer on a thread. If that stalls the oldest are lost, and the node goes on."""

    def __init__(self, consume: Callable[[T], object], name: str = "") -> None:
        """Losses are told under `name`, if there is one."""
        self._consume = consume
        self._name = name
        self._items: deque[T] = deque(maxlen=_BACKLOG)
        self._changed = threading.Condition()
        self.error: Exception | None = None
        """What the consumer has raised. It then takes no more."""
        self._is_closing = False
        self.lost = 0
        self._thread = threading.Thread(target=self._work, daemon=True)
        self._thread.start()

    def record(self, outcome: T) -> None:
        """It raises what the consumer has raised."""
        if self.error:
            raise self.error
        with self._changed:
            is_full = len(self._items) == _BACKLOG
            self._items.append(outcome)
            self._changed.notify()
        self.lost += is_full
        if is_full and self._name and is_worth_telling(self.lost):
            log.warning("%s does not keep up, and has missed %s of the steps.", self._name, f"{self.lost:,}")

    def close(self, seconds: float | None) -> bool:
        """Wait this long for the consumer, and say whether it has finished."""
        with self._changed:
            self._is_closing = True
            self._changed.notify()
        self._thread.join(seconds)
        return not self._thread.is_alive()

    def _work(self) -> None:
        try:
            while True:
                with self._changed:
                    self._changed.wait_for(lambda: self._items or self._is_closing)
                    if not self._items:
                        return
                    item = self._items.popleft()
                self._consume(item)
        except Exception as error:
            self.error = error


class JsonLines:
    """One JSON object for each estimate, with the keys of `estimates.csv`."""

    def __init__(self, plan: Plan, write: Callable[[str], object], only_led: bool = False) -> None:
        """Under a scope, `only_led` leaves out the tracks that another node reports."""
        self._is_scoped = bool(plan.settings.scope)
        self._only_led = only_led
        self._names = plan.topology.names
        self._tables = Tables(plan)
        self._write = write

    def record(self, outcome: Outcome) -> None:
        columns = self._tables.headers()["estimates.csv"]
        time = outcome.step.time / NANOSECONDS
        values = self._tables.estimate_values(outcome.means[:, :, 0], outcome.covariances)
        states = outcome.states
        fixes = self._tables.fixes(outcome)
        rows = zip(states.nodes, states.labels, values.tolist(), fixes, states.leads, strict=True)
        for place, label, numbers, is_fix, leads in rows:
            if self._is_scoped and self._only_led and not leads:
                continue
            cells = [time, self._names[place], *(each if math.isfinite(each) else None for each in numbers)]
            row = dict(zip(columns, cells, strict=False)) | {"fix": is_fix}
            if self._is_scoped:
                row["lead"] = leads
            self._write(json.dumps(row | ({"target": label} if label else {})))


class StandardOutput:
    """Past Python's buffer, whose lock a stalled reader would leave held when the node ends."""

    def __init__(self, alerts: Alerts) -> None:
        self._alerts = alerts
        self._is_mid_line = False

    def write_line(self, text: str) -> None:
        """A full disk loses the line. A reader that has closed its pipe ends the node."""
        whole = data = ("\n" * self._is_mid_line + f"{text}\n").encode()
        try:
            while data:
                data = data[os.write(sys.stdout.fileno(), data) :]
        except BrokenPipeError:
            raise
        except OSError as error:
            self._is_mid_line |= data != whole
            problem = f"Standard output cannot be written: {error.strerror}. The node goes on tracking."
            self._alerts.begin(STORAGE, "output", problem)
        else:
            self._is_mid_line = False
            self._alerts.end(STORAGE, "output", "Standard output is being written again.")
