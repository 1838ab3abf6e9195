"""Subscribing to free-running nodes: keeping the connections alive, and judging each node by its beacons."""

import contextlib
import logging
import time
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass

import zmq

from primex import limits
from primex.alerts import CLOCK, CONFIGURATION, Alerts
from primex.bus import free
from primex.bus.addresses import Address
from primex.bus.countdown import Countdown
from primex.bus.frames import BadMessage
from primex.bus.keys import node_holder
from primex.bus.sockets import Connection, Sockets
from primex.errors import InputError, quoted
from primex.estimation.reading import NANOSECONDS
from primex.networks.topology import Topology

log = logging.getLogger(__name__)

SILENT_SECONDS = 3.0
"""A neighbour counts as gone after this long, in which it has missed several beacons."""
_REDIAL_SECONDS = 8.0
_CLOCK_SECONDS = 1.5
"""A clock must stay off for this long, since one delayed beacon looks the same."""
_RIGHT_AGAIN = 0.75
"""In steps. A clock that is about a step off would otherwise be warned of again and again."""
_AT_ONCE = 200
_MOST_WARNINGS = 256


def addresses_of(topology: Topology, names: Iterable[str]) -> dict[str, Address]:
    for name in (names := list(names)):
        if "address" not in topology.nodes[name]:
            topology.options(name).fail(
                "address", 'a free-running node is found by this key. Add address = "HOST:PORT".'
            )
    owners: dict[Address, str] = {}
    for name in names:
        place = f"{topology.source}: nodes.{name}.address"
        address = Address.parse(topology.nodes[name]["address"], place)
        if address.is_wildcard or not address.port:
            raise InputError(f"{place}: others cannot connect to {address}. Give its host and its port.")
        if owners.setdefault(address, name) != name:
            raise InputError(f"{place}: {quoted(owners[address])} has it too. Give each node its own.")
    return {name: address for address, name in owners.items()}


@dataclass
class _Peer:
    connection: Connection
    silence: Countdown
    is_heard: bool | None = None
    """None until it has been heard or missed."""
    clock_is_off: Countdown | None = None


class Peers:
    def __init__(self, sockets: Sockets, topics: Iterable[bytes], **options: int) -> None:
        self._sockets = sockets
        self.socket = sockets.open(
            zmq.SUB, **{"maxmsgsize": 2 * limits.MESSAGE_BYTES, "rcvhwm": 100} | options
        )
        self._topics: set[bytes] = set()
        self._requests: set[bytes] = set()
        self.listen_to(topics)
        self._peers: dict[str, _Peer] = {}
        self.rejected: Counter[str] = Counter()
        self.on_change: Callable[[str, bool], None] = lambda name, is_heard: None
        """Called when a node has fallen silent, and when it is heard after that."""
        self.alerts = Alerts()
        self._strangers: set[str] = set()
        self._tend_at = 0.0

    def listen_to(self, topics: Iterable[bytes]) -> None:
        """These and the beacons, and no others."""
        wanted = {*topics, free.BEACON_TOPIC}
        for topic in sorted(wanted ^ self._topics):
            (self.socket.subscribe if topic in wanted else self.socket.unsubscribe)(topic)
        self._topics = wanted

    def ask(self, topic: bytes) -> None:
        """A node answers each new subscription to such a topic. That works over a one-way link too."""
        self.stop_asking(topic)
        self._requests.add(topic)
        self.socket.subscribe(topic)

    def stop_asking(self, topic: bytes) -> None:
        if topic in self._requests:
            self._requests.remove(topic)
            self.socket.unsubscribe(topic)

    def follow(self, addresses: Mapping[str, Address]) -> None:
        for name, address in addresses.items():
            connection = self._sockets.connect(self.socket, address, node_holder(name))
            self._peers[name] = _Peer(connection, Countdown(SILENT_SECONDS))

    def heard(self) -> dict[str, bool]:
        return {name: bool(peer.is_heard) for name, peer in self._peers.items()}

    def unheard(self) -> list[str]:
        return [name for name, peer in self._peers.items() if not peer.is_heard]

    def frames(self) -> Iterator[bytes]:
        """Those that have arrived, but so few that a flood cannot keep the caller from its other work."""
        with contextlib.suppress(zmq.Again):
            for _ in range(_AT_ONCE):
                yield self.socket.recv(zmq.DONTWAIT)

    def greet(self, beacon: free.Beacon, mismatch: free.Mismatch | None) -> bool:
        """Take note of a beacon, and say whether it is from a known node whose messages can be used."""
        name = beacon.name
        if not (peer := self._peers.get(name)):
            self._warn_of_stranger(name[: limits.NAME_LENGTH])
            raise BadMessage("unknown sender")
        peer.silence = Countdown(SILENT_SECONDS)
        was_heard = peer.is_heard
        peer.is_heard = True
        if was_heard is False:
            self.on_change(name, True)
        if mismatch:
            self.alerts.begin(
                CONFIGURATION,
                name,
                f"Node {quoted(name)} has another configuration: it differs in its {mismatch.parts}, so its "
                f"messages are not used. {mismatch.remedy}",
            )
            return False
        self.alerts.end(CONFIGURATION, name, f"Node {quoted(name)} has the same configuration now.")
        return True

    def compare_clocks(self, beacon: free.Beacon, now: int, period: float, is_held_up: bool = False) -> None:
        """A backlog makes a clock look late too, so only a difference that lasts is told.

        While this process `is_held_up`, the backlog may last.
        """
        peer = self._peers[beacon.name]
        ahead = (beacon.time - now) / NANOSECONDS
        subject = f"node {beacon.name}"
        if abs(ahead) <= _RIGHT_AGAIN * period:
            self.alerts.end(
                CLOCK, subject, f"The clock of node {quoted(beacon.name)} agrees with this one again."
            )
        if abs(ahead) <= period or (is_held_up and ahead < 0):
            peer.clock_is_off = None
        elif not peer.clock_is_off:
            peer.clock_is_off = Countdown(_CLOCK_SECONDS)
        elif peer.clock_is_off.expired():
            how = "ahead of this one" if ahead > 0 else "behind this one (or its link is that slow)"
            self.alerts.begin(
                CLOCK,
                subject,
                f"Node {quoted(beacon.name)} has a clock {abs(ahead):,.2f} s {how}, which is more than a "
                "step. Synchronise the clocks, with NTP for instance.",
            )

    def tend(self) -> None:
        """Call this at least every half second."""
        if (now := time.monotonic()) < self._tend_at:
            return
        self._tend_at = now + 0.2
        for name, peer in self._peers.items():
            if peer.clock_is_off:
                peer.clock_is_off.expired()
            if peer.silence.expired():
                # A new connection heals faster than TCP's retries, and undoes a cut for an oversized frame.
                old = peer.connection
                self._sockets.disconnect(old)
                peer.connection = self._sockets.connect(self.socket, old.address, old.holder)
                peer.silence = Countdown(_REDIAL_SECONDS)
                was_heard = peer.is_heard
                peer.is_heard = False
                if was_heard is not False:
                    self.alerts.end(CLOCK, f"node {name}")
                    self.alerts.end(CONFIGURATION, name)
                    self.on_change(name, False)

    def _warn_of_stranger(self, name: str) -> None:
        if name not in self._strangers and len(self._strangers) < _MOST_WARNINGS:
            self._strangers.add(name)
            log.warning(
                "Node %s answers at another node's address. Check each `address` and --name.", quoted(name)
            )
