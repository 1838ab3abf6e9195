"""A network: its nodes in order, their sensors, and who transmits to whom."""

import itertools
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

from primex import limits
from primex.errors import quoted, unknown
from primex.estimation.sensor import LocalAxes, Place
from primex.estimation.sensor_model import SensorModel
from primex.estimation.sensor_models import TimeDifference
from primex.networks.geodesy import Frame
from primex.networks.route import PLACE_KEYS, geodetic_of, place_of, read_place, read_waypoints
from primex.options import Options

DEFAULT_SENSOR: Mapping[str, Any] = {"kind": "position", "sigma": 10.0}


@dataclass(frozen=True)
class Topology:
    nodes: Mapping[str, Mapping[str, Any]]
    """Each node's table: its place, `waypoints`, `sensor`, `prior` and `address`, all optional."""
    links: tuple[tuple[str, str], ...]
    directed: bool = False
    source: str = field(default="topology", compare=False)
    aliases: Mapping[str, str] = field(default_factory=dict, compare=False)
    """Maps a node's second name in a graph file, which is its id or its label, to the name in use."""
    frame: Frame | None = field(default=None, compare=False)
    """What places in degrees are converted by. Outside a run, the first of them is the origin."""

    @classmethod
    def from_document(cls, document: object, source: str = "topology") -> "Topology":
        """Check the contents of a topology file. Sensors and priors are checked against a scenario later."""
        top = Options(document, source)
        directed = top.flag("directed", False)
        pairs = top.sequence("links")
        table = top.table("nodes")
        top.finish()
        if not 0 < len(table.values) <= limits.NODES or len(pairs) > limits.LINKS:
            top.fail(
                "nodes", f"a network has 1 to {limits.NODES:,} nodes and at most {limits.LINKS:,} links."
            )
        nodes = {
            _node_name(table, name): _node(table.nested(str(name), v)) for name, v in table.values.items()
        }
        links: dict[tuple[str, str], None] = {}
        for number, pair in enumerate(pairs, 1):
            a, b = read_link(top, f"links (number {number})", pair, nodes)
            if directed or (b, a) not in links:
                links[a, b] = None
        return cls(nodes, tuple(links), directed, source)

    def document(self) -> dict[str, Any]:
        return {
            "directed": self.directed,
            "links": [list(link) for link in self.links],
            "nodes": dict(self.nodes),
        }

    @cached_property
    def names(self) -> tuple[str, ...]:
        return tuple(self.nodes)

    @cached_property
    def index(self) -> dict[str, int]:
        return {name: number for number, name in enumerate(self.nodes)}

    @cached_property
    def sensors(self) -> tuple[str, ...]:
        return tuple(name for name, node in self.nodes.items() if "sensor" in node)

    @cached_property
    def sources(self) -> dict[str, tuple[str, ...]]:
        """The nodes that each node hears, in node order."""
        return self._grouped((b, a) for a, b in self.arcs())

    @cached_property
    def listeners(self) -> dict[str, tuple[str, ...]]:
        """The nodes that hear each node, in node order."""
        return self._grouped(self.arcs()) if self.directed else self.sources

    @property
    def senses_height(self) -> bool:
        """Whether the sensors' own keys speak of a third dimension."""
        return any(
            len(self.position(name) or ()) == 3
            or "elevation" in str(sensor.get("kind"))
            or (
                sensor.get("kind") == "position"
                and any(len(v) == 3 for v in sensor.values() if type(v) is list)
            )
            for name in self.sensors
            for sensor in [self.nodes[name]["sensor"]]
        )

    def arcs(self) -> Iterable[tuple[str, str]]:
        """Every (transmitter, receiver) pair."""
        yield from self.links
        if not self.directed:
            yield from ((b, a) for a, b in self.links)

    def one_way_link(self) -> tuple[str, str] | None:
        """The first link that has none back."""
        links = set(self.links) if self.directed else set()
        return next((link for link in self.links if links and link[::-1] not in links), None)

    def unreached(self) -> list[str]:
        """The nodes to which no path leads from any sensor."""
        reached = frontier = set(self.sensors)
        while frontier:
            frontier = {listener for name in frontier for listener in self.listeners[name]} - reached
            reached |= frontier
        return [name for name in self.nodes if name not in reached]

    def hops_from(self, name: str, most: float) -> dict[str, int]:
        """The nodes that this one's messages reach over at most so many links, and over how many."""
        hops = {name: 0}
        queue = [name]
        for sender in queue:
            for listener in self.listeners[sender] if hops[sender] < most else ():
                if listener not in hops:
                    hops[listener] = hops[sender] + 1
                    queue.append(listener)
        return hops

    def placed(self, frame: Frame) -> "Topology":
        """The network in a run's frame, which takes the first place in degrees if it has no origin."""
        if not self._in_degrees:
            return self
        placed = replace(self, frame=frame)
        placed.position(self._in_degrees[0])
        return placed

    def position(self, name: str) -> Place | None:
        """In metres. A node that has only waypoints starts at the first."""
        return self._positions[name]

    def place_keys(self, name: str) -> dict[str, Any]:
        """Those of the node's keys that say where it stands."""
        return {key: value for key, value in self.nodes[name].items() if key in PLACE_KEYS}

    def moves(self, name: str) -> bool:
        return "waypoints" in self.nodes[name]

    def local_axes(self, name: str) -> LocalAxes | None:
        at = geodetic_of(self.nodes[name])
        return self.frame.local_axes(at) if at and self.frame else None

    def in_degrees(self, name: str) -> bool:
        return "lat" in self._start(name)

    @cached_property
    def first_in_metres(self) -> str | None:
        tables = (
            (name, table) for name, node in self.nodes.items() for table in (node, *node.get("waypoints", ()))
        )
        return next((name for name, table in tables if "position" in table), None)

    @cached_property
    def _in_degrees(self) -> list[str]:
        return list(filter(self.in_degrees, self.nodes))

    @cached_property
    def _positions(self) -> dict[str, Place | None]:
        frame = self.frame or Frame(None, None)
        return {name: place_of(self._start(name), frame, self.about(name)) for name in self.nodes}

    def _start(self, name: str) -> Mapping[str, Any]:
        node = self.nodes[name]
        return node["waypoints"][0] if self.moves(name) and node.keys().isdisjoint(PLACE_KEYS) else node

    def about(self, name: str) -> str:
        return f"node {quoted(name)} of {self.source}"

    def options(self, name: str) -> Options:
        return Options(self.nodes[name], self.source, f"nodes.{name}")

    def seen_from(self, name: str, scope: int = 0) -> "Topology":
        """All that one node needs to know: its own links, those in its scope, and who owns a code's bits."""
        links = {(source, name): None for source in self.sources[name]}
        links |= {(name, listener): None for listener in self.listeners[name]}
        for inner in self.hops_from(name, scope - 1) if scope else ():
            links |= {(inner, listener): None for listener in self.listeners[inner]}
        near = {name, *itertools.chain(*links)}
        # A reading of a time difference may name any node that has a position as its reference.
        needed = {"sensor", "prior", *PLACE_KEYS * self._has_time_differences}
        nodes = {n: node for n, node in self.nodes.items() if n in near or not needed.isdisjoint(node)}
        return Topology(nodes, tuple(links), True, self.source)

    @cached_property
    def _has_time_differences(self) -> bool:
        kinds = {str(self.nodes[name]["sensor"].get("kind")) for name in self.sensors}
        return any(issubclass(SensorModel.registry.get(kind, object), TimeDifference) for kind in kinds)

    def _grouped(self, pairs: Iterable[tuple[str, str]]) -> dict[str, tuple[str, ...]]:
        groups: dict[str, list[str]] = {name: [] for name in self.nodes}
        for name, other in pairs:
            groups[name].append(other)
        return {name: tuple(sorted(group, key=self.index.__getitem__)) for name, group in groups.items()}


def read_link(
    options: Options, key: str, pair: object, nodes: Mapping[str, object] | None
) -> tuple[str, str]:
    """Two different node names, which must be among `nodes` if that is given."""
    if not isinstance(pair, list | tuple) or len(pair) != 2:
        options.fail(key, f'expected two node names such as ["a", "b"], got {quoted(pair)}.')
    a, b = map(str, pair)
    for name in (a, b):
        if nodes is not None and name not in nodes:
            options.fail(key, unknown("node", name, nodes))
    if a == b:
        options.fail(key, f"{quoted(a)} is linked to itself. Remove that link.")
    return a, b


def _node_name(table: Options, key: object) -> str:
    name = str(key)
    if not (0 < len(name) <= limits.NAME_LENGTH and name.isprintable() and name == name.strip()):
        table.fail(
            "",
            f"{quoted(name)} cannot be a node name. Use 1 to {limits.NAME_LENGTH} printable "
            "characters, with no space at either end.",
        )
    return name


def _node(options: Options) -> dict[str, Any]:
    node = read_place(options)
    if options.has("waypoints"):
        node["waypoints"] = read_waypoints(options)
    for key in ("sensor", "prior"):
        if options.has(key):
            node[key] = options.table(key).plain()
    if options.has("address"):
        node["address"] = options.get("address")
        if not isinstance(node["address"], str):
            options.fail("address", f'expected text such as "10.0.0.5:5751", got {quoted(node["address"])}.')
    options.finish()
    return node
