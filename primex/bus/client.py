"""An agent's or a monitor's connection to the coordinator."""

import secrets

import zmq

from primex.bus import control
from primex.bus.addresses import Address
from primex.bus.frames import BadMessage
from primex.bus.keys import COORDINATOR
from primex.bus.sockets import Sockets
from primex.errors import RunError


class ControlClient:
    def __init__(self, sockets: Sockets, address: Address, tick_ms: int) -> None:
        self.address, self.run = address, ""
        # A fresh identity at each start: a ROUTER ignores a second peer with one that it knows.
        identity = secrets.token_hex(8).encode()
        self.socket = sockets.open(zmq.DEALER, routing_id=identity, rcvtimeo=tick_ms, sndtimeo=0)
        sockets.connect(self.socket, address, COORDINATOR)

    def send(self, message: control.Control, step: int = -1, round: int = 0) -> None:
        try:  # noqa: SIM105  (contextlib.suppress costs as much as the send)
            self.socket.send(control.encode(message, self.run, step, round))
        except zmq.Again:
            pass

    def receive(self) -> control.Envelope | None:
        """The next message of this run, or None after a tick without one."""
        try:
            envelope = control.decode(self.socket.recv())
        except (zmq.Again, BadMessage):
            return None
        self.run = self.run or envelope.run
        return envelope if envelope.run == self.run else None

    def no_answer(self, seconds: float) -> RunError:
        return RunError(
            f"nothing is running at {self.address}: no answer in {seconds:g} s. Check the address, "
            "and that both sides use the same --keys, or none."
        )

    def lost(self) -> RunError:
        return RunError(f"the coordinator at {self.address} has been silent for {control.TIMEOUT_SECONDS} s.")
