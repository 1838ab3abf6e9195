"""What a network's shape means for tracking."""

from typing import NamedTuple

import networkx as nx

from primex.networks.topology import Topology

_Weak = tuple[set[str], set[tuple[str, str]]]


class Shape(NamedTuple):
    degrees: list[int]
    """How many nodes each node hears."""
    rounds_to_cover: int
    """After this many rounds, every sensor's reading has reached every node that it ever can."""
    weak_nodes: list[str]
    """Losing one of these cuts some other node off from some other sensor."""
    weak_links: list[tuple[str, str]]
    """Losing one of these cuts some node off from some sensor."""


def as_graph(topology: Topology) -> nx.DiGraph:
    graph = nx.DiGraph()
    graph.add_nodes_from(topology.names)
    graph.add_edges_from(topology.arcs())
    return graph


def analyse(topology: Topology) -> Shape:
    """With no sensors yet, every node counts as one."""
    graph, sensors = as_graph(topology), topology.sensors or topology.names
    nodes, arcs = (_dominating if topology.directed else _cutting)(graph, sensors)
    return Shape(
        [len(topology.sources[name]) for name in topology.names],
        max(max(nx.single_source_shortest_path_length(graph, sensor).values()) for sensor in sensors),
        [name for name in topology.names if name in nodes],
        [link for link in topology.links if link in arcs],
    )


def layout(topology: Topology) -> dict[str, tuple[float, float]]:
    """Where to draw each node: at its position if all have distinct ones, else by the links."""
    places = {name: (at[0], at[1]) for name in topology.names if (at := topology.position(name))}
    if len(set(places.values())) == len(topology.names):
        return places
    graph = as_graph(topology).to_undirected()
    if len(graph) >= 500:  # From here networkx needs SciPy, and a long time.
        spread = nx.circular_layout(graph)
    else:
        start = nx.spectral_layout(graph) if nx.is_connected(graph) else None
        spread = nx.spring_layout(graph, pos=start, seed=0, iterations=200)
    return {name: (float(x), float(y)) for name, (x, y) in spread.items()}


def _cutting(graph: nx.DiGraph, sensors: tuple[str, ...]) -> _Weak:
    """With two-way links one pass serves: the cut nodes and bridges of the parts that have a sensor."""
    graph = graph.to_undirected()
    beside = {
        name: held
        for part in nx.connected_components(graph)
        for held in [part.intersection(sensors)]
        for name in part
    }
    nodes = {name for name in nx.articulation_points(graph) if beside[name] - {name}}
    return nodes, {arc for a, b in nx.bridges(graph) if beside[a] for arc in ((a, b), (b, a))}


def _dominating(graph: nx.DiGraph, sensors: tuple[str, ...]) -> _Weak:
    """Every path from a sensor to a node passes through that node's dominators."""
    nodes, arcs = set(), set()
    for sensor in sensors:
        above = {node: by for node, by in nx.immediate_dominators(graph, sensor).items() if node != sensor}
        nodes |= set(above.values()) - {sensor}
        for node, by in above.items():
            ways_in = [other for other in graph.predecessors(node) if other == sensor or other in above]
            if [other for other in ways_in if not _is_behind(other, node, above)] == [by]:
                arcs.add((by, node))
    return nodes, arcs


def _is_behind(node: str, gate: str, above: dict[str, str]) -> bool:
    while node != gate and node in above:
        node = above[node]
    return node == gate
