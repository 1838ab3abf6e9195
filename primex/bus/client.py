"""An agent's or a monitor's connection to the coordinator."""

import secrets

import zmq

from primex.bus import control
from primex.bus.addresses import Address
from primex.bus.frames import BadMessage
from primex.bus.keys import COORDINATOR
from primex.bus.sockets import Sockets
from primex.errors import RunError, quoted


class ControlClient:
    def __init__(self, sockets: Sockets, address: Address, tick_ms: int) -> None:
        self.address = address
        self.run = ""
        # A fresh identity at each start: a ROUTER ignores a second peer with one that it knows.
        identity = secrets.token_hex(8).encode()
        self.socket = sockets.open(zmq.DEALER, routing_id=identity, rcvtimeo=tick_ms, sndtimeo=0)
        self._connection = sockets.connect(self.socket, address, COORDINATOR)
        self._sockets = sockets
        self._tick_ms = tick_ms
        # An agent does not know whom to admit until it has been welcomed, so new connections must wait.
        self._poller = sockets.poller(self.socket, admit=False)

    def send(self, message: control.Control, step: int = -1, round: int = 0) -> bool:
        """False if the message was dropped, as it is until the coordinator's name has an address."""
        try:
            self.socket.send(control.encode(message, self.run, step, round))
        except zmq.Again:
            return False
        return True

    def receive(self) -> control.Envelope | None:
        """The next message of this run, or None after at most a tick without one."""
        # Polling costs time in every round, and only a process that follows names needs it.
        if self._sockets.resolver.following and self.socket not in self._sockets.poll(
            self._poller, self._tick_ms
        ):
            return None
        try:
            envelope = control.decode(self.socket.recv())
        except (zmq.Again, BadMessage):
            return None
        self.run = self.run or envelope.run
        return envelope if envelope.run == self.run else None

    def no_answer(self, seconds: float) -> RunError:
        if not self._connection.host:
            return RunError(
                f"no address was found for the name {quoted(self.address.host)} in {seconds:g} s. "
                "Check its spelling, or give the coordinator's IP address."
            )
        return RunError(
            f"nothing is running at {self.address}: no answer in {seconds:g} s. Check the address, "
            "and that both sides use the same --keys, or none."
        )

    def lost(self) -> RunError:
        return RunError(f"the coordinator at {self.address} has been silent for {control.TIMEOUT_SECONDS} s.")
