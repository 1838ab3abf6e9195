"""The monitors that are attached. Nothing here ever waits for one."""

import time
from collections.abc import Callable
from typing import Any, NamedTuple

from coordinator.server import ControlServer, Request
from primex.bus import control
from primex.bus.keys import MONITOR

_FORGET_AFTER = 3 * control.HEARTBEAT_SECONDS
_TRACE_EVERY = 0.2
_MOST = 64


class _Monitor(NamedTuple):
    renewed: float
    wants_rounds: bool


class Monitors:
    def __init__(self, server: ControlServer) -> None:
        self._server = server
        self._attached: dict[bytes, _Monitor] = {}
        self._sequence = 0
        self._traced = 0.0
        self.snapshot: Callable[[], dict[str, Any]] = dict

    def watch(self, request: Request, message: control.Watch) -> None:
        """Attach a monitor, or renew it. One that was forgotten starts again from a snapshot."""
        server = self._server
        known = request.identity in self._attached
        if not known:
            self._forget_silent()
        if request.holder not in (None, MONITOR):
            server.send(request.identity, server.frame(control.Refused("watching needs the monitor's key.")))
        elif not known and len(self._attached) >= _MOST:
            server.send(
                request.identity, server.frame(control.Refused(f"{_MOST} monitors are attached already."))
            )
        else:
            self._attached[request.identity] = _Monitor(time.monotonic(), message.wants_rounds)
            reply = control.Ping() if known else self._numbered(self.snapshot())
            server.send(request.identity, server.frame(reply))

    def publish(self, build: Callable[[], dict[str, Any]]) -> None:
        """The event is built only if someone is watching."""
        self._sequence += 1
        if self._attached:
            frame = self._server.frame(self._numbered(build()))
            self._attached = {k: each for k, each in self._attached.items() if self._server.send(k, frame)}
            self._forget_silent()

    def wants_trace(self) -> bool:
        """Whether to follow the coming step round by round. Nobody can look at more than a few a second."""
        if not any(monitor.wants_rounds for monitor in self._attached.values()):
            return False
        if due := time.monotonic() - self._traced >= _TRACE_EVERY:
            self._traced = time.monotonic()
        return due

    def _forget_silent(self) -> None:
        oldest = time.monotonic() - _FORGET_AFTER
        self._attached = {k: each for k, each in self._attached.items() if each.renewed >= oldest}

    def _numbered(self, event: dict[str, Any]) -> control.Event:
        return control.Event({"type": event["type"], "sequence": self._sequence, **event})
