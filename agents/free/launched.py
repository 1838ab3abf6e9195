"""A free-running node as `launch` starts it. Once it has its start, it never waits for the launcher."""

import contextlib
from collections import Counter
from collections.abc import Iterator
from pathlib import Path

from agents.agent import LAUNCH_WAIT_SECONDS, AgentOptions, join
from agents.free.clocks import SharedClock
from agents.free.node_sockets import NodeSockets, listen
from agents.free.runner import Runner
from primex.bus import control, free
from primex.bus.addresses import LOOPBACK, Address
from primex.bus.client import ControlClient
from primex.bus.keys import Keys, node_holder
from primex.bus.readings import unpack_readings
from primex.bus.shortcuts import Shortcuts
from primex.bus.sockets import Sockets
from primex.estimation.reading import Reading
from primex.plan import Plan

_TICK_MS = 200


def run_launched_node(shortcuts: Shortcuts | None, name: str, keys: Path | None, launcher: Address) -> None:
    own_keys = Keys.load(keys, node_holder(name)) if keys else None
    with contextlib.closing(Sockets(own_keys, shortcuts)) as sockets:
        publisher, address = listen(sockets, Address(LOOPBACK, 0))
        client = ControlClient(sockets, launcher, _TICK_MS)
        if welcome := join(client, AgentOptions(name, launcher, wait=LAUNCH_WAIT_SECONDS), address):
            plan = Plan.from_document(welcome.plan, "the launcher's plan", is_checked=True)
            node_sockets = NodeSockets(name, plan, sockets, publisher, expects_names="named" in welcome.plan)
            client.socket.rcvtimeo = 0
            if start := _await_start(node_sockets, client):
                inbox = _Played(node_sockets, client)
                Runner(node_sockets, SharedClock(start), inbox).run(lambda: inbox.has_ended)


def _await_start(node_sockets: NodeSockets, client: ControlClient) -> free.Start | None:
    """The launcher is told once all sources are heard, so that no message of the first step is lost."""
    poller = node_sockets.sockets.poller(client.socket, node_sockets.publisher, node_sockets.peers.socket)
    is_linked = False
    while True:
        node_sockets.read_subscriptions()
        list(node_sockets.messages())
        node_sockets.tend(0, -1)
        is_linked = is_linked or (not node_sockets.peers.unheard() and client.send(control.Linked([])))
        envelope = client.receive()
        match envelope and envelope.message:
            case free.Start() as start:
                return start
            case control.Stop():
                return None
        node_sockets.sockets.poll(poller, _TICK_MS)


class _Played:
    """The readings that the launcher plays."""

    def __init__(self, node_sockets: NodeSockets, client: ControlClient) -> None:
        self._client = client
        self._sensor = node_sockets.plan.sensors.get(node_sockets.name)
        self.readable = client.socket
        self.has_ended = False
        self.is_urgent = True
        self.ignored: Counter[str] = Counter()

    def take(self) -> Iterator[tuple[int, Reading]]:
        while envelope := self._client.receive():
            message = envelope.message
            self.has_ended |= isinstance(message, control.Stop)
            if isinstance(message, free.Sensed) and self._sensor:
                for reading in unpack_readings(message.readings[0], self._sensor):
                    yield message.time + reading.delay, reading
