"""Troubles that come and go, such as a silent sensor or a full disk. Each is told when it begins and ends."""

import logging
import threading
from collections.abc import Iterable
from typing import Any, NamedTuple

log = logging.getLogger(__name__)

SILENT = "silent"
CLOCK = "clock"
CPU = "cpu"
STORAGE = "storage"
CONFIGURATION = "configuration"
BROKER = "broker"
CAUSES = (SILENT, CLOCK, CPU, STORAGE, BROKER, CONFIGURATION)


class Alert(NamedTuple):
    cause: str
    subject: str
    """It tells apart alerts of one cause. For `silent`, it is the sensor."""
    text: str


class Alerts:
    """Those in force. Any thread may use it."""

    def __init__(self) -> None:
        self._in_force: dict[tuple[str, str], Alert] = {}
        self._lock = threading.Lock()

    @property
    def in_force(self) -> list[Alert]:
        with self._lock:
            return [*self._in_force.values()]

    def begin(self, cause: str, subject: str, text: str) -> None:
        alert = Alert(cause, subject, text)
        with self._lock:
            is_new = self._in_force.setdefault((cause, subject), alert) is alert
        if is_new:
            log.warning("%s", text)

    def end(self, cause: str, subject: str, note: str = "") -> None:
        with self._lock:
            was_in_force = self._in_force.pop((cause, subject), None)
        if was_in_force and note:
            log.info("%s", note)


class AlertHistory:
    """Alerts as a summary's warnings. One that comes back takes its earlier place, so this stays small."""

    def __init__(self) -> None:
        self._warnings: dict[tuple[str, str], dict[str, Any]] = {}

    def note(self, in_force: Iterable[Alert], step: int) -> None:
        now = {alert[:2]: alert for alert in in_force}
        for key, warning in self._warnings.items():
            if key not in now and warning["withdrawn"] is None:
                warning["withdrawn"] = step
        for key, (cause, subject, text) in now.items():
            first = self._warnings.get(key, {}).get("step", step)
            sensors = [subject] if cause == SILENT else []
            known = {"cause": cause, "sensors": sensors, "step": first, "text": text}
            self._warnings[key] = known | {"targets": [], "withdrawn": None}

    def warnings(self) -> list[dict[str, Any]]:
        return [*map(dict, self._warnings.values())]
