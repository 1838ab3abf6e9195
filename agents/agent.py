"""One node's life: join the run, then answer the coordinator until it says stop."""

import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import zmq

from agents.links import Inlet, Outlet, Source
from primex.bus import control
from primex.bus.addresses import LOOPBACK, Address
from primex.bus.caller import Caller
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
        outlet = Outlet(sockets, options.bind)
        caller = Caller(sockets, options.coordinator, _IDLE_MS)
        public = options.advertise or outlet.address
        welcome = _join(caller, options, Address(public.host, public.port or outlet.address.port))
        try:
            if welcome:
                Agent(options.name, sockets, caller, outlet, *welcome.body).serve()
        except Exception as error:
            caller.socket.linger = 200
            caller.send("failed", -1, 0, f"{type(error).__name__}: {error}"[:500])
            if isinstance(error, np.linalg.LinAlgError):
                raise RunError(f"{options.name}: a covariance is singular to rounding.") from None
            raise
    finally:
        sockets.close()


def run_local_agent(name: str, keys: Path | None, coordinator: Address) -> None:
    """An agent as `launch` starts it."""
    run_agent(AgentOptions(name, coordinator, keys=keys, wait=600))


def _join(caller: Caller, options: AgentOptions, public: Address) -> control.Control | None:
    patience = Countdown(options.wait)
    while not patience.expired():
        caller.send("hello", -1, 0, options.name, str(public), os.getpid())
        pause = Countdown(_HELLO_SECONDS)
        while not pause.expired():
            message = caller.receive()
            if message and message.kind == "refused":
                raise InputError(f"the coordinator refused {quoted(options.name)}: {message.body[0]}")
            if message and message.kind in ("welcome", "stop"):
                return message if message.kind == "welcome" else None
    raise caller.no_answer(options.wait)


class Agent:
    def __init__(
        self, name: str, sockets: Sockets, caller: Caller, outlet: Outlet, plan: dict[str, Any]
    ) -> None:
        self._sockets, self._caller, self._outlet = sockets, caller, outlet
        self._plan = Plan.from_document(plan, "the coordinator's plan")
        self._node = method_of(self._plan.settings)(name, self._plan)
        self._codec = Codec(self._plan, caller.run)
        sockets.allow([MONITOR, *map(node_holder, self._node.listeners)])
        self._poller = sockets.poller(caller.socket, outlet.socket)
        self._inlet = self._new_inlet(b"")
        self._places: list[tuple[str, int]] = []
        self._patience = 1.0
        self._traced = False

    def serve(self) -> None:
        self._caller.send("pong", -1, 0)
        while True:
            kind, _, step, round, body = self._caller.receive() or self._await_coordinator()
            try:
                if kind == "round":
                    self._fuse(step, round, *body)
                elif kind == "step":
                    self._begin(step, *body)
                elif kind == "links":
                    self._caller.send("linked", step, round, self._link(*body))
                elif kind == "ping":
                    self._tend(0)
                    self._caller.send("pong", step, round)
                elif kind == "refused":
                    raise RunError(f"the coordinator dismissed {quoted(self._node.name)}: {body[0]}")
                elif kind == "stop":
                    return
            except BadMessage as error:
                self._inlet.rejected[error.reason] += 1

    def _await_coordinator(self) -> control.Control:
        patience = Countdown(control.PATIENCE_SECONDS)
        while not patience.expired():
            if self._caller.socket in self._tend(_IDLE_MS) and (message := self._caller.receive()):
                return message
        raise self._caller.lost()

    def _tend(self, milliseconds: int) -> dict[Any, int]:
        """Wait for any socket, and see to subscriptions and new connections."""
        ready = dict(self._poller.poll(milliseconds))
        if self._outlet.socket in ready:
            self._outlet.read_subscriptions()
        if self._sockets.doorman in ready:
            self._sockets.answer_door()
        return ready

    def _new_inlet(self, token: bytes) -> Inlet:
        inlet = Inlet(self._sockets, self._codec, token)
        # A SUB is never writable. Polling it lets it resubscribe, and leaves its messages unread.
        self._poller.register(inlet.socket, zmq.POLLOUT)
        return inlet

    def _link(
        self, token: bytes, sources: list[Any], listeners: list[Any], patience: float, wait: float
    ) -> list[str]:
        """Connect to the sources, wait for the listeners' subscriptions, and name those that never came."""
        if not (control.are_rows(sources, str, int, str, bytes) and control.are_rows(listeners, str, bytes)):
            raise BadMessage("wrong shape")
        if token != self._inlet.token:  # Back from an absence: whatever has queued up is stale.
            self._poller.unregister(self._inlet.socket)
            self._inlet.socket.close()
            self._inlet = self._new_inlet(token)
        self._inlet.connect({name: Source(Address.parse(at, name), its) for name, _, at, its in sources})
        self._places, self._patience = [(name, place) for name, place, _, _ in sources], patience
        countdown = Countdown(wait)
        self._poller.unregister(self._caller.socket)
        while True:
            self._outlet.read_subscriptions()
            missing = [name for name, its in listeners if not self._outlet.is_heard(its, token)]
            if not missing or countdown.expired():
                self._poller.register(self._caller.socket, zmq.POLLIN)
                return missing
            self._tend(_IDLE_MS // 2)

    def _begin(
        self, step: int, time: int, start: int, earlier: list[Any], packed: bytes, last: bool, traced: bool
    ) -> None:
        node, sensor = self._node, self._plan.sensors.get(self._node.name)
        if step <= node.step or any(type(value) is not int for value in earlier):
            raise BadMessage("out of step")
        readings = unpack_readings(packed, len(sensor.columns)) if packed and sensor else ()
        node.begin_step(Tick(step, time, start, earlier), readings)
        self._traced = traced
        self._sockets.answer_door()
        self._take_turn(last)

    def _fuse(self, step: int, round: int, mask: bytes, last: bool) -> None:
        if step != self._node.step or round != self._node.round:
            raise BadMessage("out of step")
        transmitted = int.from_bytes(mask, "little")
        senders = [name for name, place in self._places if transmitted >> place & 1]
        self._node.receive(self._inlet.collect(step, round, senders, self._patience))
        self._take_turn(last)

    def _take_turn(self, last: bool) -> None:
        """Publish for the next round if there is one and the node wants to, then report."""
        node, codec, done, size = self._node, self._codec, self._node.round, 0
        if not last and (message := node.offer()):
            frame = codec.encode(node.step, node.round, message)
            self._outlet.socket.send(frame)
            size = len(frame)
        if not (last or self._traced):
            self._caller.send("report", node.step, done, size)
            return
        state = codec.pack_code(node.step, node.code), codec.densities.pack(node.density)
        self._caller.send("state", node.step, done, size, *state, dict(self._inlet.rejected))
        self._inlet.rejected.clear()
