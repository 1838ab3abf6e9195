"""Looking up host names in the background.

Given a name, ZeroMQ looks it up at every reconnect on its one I/O thread, and no socket of the process
moves until the answer comes. So it is only ever given numbers.
"""

import contextlib
import socket
import threading
from collections import deque
from collections.abc import Iterator, Set

_SOONEST_SECONDS = 0.25
_LATEST_SECONDS = 5.0


class Resolver:
    """Follows each name on a thread of its own, so that a slow one delays no other."""

    def __init__(self) -> None:
        self.following: dict[str, threading.Event] = {}
        """Setting a name's event ends its thread's pause."""
        self._answers: deque[tuple[str, list[str]]] = deque()
        self._readable, self._writable = socket.socketpair()
        self._writable.setblocking(False)
        self.descriptor = self._readable.fileno()
        """Readable when there are `answers`."""

    def follow(self, name: str) -> None:
        """Look a name up now, and then again and again."""
        if name in self.following:
            self.following[name].set()
        else:
            asked = self.following[name] = threading.Event()
            threading.Thread(target=self._look_up, args=(name, asked), daemon=True).start()

    def follow_only(self, names: Set[str]) -> None:
        for name in self.following.keys() - names:
            self.following.pop(name).set()

    def answers(self) -> Iterator[tuple[str, list[str]]]:
        """Names with their IPv4 addresses. A look-up that fails gives no answer."""
        self._readable.recv(4096)
        while self._answers:
            yield self._answers.popleft()

    def close(self) -> None:
        self.follow_only(set())
        self._readable.close()
        self._writable.close()

    def _look_up(self, name: str, asked: threading.Event) -> None:
        pause = _SOONEST_SECONDS
        while self.following.get(name) is asked:
            with contextlib.suppress(OSError):
                # As bytes, since a str with an empty or long label raises another kind of error.
                found = socket.getaddrinfo(name.encode(), None, socket.AF_INET, socket.SOCK_STREAM)
                self._answers.append((name, [str(address[0]) for *_, address in found]))
                self._writable.send(b"!")
                pause = min(2 * pause, _LATEST_SECONDS)
            if asked.wait(pause):
                asked.clear()
                pause = _SOONEST_SECONDS
