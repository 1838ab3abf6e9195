"""What a graph file lists, and how that becomes a network."""

import math
import re
from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import networkx as nx

from primex import limits
from primex.errors import listed, quoted
from primex.inputs.text.names import Names
from primex.networks.topology import Topology

_NOISE_KEYS = ("sigma", "variance", "covariance")
_SENSOR_KEYS = ("bias", "scale", "heading", "reach", "detection_probability", "reliability")
_NO = ("", "0", "0.0", "false", "no", "none", "na")


@dataclass
class Listing:
    """Nodes and links go by the file's own ids."""

    nodes: dict[str, dict[str, Any]] = field(default_factory=dict)
    links: list[tuple[str, str, bool]] = field(default_factory=list)
    """Each link's ends, and whether it runs one way only."""
    link_attributes: set[str] = field(default_factory=set)
    named_by: str | None = None
    """The attribute that takes the place of the ids."""
    aliases: dict[str, str] = field(default_factory=dict)
    """A second name to which a node answers, and the node's id."""
    notes: list[str] = field(default_factory=list)
    """All that the user should be told of what was left out or changed."""

    def add_node(self, id: str, attributes: Mapping[str, Any]) -> None:
        if id in self.nodes:
            self.notes.append(f"nodes that share the id {quoted(id)} are taken as one.")
        given = {str(key).lower(): value for key, value in attributes.items() if not _is_missing(value)}
        self.nodes.setdefault(id, {}).update(given)

    def add_link(self, a: str, b: str, one_way: bool, attributes: Iterable[str] = ()) -> None:
        self.links.append((a, b, one_way))
        self.link_attributes.update(attributes)

    def second_names(self, attribute: str) -> dict[str, str]:
        """Each node's id by this attribute, or nothing if a value is missing or could mean another node."""
        found = {str(data[attribute]): id for id, data in self.nodes.items() if attribute in data}
        ids = Names(self.nodes)
        clear = len(found) == len(self.nodes) and all(
            ids.find(name) in (None, id) for name, id in found.items()
        )
        return found if clear else {}

    def answer_to_labels(self) -> None:
        """Logs and keys may rely on the ids, so those stay the names."""
        for attribute in ("name", "label"):
            if found := self.second_names(attribute):
                self.aliases = found
                for data in self.nodes.values():
                    del data[attribute]
                return

    def place_as_drawn(self, drawn: Mapping[str, object], caveat: str = "") -> None:
        """A file that gives coordinates of its own is not mixed with those of its picture."""
        if drawn and not any(data.keys() & {"position", "pos", "x"} for data in self.nodes.values()):
            for id, place in drawn.items():
                self.nodes[id]["position"] = place
            self.notes.append(
                f"positions are those of the drawing{caveat}, taken as metres. --positions replaces them."
            )

    def note(self, what: str, items: Iterable[str], remedy: str = "") -> None:
        if items := list(dict.fromkeys(items)):
            self.notes.append(f"{what}: {listed(items, 6)}. {remedy}".strip())

    def topology(self, source: str) -> Topology:
        strays = {end: None for link in self.links for end in link[:2] if end not in self.nodes}
        self.note("links name nodes that are not declared, which were added", map(quoted, strays))
        self.nodes |= {id: {} for id in strays}
        names = self._names()
        directed, links = self._links(names)
        given = {key for data in self.nodes.values() for key in data}
        nodes = {}
        used = {self.named_by}
        for id, data in self.nodes.items():
            rest = dict(data)
            nodes[names[id]] = _take_node(rest)
            used |= data.keys() - rest.keys()
        self.note("node attributes that are not used", map(quoted, sorted(given - used)))
        self.note("link attributes that are not used", map(quoted, sorted(self.link_attributes)))
        topology = Topology.from_document({"directed": directed, "links": links, "nodes": nodes}, source)
        return replace(topology, aliases={alias: names[id] for alias, id in self.aliases.items()})

    def _names(self) -> dict[str, str]:
        if self.named_by is None:
            return {id: id for id in self.nodes}
        labels = {id: str(data.get(self.named_by, id)) for id, data in self.nodes.items()}
        names = {id: _legal(label) or id for id, label in labels.items()}
        taken = Counter(names.values())
        # No node keeps a shared label, or a log's rows for one of them could go to another.
        for id in [id for id, name in names.items() if taken[name] > 1]:
            tail = f"-{id}"
            while (name := names[id][: max(0, limits.NAME_LENGTH - len(tail))] + tail) in taken:
                tail += "+"
            names[id] = name
            taken[name] = 1
        self.note(
            "labels that are repeated or cannot be names were changed",
            (f"{quoted(labels[id])} to {quoted(name)}" for id, name in names.items() if name != labels[id]),
        )
        return names

    def _links(self, names: dict[str, str]) -> tuple[bool, list[tuple[str, str]]]:
        directed = any(one_way for a, b, one_way in self.links if a != b)
        graph = nx.DiGraph() if directed else nx.Graph()
        graph.add_nodes_from(names.values())
        loops = []
        repeats = []
        for source, target, one_way in self.links:
            a = names[source]
            b = names[target]
            if a == b:
                loops.append(quoted(a))
                continue
            if graph.has_edge(a, b):
                repeats.append(f"{quoted(a)} to {quoted(b)}")
            graph.add_edge(a, b)
            if not one_way:
                graph.add_edge(b, a)
        self.note("self-links are left out", loops)
        self.note("parallel links count as one", repeats)
        return directed, list(graph.edges)


def _is_missing(value: object) -> bool:
    return value is None or value == "" or (isinstance(value, float) and math.isnan(value))


def _legal(label: str) -> str:
    return "".join(c if c.isprintable() else " " for c in label).strip()[: limits.NAME_LENGTH].strip()


def _take_node(data: dict[str, Any]) -> dict[str, Any]:
    """A node's table in a topology file. The attributes that it uses are removed from `data`."""
    node = {"prior": data.pop("prior")} if "prior" in data else {}
    position = data.pop("position", None) or data.pop("pos", None)
    if position := _numeric(position) or [_numeric(data.pop(axis)) for axis in "xyz" if axis in data]:
        node["position"] = position
    sensor = data.pop("sensor", "")
    if isinstance(sensor, dict):
        node["sensor"] = sensor
    elif str(sensor).lower() not in _NO:
        named = isinstance(sensor, str) and sensor.lower() not in ("true", "yes", "1")
        keys = [key for key in _NOISE_KEYS if key in data][:1] + [key for key in _SENSOR_KEYS if key in data]
        node["sensor"] = {"kind": sensor if named else "position"} | {k: _numeric(data.pop(k)) for k in keys}
    return node


def _numeric(value: Any) -> Any:
    """Some formats hold a number as text, and a list of them as "1,2" or "[1, 2]"."""
    if not isinstance(value, str):
        return value
    try:
        numbers = [float(part) for part in re.split(r"[\s,]+", value.strip("[]()! "))]
    except ValueError:
        return value
    return numbers if len(numbers) > 1 else numbers[0]
