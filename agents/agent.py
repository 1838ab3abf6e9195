"""One node's life: join the run, then answer the coordinator until it says stop."""

import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import zmq

from agents.links import Publisher, Subscriber
from primex.bus import control
from primex.bus.addresses import LOOPBACK, Address
from primex.bus.client import ControlClient
from primex.bus.countdown import Countdown
from primex.bus.descriptors import require_descriptors
from primex.bus.frames import BadMessage
from primex.bus.keys import MONITOR, Keys, node_holder
from primex.bus.likelihoods import pack_shares
from primex.bus.readings import unpack_readings
from primex.bus.shortcuts import Shortcuts
from primex.bus.sockets import Sockets
from primex.calibration.health.report import HealthStatistics
from primex.errors import InputError, RunError, quoted
from primex.fusion.tick import Tick
from primex.plan import Plan
from primex.simulation.links import Links
from primex.tracks.bundle import labels_in
from primex.tracks.estimators import Estimators
from primex.tracks.factory import codec_of, tracks_in_rounds
from primex.tracks.portable import estimates_by_file

LAUNCH_WAIT_SECONDS = 600
"""How long a node that `launch` has started waits for its welcome."""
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
    shortcuts: Shortcuts | None = None


def run_agent(options: AgentOptions) -> None:
    """Returns when the run ends. Raises RunError if the coordinator is lost or refuses this agent."""
    keys = Keys.load(options.keys, node_holder(options.name)) if options.keys else None
    sockets = Sockets(keys, options.shortcuts)
    try:
        publisher = Publisher(sockets, options.bind)
        client = ControlClient(sockets, options.coordinator, _IDLE_MS)
        public = options.advertise or publisher.address
        welcome = join(client, options, Address(public.host, public.port or publisher.address.port))
        try:
            if welcome:
                Agent(options.name, sockets, client, publisher, welcome.plan).serve()
        except Exception as error:
            client.socket.linger = 200
            client.send(control.Failed(f"{type(error).__name__}: {error}"[:500]))
            if isinstance(error, np.linalg.LinAlgError):
                raise RunError(f"{options.name}: a covariance is singular to rounding.") from None
            raise
    finally:
        sockets.close()


def run_local_agent(shortcuts: Shortcuts | None, name: str, keys: Path | None, coordinator: Address) -> None:
    """An agent as `launch` starts it."""
    run_agent(AgentOptions(name, coordinator, keys=keys, wait=LAUNCH_WAIT_SECONDS, shortcuts=shortcuts))


def join(client: ControlClient, options: AgentOptions, public: Address) -> control.Welcome | None:
    countdown = Countdown(options.wait)
    while not countdown.expired():
        client.send(control.Hello(options.name, str(public), os.getpid()))
        pause = Countdown(_HELLO_SECONDS)
        while not pause.expired():
            envelope = client.receive()
            match envelope and envelope.message:
                case control.Refused(reason=reason):
                    raise InputError(f"the coordinator refused {quoted(options.name)}: {reason}")
                case control.Welcome() as welcome:
                    return welcome
                case control.Stop():
                    return None
    raise client.no_answer(options.wait)


class Agent:
    def __init__(
        self, name: str, sockets: Sockets, client: ControlClient, publisher: Publisher, plan: dict[str, Any]
    ) -> None:
        self._sockets = sockets
        self._client = client
        self._publisher = publisher
        self._plan = Plan.from_document(plan, "the coordinator's plan", is_checked=True)
        self._name = name
        self._health = HealthStatistics(self._plan, [name])
        self._tracks = tracks_in_rounds(name, Estimators(self._plan), self._health)
        self._is_understood = "node_count" in plan
        """Whether the coordinator knows of `health` and `busy`. That of release 0.1 sends no `node_count`."""
        self._told: control.Health | None = None
        self._tick = Tick(-1, 0, 0)
        self._round = 0
        self._codec = codec_of(self._plan, client.run)
        self._links = Links(self._plan)
        self._details: dict[int, list[Any]] = {}
        self._targets: dict[int, list[control.Target]] = {}
        listeners = self._plan.topology.listeners[name]
        links = len(self._plan.topology.sources[name]) + len(listeners)
        require_descriptors(links + 2, f"node {quoted(name)}")  # The subscriber itself, and a tap.
        sockets.allow([MONITOR, *map(node_holder, listeners)])
        self._poller = sockets.poller(client.socket, publisher.socket)
        self._subscriber = self._new_subscriber(b"")
        self._places: list[tuple[str, int]] = []
        self._timeout = 1.0
        self._traced = False

    def serve(self) -> None:
        self._client.send(control.Pong())
        while True:
            envelope = self._client.receive() or self._await_coordinator()
            message = envelope.message
            step = envelope.step
            round = envelope.round
            try:
                if isinstance(message, control.Round):
                    self._fuse(step, round, message)
                elif isinstance(message, control.Step):
                    self._begin(step, message)
                elif isinstance(message, control.Details):
                    self._details = {step: message.readings}
                elif isinstance(message, control.Targets):
                    self._targets = {step: message.targets}
                elif isinstance(message, control.Spoke):
                    self._tracks.note_speakers({label for label in message.labels if type(label) is str})
                elif isinstance(message, control.Links):
                    self._client.send(control.Linked(self._link(message)), step, round)
                elif isinstance(message, control.Ping):
                    self._poll(0)
                    self._client.send(control.Pong(), step, round)
                elif isinstance(message, control.Refused):
                    raise RunError(f"the coordinator dismissed {quoted(self._name)}: {message.reason}")
                elif isinstance(message, control.Stop):
                    return
            except BadMessage as error:
                self._subscriber.rejected[error.reason] += 1

    def _await_coordinator(self) -> control.Envelope:
        countdown = Countdown(control.TIMEOUT_SECONDS)
        while not countdown.expired():
            if self._client.socket in self._poll(_IDLE_MS) and (envelope := self._client.receive()):
                return envelope
        raise self._client.lost()

    def _poll(self, milliseconds: int) -> dict[Any, int]:
        """Wait for any socket, and see to subscriptions and new connections."""
        ready = self._sockets.poll(self._poller, milliseconds)
        if self._publisher.socket in ready:
            self._publisher.read_subscriptions()
        return ready

    def _new_subscriber(self, token: bytes) -> Subscriber:
        subscriber = Subscriber(self._sockets, self._codec, token)
        # A SUB is never writable. Polling it lets it resubscribe, and leaves its messages unread.
        self._poller.register(subscriber.socket, zmq.POLLOUT)
        return subscriber

    def _link(self, links: control.Links) -> list[str]:
        """Connect to the sources, wait for the listeners' subscriptions, and name those that never came."""
        if links.token != self._subscriber.token:  # Back from an absence: whatever has queued up is stale.
            self._poller.unregister(self._subscriber.socket)
            self._sockets.close_socket(self._subscriber.socket)
            uncounted = self._subscriber.rejected
            self._subscriber = self._new_subscriber(links.token)
            self._subscriber.rejected.update(uncounted)
        self._subscriber.connect(links.sources)
        self._places = [(source.name, source.place) for source in links.sources]
        self._timeout = links.timeout
        countdown = Countdown(links.wait)
        self._poller.unregister(self._client.socket)
        while True:
            self._publisher.read_subscriptions()
            missing = [
                one.name for one in links.listeners if not self._publisher.is_heard(one.token, links.token)
            ]
            if not missing or countdown.expired():
                self._poller.register(self._client.socket, zmq.POLLIN)
                return missing
            self._poll(_IDLE_MS // 2)

    def _begin(self, step: int, message: control.Step) -> None:
        sensor = self._plan.sensors.get(self._name)
        targets = self._targets.get(step, [])
        earlier = [*message.earlier, *(time for target in targets for time in target.earlier)]
        if step <= self._tick.step or any(type(value) is not int for value in earlier):
            raise BadMessage("out of step")
        packed = self._details.get(step, message.readings)
        readings = unpack_readings(packed, sensor) if packed and sensor else ()
        own = {each.label: Tick(each.step, message.time, each.start, each.earlier) for each in targets}
        self._tick = Tick(
            step, message.time, message.start, message.earlier, own if step in self._targets else None
        )
        self._round = 0
        self._tracks.begin_step(self._tick, {self._name: readings} if readings else {})
        self._links.begin_step(self._tick)
        self._traced = message.traced
        self._sockets.authenticate()
        self._take_turn(message.last)

    def _fuse(self, step: int, round: int, message: control.Round) -> None:
        if step != self._tick.step or round != self._round:
            raise BadMessage("out of step")
        transmitted = int.from_bytes(message.senders, "little")
        senders = [name for name, place in self._places if transmitted >> place & 1]
        messages = self._subscriber.collect(step, round, senders, self._timeout)
        links = self._links
        self._tracks.receive(links.delivered(messages, self._name, round) if links.are_faulty else messages)
        self._take_turn(message.last)

    def _take_turn(self, last: bool) -> None:
        """Publish for the next round if there is one and the node wants to, then report."""
        tracks = self._tracks
        send = self._client.send
        step = self._tick.step
        done = self._round
        size = 0
        self._round += not last
        if not last and (message := tracks.offer()):
            for frame in self._codec.frames(step, self._round, message):
                self._publisher.socket.send(frame)
                size += len(frame)
            if len(self._tick.tracks) > 1:
                send(control.Spoke([*labels_in([message])]), step, done)
        if not (last or self._traced):
            send(control.Report(size), step, done)
            return
        if last:
            if tracks.is_acquiring() and self._is_understood:
                send(control.Busy(), step, done)
            tracks.end_step()
            health = self._health.report(self._name).message()
            if health != self._told and self._is_understood:
                send(health, step, done)
                self._told = health
        self._tell_state(size, done)

    def _tell_state(self, size: int, round: int) -> None:
        tracks = self._tracks
        codec = self._codec
        send = self._client.send
        step = self._tick.step
        code = density = b""
        if (lone := tracks.lone) and not self._plan.settings.scope:
            if self._traced and lone.method.shares is not None:
                send(control.Shares(pack_shares(lone.method.shares)), step, round)
            code = codec.pack_code(step, lone.method.code)
            density = codec.densities.pack(lone.density)
        else:
            for rows in codec.pack_rows(estimates_by_file(tracks, self._plan.table)):
                send(control.Rows(rows), step, round)
        send(control.State(size, code, density, dict(self._subscriber.rejected)), step, round)
        self._subscriber.rejected.clear()
