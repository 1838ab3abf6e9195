"""New networks: grid, ring, line, random and geometric."""

import math
from typing import Any

import networkx as nx
import numpy as np
from scipy.sparse.csgraph import minimum_spanning_tree
from scipy.spatial import KDTree

from primex import limits
from primex.estimation.stacks import Array
from primex.networks.topology import DEFAULT_SENSOR, Topology
from primex.options import Options

KINDS = ("grid", "ring", "line", "random", "geometric")

# By default, sensors and links are in the proportions of the paper's network.
_PAPER_NODES = 40
_PAPER_SENSORS = 9
_PAPER_LINKS = 137

_Links = list[tuple[int, int]]


def generate(
    kind: str,
    nodes: int,
    sensors: int | None = None,
    links: int | None = None,
    spacing: float = 700.0,
    seed: int = 0,
) -> Topology:
    """A connected network with position sensors. `links` applies to the random and geometric kinds."""
    given = Options(
        {
            "KIND": kind,
            "--nodes": nodes,
            "--sensors": sensors,
            "--links": links,
            "--spacing": spacing,
            "--seed": seed,
        },
        "",
    )
    given.choice("KIND", KINDS)
    given.integer("--nodes", minimum=1, maximum=limits.NODES)
    given.number("--spacing", positive=True, maximum=1e9)
    usual_sensors = max(1, round(nodes * _PAPER_SENSORS / _PAPER_NODES))
    sensors = given.integer("--sensors", usual_sensors, minimum=1, maximum=nodes)
    most = min(nodes * (nodes - 1) // 2, limits.LINKS)
    usual_links = min(most, round(nodes * _PAPER_LINKS / _PAPER_NODES))
    count = given.integer("--links", usual_links, minimum=nodes - 1, maximum=most)
    generator = np.random.default_rng(given.integer("--seed"))
    if kind in ("random", "geometric"):
        places = generator.uniform(0, math.sqrt(nodes), (nodes, 2))
        pairs = _random(nodes, count, generator) if kind == "random" else _nearest(places, count)
    elif links is not None:
        given.fail("--links", f"a {kind} has a fixed number of links. Leave it out.")
    else:
        places, pairs = _grid(nodes) if kind == "grid" else _chain(nodes, closed=kind == "ring")

    names = [f"n{k:0{len(str(nodes - 1))}}" for k in range(nodes)]
    tables: list[dict[str, Any]] = [
        {"position": place} for place in (np.round(places * spacing, 3) + 0.0).tolist()
    ]
    for k in _spread_out(places, sensors):
        tables[k]["sensor"] = dict(DEFAULT_SENSOR)
    if kind == "random":  # Its links ignore distance, so positions would only tangle the picture.
        tables = [{key: table[key] for key in table.keys() - {"position"}} for table in tables]
    document = {
        "links": [[names[a], names[b]] for a, b in sorted(pairs)],
        "nodes": dict(zip(names, tables, strict=True)),
    }
    return Topology.from_document(document, kind)


def _grid(nodes: int) -> tuple[Array, _Links]:
    """Each node is linked to the eight around it."""
    width = math.ceil(math.sqrt(nodes))
    places = np.array([(k % width, k // width) for k in range(nodes)], dtype=float)
    return places, list(KDTree(places).query_pairs(1.5))


def _chain(nodes: int, closed: bool) -> tuple[Array, _Links]:
    pairs = [(a, a + 1) for a in range(nodes - 1)]
    k = np.arange(nodes, dtype=float)
    if not closed or nodes < 3:
        return np.column_stack([k, 0 * k]), pairs
    angles = math.tau * k / nodes
    return np.column_stack([np.cos(angles), np.sin(angles)]) / (2 * math.sin(math.pi / nodes)), [
        *pairs,
        (0, nodes - 1),
    ]


def _random(nodes: int, count: int, generator: np.random.Generator) -> _Links:
    """A uniformly random tree, then uniformly random links."""
    tree = nx.random_labeled_tree(nodes, seed=int(generator.integers(2**31)))
    pairs = {(min(link), max(link)) for link in tree.edges}
    while len(pairs) < count:
        for a, b in generator.integers(nodes, size=(count, 2)).tolist():
            if a != b and len(pairs) < count:
                pairs.add((min(a, b), max(a, b)))
    return list(pairs)


def _nearest(places: Array, count: int) -> _Links:
    """The shortest tree that joins all, then the closest remaining pairs."""
    tree = KDTree(places)
    radius = 2.0
    while True:
        distances = tree.sparse_distance_matrix(tree, radius, output_type="coo_matrix")
        pairs = {
            (min(a, b), max(a, b))
            for a, b in np.transpose(minimum_spanning_tree(distances).nonzero()).tolist()
        }
        if len(pairs) == len(places) - 1 and distances.nnz - len(places) >= 2 * count:
            break
        radius *= 1.5
    for a, b in np.column_stack([distances.row, distances.col])[
        np.argsort(distances.data, kind="stable")
    ].tolist():
        if a < b and len(pairs) < count:
            pairs.add((a, b))
    return list(pairs)


def _spread_out(places: Array, count: int) -> list[int]:
    """Each next sensor goes to the node that is farthest from those so far."""
    chosen = []
    gaps = np.full(len(places), np.inf)
    for _ in range(count):
        chosen.append(int(gaps.argmax()))
        gaps = np.minimum(gaps, np.hypot(*(places - places[chosen[-1]]).T))
    return chosen
