"""What a network's shape means for tracking."""

from typing import NamedTuple

import networkx as nx

from primex.networks.topology import Topology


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
    graph = as_graph(topology)
    rounds, nodes, arcs = 0, set(), set()
    for sensor in topology.sensors or topology.names:
        hops = nx.single_source_shortest_path_length(graph, sensor)
        rounds = max(rounds, *hops.values())
        # Every path from the sensor to a node passes through that node's dominators.
        dominator = {
            node: by for node, by in nx.immediate_dominators(graph, sensor).items() if node != sensor
        }
        nodes |= set(dominator.values()) - {sensor}
        for node, by in dominator.items():
            ways_in = [other for other in graph.predecessors(node) if other in hops]
            if by in ways_in and all(other == by or _is_behind(other, node, dominator) for other in ways_in):
                arcs.add((by, node))
    return Shape(
        [len(topology.sources[name]) for name in topology.names],
        rounds,
        [name for name in topology.names if name in nodes],
        [(a, b) for a, b in topology.links if (a, b) in arcs or (not topology.directed and (b, a) in arcs)],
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


def _is_behind(node: str, gate: str, dominator: dict[str, str]) -> bool:
    while node != gate and node in dominator:
        node = dominator[node]
    return node == gate
