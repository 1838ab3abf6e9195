"""The monitors that are attached. Nothing here ever waits for one."""

import time
from collections.abc import Callable
from typing import Any, NamedTuple

from coordinator.switchboard import Call, Switchboard
from primex.bus import control
from primex.bus.keys import MONITOR

_FORGET_AFTER = 3 * control.HEARTBEAT_SECONDS
_TRACE_EVERY = 0.2
_MOST = 64


class _Watcher(NamedTuple):
    renewed: float
    wants_rounds: bool


class Audience:
    def __init__(self, board: Switchboard) -> None:
        self._board = board
        self._watchers: dict[bytes, _Watcher] = {}
        self._sequence = 0
        self._traced = 0.0
        self.snapshot: Callable[[], dict[str, Any]] = dict

    def watch(self, call: Call) -> None:
        """Attach a monitor, or renew it. One that was forgotten starts again from a snapshot."""
        board, known = self._board, call.identity in self._watchers
        if call.holder not in (None, MONITOR):
            board.send(call.identity, board.frame("refused", "watching needs the monitor's key."))
        elif not known and len(self._watchers) >= _MOST:
            board.send(call.identity, board.frame("refused", f"{_MOST} monitors are attached already."))
        else:
            self._watchers[call.identity] = _Watcher(time.monotonic(), call.message.body[0])
            reply = board.frame("ping") if known else board.frame("event", self._numbered(self.snapshot()))
            board.send(call.identity, reply)

    def publish(self, build: Callable[[], dict[str, Any]]) -> None:
        """The event is built only if someone is watching."""
        self._sequence += 1
        if self._watchers:
            frame = self._board.frame("event", self._numbered(build()))
            oldest = time.monotonic() - _FORGET_AFTER
            for identity, watcher in list(self._watchers.items()):
                if not self._board.send(identity, frame) or watcher.renewed < oldest:
                    del self._watchers[identity]

    def wants_trace(self) -> bool:
        """Whether to follow the coming step round by round. Nobody can look at more than a few a second."""
        if not any(watcher.wants_rounds for watcher in self._watchers.values()):
            return False
        if due := time.monotonic() - self._traced >= _TRACE_EVERY:
            self._traced = time.monotonic()
        return due

    def _numbered(self, event: dict[str, Any]) -> dict[str, Any]:
        return {"type": event["type"], "sequence": self._sequence, **event}
