"""A free-running node's sockets: what it tells whoever subscribes, and what it hears from its sources."""

import contextlib
import time
from collections.abc import Iterator

import zmq

from agents.free.dialects import Dialect, Dialects
from primex.alerts import Alerts
from primex.bus import control, free
from primex.bus.addresses import Address
from primex.bus.countdown import TICK_MS
from primex.bus.data import FILE_TOPICS, TOPICS, Publication
from primex.bus.descriptors import require_descriptors
from primex.bus.frames import BadMessage
from primex.bus.keys import COORDINATOR, MONITOR, node_holder
from primex.bus.peers import Peers, addresses_of
from primex.bus.sockets import Socket, Sockets
from primex.errors import quoted
from primex.networks.directory import KEY_BYTES
from primex.plan import Plan
from primex.simulation.target import CirclingTarget

_SUBSCRIPTIONS_AT_ONCE = 200
_ANSWER_EVERY = 0.2
_MOST_TOPICS = 64


def listen(sockets: Sockets, bind: Address) -> tuple[Socket, Address]:
    """Each subscription is reported, since one may be a request. A subscriber that stalls loses frames."""
    publisher = sockets.open(zmq.XPUB, maxmsgsize=4096, sndhwm=256, xpub_verbose=1)
    return publisher, sockets.listen(publisher, bind)


class NodeSockets:
    def __init__(
        self,
        name: str,
        plan: Plan,
        sockets: Sockets,
        publisher: Socket,
        simulated: bool = False,
        expects_names: bool = False,
        alerts: Alerts | None = None,
        target: CirclingTarget | None = None,
    ) -> None:
        """A node that has its own files is given the `target` that it would simulate."""
        topology = plan.topology
        self.name = name
        self.plan = plan
        self.expects_names = expects_names
        """Whether the node knows from its start that targets have names."""
        self.sockets = sockets
        self.publisher = publisher
        self._simulated = simulated or name not in plan.sensors
        self._sources = set(topology.sources[name])
        require_descriptors(len(self._sources) + len(topology.listeners[name]) + 8, f"node {quoted(name)}")
        sockets.allow([COORDINATOR, MONITOR, *map(node_holder, topology.listeners[name])])
        self.peers = Peers(sockets, TOPICS)
        self.peers.alerts = alerts or Alerts()
        self.has_own_files = target is not None
        self._dialect = (
            Dialects(name, plan, self.peers, target) if target else Dialect(name, plan, self.peers)
        )
        self.codec = self._dialect.codec
        self.peers.follow(addresses_of(topology, topology.sources[name]))
        self._watched_by: set[bytes] = set()
        self._by_file: set[bytes] = set()
        """The topics under which someone wants frames that count the sensors by a file."""
        self._asked: set[bytes] = set()
        self._beacon_at = self._answer_at = 0.0

    @property
    def is_watched(self) -> bool:
        return bool(self._watched_by)

    def publish(self, step: int, round: int, message: Publication) -> int:
        """Returns the bytes sent."""
        frames = self._dialect.frames(step, round, message, bool(self._by_file))
        for frame in frames:
            self.publisher.send(frame)
        return sum(map(len, frames))

    def tell(self, message: free.Told, step: int) -> None:
        self.publisher.send(free.encode(message, self.codec.run, step))

    def messages(
        self, now: int | None = None, is_held_up: bool = False
    ) -> Iterator[tuple[int, int, Publication]]:
        """The sound messages that have come, with their steps and rounds. Clocks are compared with `now`."""
        for frame in self.peers.frames():
            try:
                if frame[:1] == free.BEACON_TOPIC:
                    beacon = free.decode(frame).message
                    assert isinstance(beacon, free.Beacon)
                    if self._dialect.greet(beacon) and now is not None:
                        self.peers.compare_clocks(beacon, now, self.plan.scenario.period, is_held_up)
                else:
                    yield from self._dialect.read(frame)
            except BadMessage as error:
                self.peers.rejected[error.reason] += 1

    def await_a_source(self, seconds: float) -> None:
        """A node that began before it could hear anyone would set the whole network acquiring."""
        poller = self.sockets.poller(self.publisher, self.peers.socket)
        end = time.monotonic() + seconds
        while self._sources and len(self.peers.unheard()) == len(self._sources) and time.monotonic() < end:
            self.sockets.poll(poller, TICK_MS)
            self.read_subscriptions()
            list(self.messages())

    def read_subscriptions(self) -> None:
        with contextlib.suppress(zmq.Again):
            for _ in range(_SUBSCRIPTIONS_AT_ONCE):
                frame = self.publisher.recv(zmq.DONTWAIT)
                is_new = frame[:1] == b"\1"
                topic = frame[1:]
                if topic[:1] in (b"", *FILE_TOPICS) and (not is_new or len(self._by_file) < _MOST_TOPICS):
                    (self._by_file.add if is_new else self._by_file.discard)(topic)
                if topic in (b"", free.STATUS_TOPIC):
                    (self._watched_by.add if is_new else self._watched_by.discard)(topic)
                elif is_new and topic in (free.PLAN_TOPIC, free.BEACON_TOPIC):
                    self._asked.add(topic)
                elif is_new and topic[:1] == free.DESCRIPTION_TOPIC and len(topic) == 1 + KEY_BYTES:
                    self._describe(int.from_bytes(topic[1:], "little"))

    def tend(self, now: int, step: int) -> None:
        """Send the beacon, and answer new subscribers. Call this at least every half second."""
        moment = time.monotonic()
        if self._asked and moment >= self._answer_at:
            if free.PLAN_TOPIC in self._asked:
                document = self.plan.document(named=self.expects_names)
                self.tell(free.Setup(self.name, document, self._simulated), step)
            self._asked = set()
            self._answer_at = moment + _ANSWER_EVERY
            self._beacon_at = moment
        if moment >= self._beacon_at:
            self._beacon_at = moment + control.HEARTBEAT_SECONDS
            for message in self._dialect.greeting(now):
                self.tell(message, step)
            self.tell(free.Troubles(self.name, self.peers.alerts.in_force), step)
        self.peers.tend()
        self._dialect.tend()

    def _describe(self, key: int) -> None:
        directory = self.plan.table.directory
        if key in directory:
            self.tell(free.Described(self.name, key, directory.description(key)), 0)
