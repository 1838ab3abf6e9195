"""What a node can tell of itself: whether it keeps time, and whether its sensor speaks and is on time."""

import heapq
import logging
import time
from collections import deque
from typing import NamedTuple

from primex.alerts import CLOCK, CPU, SILENT, Alerts
from primex.errors import is_worth_telling, quoted
from primex.estimation.sensor import Sensor

log = logging.getLogger(__name__)

_SHORTEST_SILENCE = 10
"""In seconds, and in steps."""
_SILENCE = 3
"""A sensor is silent once its pause is this many times its usual longest."""
_PAUSES_KEPT = 100
_STEPS_JUDGED = 20
_LATE_STEPS = 4
"""Of those. One or two are a hiccup of the machine's."""
_RECOVERY_SECONDS = 3.0
"""After a hold-up, what has queued is old through no fault of its sender's."""
_LASTING_SECONDS = 2.0
_LASTING_READINGS = 3
"""A stray row, or a burst that a link had held back, is no sign of a wrong clock."""
_LEAST_WAITING = 0.1
_MOST_WORKING = 1 / 3
"""Shares of the time, past which a reader has a backlog. It shares one interpreter with the filter."""


class Punctuality:
    """How late the node begins its steps."""

    def __init__(self, name: str, period: float, alerts: Alerts) -> None:
        self._name = name
        self._period = period
        self._alerts = alerts
        self._was_late = deque[bool](maxlen=_STEPS_JUDGED)
        self._held_up_until = 0.0
        self._stalls = 0

    @property
    def is_held_up(self) -> bool:
        """Whether the node itself may be why things seem late."""
        return time.monotonic() < self._held_up_until

    def note(self, lateness: float, skipped: int) -> None:
        """A step is due since `lateness` seconds, and so many are `skipped` to catch up."""
        name = quoted(self._name)
        self._stalls += bool(skipped)
        if skipped and is_worth_telling(self._stalls):
            log.warning(
                "Node %s was held up for %s s, and skips %s steps.", name, f"{lateness:,.1f}", f"{skipped:,}"
            )
        if lateness > self._period / 2:
            self._held_up_until = time.monotonic() + _RECOVERY_SECONDS
        self._was_late.append(lateness > self._period)
        if sum(self._was_late) >= _LATE_STEPS:
            self._alerts.begin(
                CPU,
                "steps",
                f"Node {name} is short of CPU time: it begins steps over a period late, the last by "
                f"{lateness:,.2f} s. Give it more, or lengthen the scenario's period.",
            )
        elif not any(self._was_late):
            self._alerts.end(CPU, "steps", f"Node {name} keeps time again.")


class SensorSilence:
    """It counts steps, so neither a clock that is set nor a node that is frozen looks like silence."""

    def __init__(self, sensor: Sensor, period: float, alerts: Alerts) -> None:
        self._sensor = sensor
        self._period = period
        self._alerts = alerts
        self._least = max(
            _SHORTEST_SILENCE, max(_SHORTEST_SILENCE, _SILENCE * (sensor.scan_period or 0)) / period
        )
        self._pauses = deque[int](maxlen=_PAUSES_KEPT)
        self._quiet_steps = 0
        self._rows = 0

    def note(self, rows: int, has_ended: bool) -> None:
        """A step is over, and the sensor has given so many `rows` in all."""
        name = quoted(self._sensor.name)
        self._quiet_steps += 1
        seconds = f"{self._quiet_steps * self._period:,.0f} s"
        if rows > self._rows:
            self._alerts.end(SILENT, self._sensor.name, f"Sensor {name} is heard now, after {seconds}.")
            self._pauses.append(self._quiet_steps)
            self._quiet_steps = 0
            self._rows = rows
        elif self._quiet_steps > self._least and (
            has_ended or self._quiet_steps > _SILENCE * self._usual_pause()
        ):
            remedy = "Its input has ended." if has_ended else self._remedy()
            self._alerts.begin(
                SILENT, self._sensor.name, f"Sensor {name} has been silent for {seconds}. {remedy}"
            )

    def _usual_pause(self) -> int:
        """The second longest of late, since one outage says nothing of its habits."""
        return heapq.nlargest(2, [*self._pauses, 0, 0])[1]

    def _remedy(self) -> str:
        if not self._rows:
            return "It has given no usable row yet. Does its program flush each line?"
        return "Check it and its program. If it only has nothing to report, have it send rows without values."


class _Mark(NamedTuple):
    """In seconds, at the start of a run of readings that are all on time, or all not."""

    moment: float
    waited: float
    worked: float


class SensorClock:
    """Readings that are late or early for a while show a wrong clock, unless the node is to blame."""

    def __init__(self, name: str, alerts: Alerts, punctuality: Punctuality) -> None:
        self._name = name
        self._alerts = alerts
        self._punctuality = punctuality
        self._state: tuple[bool, bool] | None = None
        self._since = _Mark(0.0, 0.0, 0.0)
        self._readings = 0

    def note(self, ahead: float, is_off: bool, waited: float) -> None:
        """A reading is stamped `ahead` seconds from now. The calling thread has `waited` for input."""
        now = _Mark(time.monotonic(), waited, time.thread_time())
        is_held_up = is_off and self._punctuality.is_held_up
        if self._state != (is_off, is_held_up):
            self._state = is_off, is_held_up
            self._begin_run(now)
        self._readings += 1
        seconds = now.moment - self._since.moment
        if self._readings < _LASTING_READINGS or seconds < _LASTING_SECONDS:
            return
        never_waits = now.waited - self._since.waited < _LEAST_WAITING * seconds
        is_busy = now.worked - self._since.worked > _MOST_WORKING * seconds
        self._judge(ahead, is_off, is_held_up or never_waits or is_busy)
        self._begin_run(now)

    def _begin_run(self, now: _Mark) -> None:
        self._since = now
        self._readings = 0

    def _judge(self, ahead: float, is_off: bool, has_backlog: bool) -> None:
        name = quoted(self._name)
        if not is_off:
            for cause in (CLOCK, CPU):
                self._alerts.end(cause, "readings", f"The readings of sensor {name} are on time again.")
        elif ahead < 0 and has_backlog:
            self._alerts.begin(
                CPU,
                "readings",
                f"Node {name} is short of CPU time: its readings come faster than it reads them, and are "
                f"{-ahead:,.1f} s old by then. Give it more, or have the sensor send fewer.",
            )
        else:
            self._alerts.begin(
                CLOCK,
                "readings",
                f"The readings of sensor {name} are stamped {abs(ahead):,.2f} s "
                f"{'in the future' if ahead > 0 else 'before they arrive'}. Set its clock right, or give "
                "--time-offset. If they are only delayed, lengthen the scenario's period.",
            )
