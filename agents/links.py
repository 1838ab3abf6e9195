"""An agent's data sockets: one that publishes, and one that hears the in-neighbours."""

import contextlib
from collections import Counter
from collections.abc import Iterable, Mapping
from typing import NamedTuple

import zmq

from primex import limits
from primex.bus.addresses import Address
from primex.bus.countdown import TICK_MS, Countdown
from primex.bus.data import TOPIC, Codec
from primex.bus.frames import BadMessage
from primex.bus.keys import node_holder
from primex.bus.sockets import Sockets
from primex.fusion.message import Publication

# Subscriptions arrive in byte order, so a marker that sorts after TOPIC proves that TOPIC is in place.
_MARKER = b"m"
# Frames between the limit and this are counted. A larger one makes ZeroMQ cut the link, unread.
_LARGEST_READ = 8 * limits.MESSAGE_BYTES
_DRAIN_AT_MOST = 5_000


class Source(NamedTuple):
    address: Address
    token: bytes
    """New at each start of that node."""


class Outlet:
    """The publishing side. It knows which listeners' subscriptions have arrived."""

    def __init__(self, sockets: Sockets, bind: Address) -> None:
        self.socket = sockets.open(zmq.XPUB, maxmsgsize=4096)
        self.address = sockets.listen(self.socket, bind)
        self.subscribed: set[bytes] = set()

    def read_subscriptions(self) -> None:
        with contextlib.suppress(zmq.Again):
            for _ in range(_DRAIN_AT_MOST):
                frame = self.socket.recv(zmq.DONTWAIT)
                if frame[1:2] == _MARKER:
                    (self.subscribed.add if frame[0] else self.subscribed.discard)(frame[2:])


class Inlet:
    """The hearing side. It hands over only sound messages of the round that is asked for."""

    def __init__(self, sockets: Sockets, codec: Codec, token: bytes) -> None:
        self._sockets, self._codec = sockets, codec
        self.socket = sockets.open(zmq.SUB, rcvtimeo=TICK_MS, maxmsgsize=_LARGEST_READ, rcvhwm=100)
        self.socket.subscribe(TOPIC)
        self.socket.subscribe(_MARKER + token)
        self.rejected: Counter[str] = Counter()
        self._sources: dict[str, Source] = {}
        self._silent: set[str] = set()
        """Neighbours that failed to deliver. They are not waited for until they are heard again."""
        self._early: dict[str, tuple[int, int, Publication]] = {}

    def connect(self, sources: Mapping[str, Source]) -> None:
        for name, source in list(self._sources.items()):
            if sources.get(name) != source:
                self._disconnect(self._sources.pop(name))
                self._silent.discard(name)
        for name in sources.keys() - self._sources.keys():
            self._sockets.connect(self.socket, sources[name].address, node_holder(name))
            self._sources[name] = sources[name]

    def collect(self, step: int, round: int, senders: list[str], patience: float) -> list[Publication]:
        """The senders' messages, in their order, without those that do not come within `patience` seconds."""
        arrived = {name: held[2] for name, held in self._early.items() if held[:2] == (step, round)}
        self._early = {}
        if self._silent:
            self._drain(step, round, arrived)
        countdown = Countdown(patience)
        for name in senders:
            while name not in arrived and name not in self._silent:
                try:
                    if self._accept(self.socket.recv(), step, round, arrived):
                        continue
                except zmq.Again:
                    self._sockets.answer_door()
                if countdown.expired():
                    self._drain(step, round, arrived)
                    self._give_up(set(senders) - arrived.keys() - self._silent)
        if len(messages := [arrived[name] for name in senders if name in arrived]) < len(senders):
            self.rejected["missing"] += len(senders) - len(messages)
        return messages

    def _drain(self, step: int, round: int, arrived: dict[str, Publication]) -> None:
        with contextlib.suppress(zmq.Again):
            for _ in range(_DRAIN_AT_MOST):
                self._accept(self.socket.recv(zmq.DONTWAIT), step, round, arrived)

    def _accept(self, frame: bytes, step: int, round: int, arrived: dict[str, Publication]) -> bool:
        try:
            fields = self._codec.open(frame)
            its_step, its_round, sender = fields[2:5]
            if sender not in self._sources:
                raise BadMessage("unknown sender")
            if self._silent and its_step >= step - 1:
                self._silent.discard(sender)
            if its_step != step or not 0 <= its_round - round <= 1:
                raise BadMessage("out of step")
            if sender in (arrived if its_round == round else self._early):
                raise BadMessage("repeated")
            message = self._codec.message(fields)
        except BadMessage as error:
            self.rejected[error.reason] += 1
            return False
        if its_round == round:
            arrived[sender] = message
        else:  # That neighbour was told of the round's end before this node was.
            self._early[sender] = (step, its_round, message)
        return True

    def _give_up(self, names: Iterable[str]) -> None:
        for name in names:
            self._silent.add(name)
            # A new connection heals faster than TCP's retries, and undoes a cut for an oversized frame.
            if source := self._sources.get(name):
                self._disconnect(source)
                self._sockets.connect(self.socket, source.address, node_holder(name))

    def _disconnect(self, source: Source) -> None:
        with contextlib.suppress(zmq.ZMQError):  # ZeroMQ may have dropped it already.
            self.socket.disconnect(str(source.address))
