"""What a network's shape means for tracking."""

from importlib.util import find_spec
from typing import NamedTuple

import networkx as nx
import numpy as np

from primex.networks.topology import Topology
from primex.networks.weak_points import weak_points

_WORTH_SCIPY = 250_000
"""Nodes times sensors."""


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
    sensors = topology.sensors or topology.names
    weak = weak_points(graph, sensors)
    return Shape(
        [len(topology.sources[name]) for name in topology.names],
        _rounds_to_cover(graph, sensors),
        [name for name in topology.names if name in weak],
        [(a, b) for a, b in topology.links if (a, b) in weak or (not topology.directed and (b, a) in weak)],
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
        start = nx.spectral_layout(graph) if len(graph) > 2 and nx.is_connected(graph) else None
        spread = nx.spring_layout(graph, pos=start, seed=0, iterations=200)
    return {name: (float(x), float(y)) for name, (x, y) in spread.items()}


def _rounds_to_cover(graph: nx.DiGraph, sensors: tuple[str, ...]) -> int:
    # SciPy is slow to import, and the container image has none.
    if len(graph) * len(sensors) < _WORTH_SCIPY or not find_spec("scipy"):
        return int(max(max(nx.single_source_shortest_path_length(graph, name).values()) for name in sensors))
    from scipy.sparse import csgraph

    forward = nx.to_scipy_sparse_array(graph, dtype=float, weight=None)
    forward.indices = forward.indices.astype(np.int32)
    forward.indptr = forward.indptr.astype(np.int32)
    backward = forward.T.tocsr()
    part = csgraph.connected_components(forward, connection="strong")[1]
    pending = np.isin(list(graph), sensors)
    most = 0
    for sensor in np.random.default_rng(0).permutation(np.flatnonzero(pending)):
        if pending[sensor]:
            order, before = csgraph.breadth_first_order(forward, sensor)
            rounds = 0
            node = int(order[-1])
            previous = memoryview(before)
            while (node := previous[node]) >= 0:
                rounds += 1
            most = max(most, rounds)
            if rounds < most:
                # A sensor that reaches the same nodes, and this one within the slack, cannot need more.
                hops = csgraph.dijkstra(backward, indices=sensor, limit=most - rounds)
                pending &= np.isinf(hops) | (part != part[sensor])
    return most
