"""The coordinator's one socket, to which agents and monitors connect."""

import secrets
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass

import zmq

from primex.bus import control
from primex.bus.addresses import Address
from primex.bus.countdown import TICK_MS
from primex.bus.data import RUN_ID_LENGTH
from primex.bus.frames import BadMessage
from primex.bus.sockets import Sockets

_MORE = int(zmq.SNDMORE)
# These are accepted without a run id, since their senders do not know it yet.
_OPENING = {control.Hello, control.Watch}


@dataclass(slots=True)
class Request:
    identity: bytes
    envelope: control.Envelope
    holder: str | None
    """Whose key a `hello` or a `watch` came with. None without keys."""


class ControlServer:
    def __init__(self, bind: Address, sockets: Sockets) -> None:
        """It closes the `sockets` when it is closed itself, or cannot listen."""
        self.run = secrets.token_hex(RUN_ID_LENGTH // 2)
        self.step = -1
        self.rejected: Counter[str] = Counter()
        self.sockets = sockets
        self.socket = self.sockets.open(
            zmq.ROUTER,
            router_mandatory=1,
            router_handover=1,
            rcvtimeo=TICK_MS,
            sndtimeo=0,
            linger=300,
            maxmsgsize=2**21,
        )
        try:
            self.address = self.sockets.listen(self.socket, bind)
        except BaseException:
            self.sockets.close()
            raise
        sockets.allow(sockets.keys.public if sockets.keys else ())
        self._poller = self.sockets.poller(self.socket)

    def frame(self, message: control.Control, round: int = 0) -> bytes:
        return control.encode(message, self.run, self.step, round)

    def send(self, identity: bytes, frame: bytes) -> bool:
        """False if that peer's connection is closed. A peer that has stopped reading just loses the frame."""
        try:
            self.socket.send(identity, _MORE)
            self.socket.send(frame)
        except zmq.ZMQError as error:
            return error.errno == zmq.EAGAIN
        return True

    def wait(self, seconds: float) -> bool:
        """Admit new connections, and say whether a request is there to `receive`."""
        return self.socket in self.sockets.poll(self._poller, round(seconds * 1000))

    def waiting(self, most: int, seconds: float = 0) -> Iterator[Request]:
        """The requests that are there, or come in `seconds`. `most` keeps a flood from holding up steps."""
        for _ in range(most):
            if not self.wait(seconds):
                return
            seconds = 0
            if request := self.receive():
                yield request

    def receive(self) -> Request | None:
        """The next request, or None after a bad frame or a tick without one."""
        try:
            identity = self.socket.recv()
        except zmq.Again:
            return None
        frame = self.socket.recv(copy=False)
        try:
            if frame.more:
                self.socket.recv_multipart()
                raise BadMessage("malformed")
            envelope = control.decode(frame.bytes)
            if type(envelope.message) in _OPENING:
                return Request(identity, envelope, str(frame.get("User-Id")) if self.sockets.keys else None)
            if envelope.run != self.run:
                raise BadMessage("other run")
        except BadMessage as error:
            self.rejected[error.reason] += 1
            return None
        return Request(identity, envelope, None)

    def close(self) -> None:
        self.sockets.close()
