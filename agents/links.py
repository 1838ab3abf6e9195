"""An agent's data sockets: one that publishes, and one that subscribes to the in-neighbours."""

import contextlib
import time
from collections import Counter
from collections.abc import Iterable

import zmq

from primex import limits
from primex.bus.addresses import Address
from primex.bus.control import Source
from primex.bus.countdown import TICK_MS, Countdown
from primex.bus.data import TOPICS, Codec, Publication
from primex.bus.frames import BadMessage, step_round_sender
from primex.bus.keys import node_holder
from primex.bus.sockets import Connection, Sockets

# Subscriptions arrive in byte order, so a marker that sorts after the topics proves that they are in place.
_MARKER = b"m"
# Frames between the limit and this are counted. A larger one makes ZeroMQ cut the link, unread.
_LARGEST_READ = 8 * limits.MESSAGE_BYTES
_DRAIN_AT_MOST = 5_000
_RECONNECT_SECONDS = 5.0


def _marker(listener_token: bytes, source_token: bytes) -> bytes:
    """It names both ends, so that one left over from an earlier connection is never taken for it."""
    return _MARKER + listener_token + source_token


class Publisher:
    """The publishing side. It knows which listeners' subscriptions have arrived."""

    def __init__(self, sockets: Sockets, bind: Address) -> None:
        self.socket = sockets.open(zmq.XPUB, maxmsgsize=4096)
        self.address = sockets.listen(self.socket, bind)
        self._markers: set[bytes] = set()

    def is_heard(self, listener_token: bytes, own_token: bytes) -> bool:
        return _marker(listener_token, own_token) in self._markers

    def read_subscriptions(self) -> None:
        with contextlib.suppress(zmq.Again):
            for _ in range(_DRAIN_AT_MOST):
                frame = self.socket.recv(zmq.DONTWAIT)
                if frame[1:2] == _MARKER:
                    (self._markers.add if frame[0] else self._markers.discard)(frame[1:])


class Subscriber:
    """The subscribing side. It hands over only sound messages of the round that is asked for."""

    def __init__(self, sockets: Sockets, codec: Codec, token: bytes) -> None:
        self._sockets = sockets
        self._codec = codec
        self.token = token
        # A SUB drops the subscriptions beyond its send high-water mark, and there is one for each source.
        self.socket = sockets.open(zmq.SUB, rcvtimeo=TICK_MS, maxmsgsize=_LARGEST_READ, rcvhwm=100, sndhwm=0)
        for topic in TOPICS:
            self.socket.subscribe(topic)
        self._reconnect_at = 0.0
        self.rejected: Counter[str] = Counter()
        self._sources: dict[str, Source] = {}
        self._connections: dict[str, Connection] = {}
        self._silent: set[str] = set()
        """Neighbours that failed to deliver. They are not waited for until they are heard again."""
        self._step = self._round = -1
        self._arrived: dict[str, Publication] = {}
        self._early: dict[str, Publication] = {}

    def connect(self, sources: Iterable[Source]) -> None:
        wanted = {source.name: source for source in sources}
        for name, source in list(self._sources.items()):
            if wanted.get(name) != source:
                del self._sources[name]
                self._sockets.disconnect(self._connections.pop(name))
                self.socket.unsubscribe(_marker(self.token, source.token))
                self._silent.discard(name)
        for name in wanted.keys() - self._sources.keys():
            self.socket.subscribe(_marker(self.token, wanted[name].token))
            self._connect(wanted[name])
            self._sources[name] = wanted[name]

    def collect(self, step: int, round: int, senders: list[str], timeout: float) -> list[Publication]:
        """The senders' messages in their order, less those that do not come in `timeout` seconds."""
        if (step, round - 1) != (self._step, self._round):
            self._early = {}
        self._step = step
        self._round = round
        self._arrived = self._early
        self._early = {}
        arrived = self._arrived
        silent = self._silent
        countdown = None
        if silent:
            self._drain()
            if time.monotonic() > self._reconnect_at:
                self._give_up(silent.intersection(senders))
        for name in senders:
            while (name not in arrived or arrived[name].to_come) and name not in silent:
                try:
                    if self._accept(self.socket.recv()):
                        continue
                except zmq.Again:
                    self._sockets.authenticate()
                countdown = countdown or Countdown(timeout - TICK_MS / 1000)
                if countdown.expired():
                    self._drain()
                    self._give_up({k for k in senders if k not in arrived or arrived[k].to_come} - silent)
        messages = [message for message in map(arrived.get, senders) if message and not message.to_come]
        if len(messages) < len(senders):
            self.rejected["missing"] += len(senders) - len(messages)
        return messages

    def _drain(self) -> None:
        with contextlib.suppress(zmq.Again):
            for _ in range(_DRAIN_AT_MOST):
                self._accept(self.socket.recv(zmq.DONTWAIT))

    def _accept(self, frame: bytes) -> bool:
        try:
            fields = self._codec.open(frame)
            step, round, sender = step_round_sender(fields)
            if sender not in self._sources:
                raise BadMessage("unknown sender")
            if self._silent and step >= self._step - 1:
                self._silent.discard(sender)
            # A neighbour that was told of this round's end first may be one round ahead.
            if step != self._step or not 0 <= round - self._round <= 1:
                raise BadMessage("out of step")
            messages = self._arrived if round == self._round else self._early
            if (begun := messages.get(sender)) and not begun.to_come:
                raise BadMessage("repeated")
            message = self._codec.message(frame, fields)
            messages[sender] = begun.joined(message) if begun else message
        except BadMessage as error:
            self.rejected[error.reason] += 1
            return False
        return True

    def _give_up(self, names: Iterable[str]) -> None:
        for name in names:
            self._silent.add(name)
            self._reconnect_at = time.monotonic() + _RECONNECT_SECONDS
            # A new connection heals faster than TCP's retries, and undoes a cut for an oversized frame.
            if source := self._sources.get(name):
                self._sockets.disconnect(self._connections[name])
                self._connect(source)

    def _connect(self, source: Source) -> None:
        address = Address.parse(source.address, source.name)
        self._connections[source.name] = self._sockets.connect(self.socket, address, node_holder(source.name))
