"""Small networks and scenarios, as dictionaries."""

import itertools

import networkx as nx
from hypothesis import strategies as st

from primex.inputs.setup_files import load_scenario, load_topology
from primex.networks.scenario import PAPER
from primex.networks.toml_text import as_toml
from primex.plan import Plan
from primex.settings import Settings
from tests.support.folders import write

POSITION = {"kind": "position", "sigma": 10.0}


def lone(position=(0, 0), **sensor):
    return {"nodes": {"a": {"position": list(position), "sensor": sensor or POSITION}}}


def scenario(kind="constant-velocity", q=1.0, mean=(0, 0, 0, 0), variance=100.0, motion=(), **more):
    prior = {"mean": list(mean), "variance": variance}
    return {"motion": {"kind": kind, "q": q, **dict(motion)}, "prior": prior, **more}


def paper(**more):
    return {**PAPER, **more}


def plan_of(topology, scenario=None, **settings):
    return Plan.of(load_topology(topology), load_scenario(scenario), Settings(**settings))


def saved(name, document):
    return write(name, as_toml(document))


def hops(topology):
    """Shortest path lengths in a topology's dictionary, by networkx."""
    graph = nx.DiGraph() if topology["directed"] else nx.Graph()
    graph.add_nodes_from(topology["nodes"])
    graph.add_edges_from(topology["links"])
    return dict(nx.shortest_path_length(graph))


@st.composite
def networks(draw, most=6):
    """Any small network: directed or not, connected or not."""
    names = [f"n{k}" for k in range(draw(st.integers(2, most)))]
    links = draw(st.lists(st.sampled_from(list(itertools.permutations(names, 2))), min_size=1, max_size=12))
    sensors = draw(st.dictionaries(st.sampled_from(names), st.sampled_from([2.0, 10.0, 30.0]), min_size=1))
    nodes = {n: {"sensor": {"kind": "position", "sigma": sensors[n]}} if n in sensors else {} for n in names}
    return {"directed": draw(st.booleans()), "links": [list(link) for link in links], "nodes": nodes}
