"""One node's life: join the run, then answer the coordinator until it says stop."""

import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import zmq

from agents.links import Publisher, Source, Subscriber
from primex.bus import control
from primex.bus.addresses import LOOPBACK, Address
from primex.bus.client import ControlClient
from primex.bus.countdown import Countdown
from primex.bus.data import Codec, unpack_readings
from primex.bus.frames import BadMessage
from primex.bus.keys import MONITOR, Keys, node_holder
from primex.bus.sockets import Sockets
from primex.errors import InputError, RunError, quoted
from primex.fusion.message import Tick
from primex.fusion.methods import method_of
from primex.fusion.plan import Plan

_HELLO_SECONDS = 0.25
# Long, since hundreds of agents that wake for nothing would slow the few that have work.
_IDLE_MS = 400


@dataclass(frozen=True)
class AgentOptions:
    name: str
    coordinator: Address
    bind: Address = Address(LOOPBACK, 0)  # noqa: RUF009  (immutable)
    advertise: Address | None = None
    keys: Path | None = None
    wait: float = 60.0
    """How long to wait for the coordinator to appear."""


def run_agent(options: AgentOptions) -> None:
    """Returns when the run ends. Raises RunError if the coordinator is lost or refuses this agent."""
    sockets = Sockets(Keys.load(options.keys, node_holder(options.name)) if options.keys else None)
    try:
        publisher = Publisher(sockets, options.bind)
        client = ControlClient(sockets, options.coordinator, _IDLE_MS)
        public = options.advertise or publisher.address
        welcome = _join(client, options, Address(public.host, public.port or publisher.address.port))
        try:
            if welcome:
                Agent(options.name, sockets, client, publisher, *welcome.body).serve()
        except Exception as error:
            client.socket.linger = 200
            client.send("failed", -1, 0, f"{type(error).__name__}: {error}"[:500])
            if isinstance(error, np.linalg.LinAlgError):
                raise RunError(f"{options.name}: a covariance is singular to rounding.") from None
            raise
    finally:
        sockets.close()


def run_local_agent(name: str, keys: Path | None, coordinator: Address) -> None:
    """An agent as `launch` starts it."""
    run_agent(AgentOptions(name, coordinator, keys=keys, wait=600))


def _join(client: ControlClient, options: AgentOptions, public: Address) -> control.Control | None:
    countdown = Countdown(options.wait)
    while not countdown.expired():
        client.send("hello", -1, 0, options.name, str(public), os.getpid())
        pause = Countdown(_HELLO_SECONDS)
        while not pause.expired():
            message = client.receive()
            if message and message.kind == "refused":
                raise InputError(f"the coordinator refused {quoted(options.name)}: {message.body[0]}")
            if message and message.kind in ("welcome", "stop"):
                return message if message.kind == "welcome" else None
    raise client.no_answer(options.wait)


class Agent:
    def __init__(
        self, name: str, sockets: Sockets, client: ControlClient, publisher: Publisher, plan: dict[str, Any]
    ) -> None:
        self._sockets, self._client, self._publisher = sockets, client, publisher
        self._plan = Plan.from_document(plan, "the coordinator's plan")
        self._node = method_of(self._plan.settings)(name, self._plan)
        self._codec = Codec(self._plan, client.run)
        sockets.allow([MONITOR, *map(node_holder, self._node.listeners)])
        self._poller = sockets.poller(client.socket, publisher.socket)
        self._subscriber = self._new_subscriber(b"")
        self._places: list[tuple[str, int]] = []
        self._timeout = 1.0
        self._traced = False

    def serve(self) -> None:
        self._client.send("pong", -1, 0)
        while True:
            kind, _, step, round, body = self._client.receive() or self._await_coordinator()
            try:
                if kind == "round":
                    self._fuse(step, round, *body)
                elif kind == "step":
                    self._begin(step, *body)
                elif kind == "links":
                    self._client.send("linked", step, round, self._link(*body))
                elif kind == "ping":
                    self._poll(0)
                    self._client.send("pong", step, round)
                elif kind == "refused":
                    raise RunError(f"the coordinator dismissed {quoted(self._node.name)}: {body[0]}")
                elif kind == "stop":
                    return
            except BadMessage as error:
                self._subscriber.rejected[error.reason] += 1

    def _await_coordinator(self) -> control.Control:
        countdown = Countdown(control.TIMEOUT_SECONDS)
        while not countdown.expired():
            if self._client.socket in self._poll(_IDLE_MS) and (message := self._client.receive()):
                return message
        raise self._client.lost()

    def _poll(self, milliseconds: int) -> dict[Any, int]:
        """Wait for any socket, and see to subscriptions and new connections."""
        ready = dict(self._poller.poll(milliseconds))
        if self._publisher.socket in ready:
            self._publisher.read_subscriptions()
        if self._sockets.authenticator in ready:
            self._sockets.authenticate()
        return ready

    def _new_subscriber(self, token: bytes) -> Subscriber:
        subscriber = Subscriber(self._sockets, self._codec, token)
        # A SUB is never writable. Polling it lets it resubscribe, and leaves its messages unread.
        self._poller.register(subscriber.socket, zmq.POLLOUT)
        return subscriber

    def _link(
        self, token: bytes, sources: list[Any], listeners: list[Any], timeout: float, wait: float
    ) -> list[str]:
        """Connect to the sources, wait for the listeners' subscriptions, and name those that never came."""
        if not (control.are_rows(sources, str, int, str, bytes) and control.are_rows(listeners, str, bytes)):
            raise BadMessage("wrong shape")
        if token != self._subscriber.token:  # Back from an absence: whatever has queued up is stale.
            self._poller.unregister(self._subscriber.socket)
            self._subscriber.socket.close()
            self._subscriber = self._new_subscriber(token)
        self._subscriber.connect({name: Source(Address.parse(at, name), its) for name, _, at, its in sources})
        self._places, self._timeout = [(name, place) for name, place, _, _ in sources], timeout
        countdown = Countdown(wait)
        self._poller.unregister(self._client.socket)
        while True:
            self._publisher.read_subscriptions()
            missing = [name for name, its in listeners if not self._publisher.is_heard(its, token)]
            if not missing or countdown.expired():
                self._poller.register(self._client.socket, zmq.POLLIN)
                return missing
            self._poll(_IDLE_MS // 2)

    def _begin(
        self, step: int, time: int, start: int, earlier: list[Any], packed: bytes, last: bool, traced: bool
    ) -> None:
        node, sensor = self._node, self._plan.sensors.get(self._node.name)
        if step <= node.step or any(type(value) is not int for value in earlier):
            raise BadMessage("out of step")
        readings = unpack_readings(packed, len(sensor.columns)) if packed and sensor else ()
        node.begin_step(Tick(step, time, start, earlier), readings)
        self._traced = traced
        self._sockets.authenticate()
        self._take_turn(last)

    def _fuse(self, step: int, round: int, mask: bytes, last: bool) -> None:
        if step != self._node.step or round != self._node.round:
            raise BadMessage("out of step")
        transmitted = int.from_bytes(mask, "little")
        senders = [name for name, place in self._places if transmitted >> place & 1]
        self._node.receive(self._subscriber.collect(step, round, senders, self._timeout))
        self._take_turn(last)

    def _take_turn(self, last: bool) -> None:
        """Publish for the next round if there is one and the node wants to, then report."""
        node, codec, done, size = self._node, self._codec, self._node.round, 0
        if not last and (message := node.offer()):
            frame = codec.encode(node.step, node.round, message)
            self._publisher.socket.send(frame)
            size = len(frame)
        if not (last or self._traced):
            self._client.send("report", node.step, done, size)
            return
        state = codec.pack_code(node.step, node.code), codec.densities.pack(node.density)
        self._client.send("state", node.step, done, size, *state, dict(self._subscriber.rejected))
        self._subscriber.rejected.clear()
