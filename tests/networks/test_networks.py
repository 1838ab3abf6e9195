import json
import tomllib
from pathlib import Path

import networkx as nx
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import primex
from primex.networks.analysis import analyse
from primex.networks.generators import KINDS, generate
from primex.networks.toml_text import as_toml
from tests.support.commands import invoke
from tests.support.folders import write
from tests.support.networks import POSITION, hops, networks, saved
from topologies import shipped, shipped_scenarios

GRAPH = nx.Graph([("0", "1"), ("1", "2"), ("2", "3"), ("3", "0"), ("3", "4")])
WRITERS = {
    "g.graphml": nx.write_graphml,
    "g.gml": nx.write_gml,
    "g.gexf": nx.write_gexf,
    "gml.txt": nx.write_gml,
    "graphml": nx.write_graphml,
    "g.json": lambda graph, name: write(name, json.dumps(nx.node_link_data(graph, edges="edges"))),
    "d3.json": lambda graph, name: write(name, json.dumps(nx.node_link_data(graph, edges="links"))),
    "g.edgelist": nx.write_edgelist,
    "edges.csv": lambda graph, name: write(
        name, "Source;Target\n" + "".join(f"{a};{b}\n" for a, b in graph.edges)
    ),
    "floats.txt": lambda graph, name: np.savetxt(name, np.array(graph.edges, dtype=float)),
    "bare.csv": lambda graph, name: np.savetxt(name, nx.to_numpy_array(graph), delimiter=","),
    "top.csv": lambda graph, name: np.savetxt(
        name, nx.to_numpy_array(graph), "%d", ",", header=",".join(graph), comments=""
    ),
    "named.csv": lambda graph, name: write(
        name,
        ",0,1,2,3,4\n"
        + "".join(f"{a}," + ",".join(str(int(graph.has_edge(a, b))) for b in "01234") + "\n" for a in graph),
    ),
}


@pytest.mark.parametrize("name", WRITERS)
def test_every_format_gives_the_same_network(name):
    WRITERS[name](GRAPH, name)
    positions = write("at.csv", "Sensor;x;y\n" + "".join(f"{k};{k},5;0\n" for k in range(5)))
    topology = primex.load_topology(name, ["0", "2,4=range:0.1"], positions)
    assert not topology.directed
    assert set(map(frozenset, topology.links)) == set(map(frozenset, GRAPH.edges))
    assert topology.nodes["0"] == {"sensor": POSITION, "position": [0.5, 0]}
    assert topology.nodes["4"] == {"sensor": {"kind": "range", "sigma": 0.1}, "position": [4.5, 0]}


@pytest.mark.parametrize("name", ["g.graphml", "g.gml", "g.gexf", "g.json", "bare.csv", "named.csv"])
def test_direction_is_kept(name):
    WRITERS[name](nx.DiGraph(list(GRAPH.edges)), name)
    topology = primex.load_topology(name)
    assert topology.directed
    assert len(topology.links) == 5
    assert topology.sources["0"] == ()


@pytest.mark.parametrize("name", ["g.graphml", "g.gml", "g.gexf", "g.json"])
def test_sensors_and_positions_come_from_attributes(name):
    graph = GRAPH.copy()
    graph.add_node("1", sensor="range", sigma=0.2, x=1.0, y=2.0, colour="red")
    WRITERS[name](graph, name)
    assert primex.load_topology(name).nodes["1"] == {
        "position": [1, 2],
        "sensor": {"kind": "range", "sigma": 0.2},
    }


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("g.graphml", "<graphml", "not valid GraphML"),
        ("g.graphml", '<!DOCTYPE x [<!ENTITY a "b">]><graphml/>', "entities are not read"),
        ("g.gml", "graph [", "not valid GML"),
        (
            "g.json",
            '{"nodes": [{"id": "a"}], "links": [{"source": "a", "target": "b"}]}',
            "b, which is not among",
        ),
        ("g.dot", "graph {\na -> b }", "not valid DOT: .line 2"),
        (
            "g.gexf",
            "<gexf><graph><nodes><node/></nodes></graph></gexf>",
            "not valid GEXF: an entry has no 'id'",
        ),
        ("g.net", "*Vertices 2\n1 a\n2 b\n*Edges\n1 2\n", "Pajek.*Export it as GraphML"),
        ("g.csv", "label,source,target\ncable, buried,a,b\n", "line 2: 4 cells under a header of 3"),
        ("g.csv", "source,target\n", "no links"),
        ("g.csv", "0,1,0,1\n1,0,1,0\n", "square"),
        ("g.txt", "a b\nc\nd e\n", "line 2: expected two node names"),
    ],
)
def test_a_damaged_network_file_is_named(name, text, message):
    with pytest.raises(primex.InputError, match=f"^{name}.*{message}"):
        primex.load_topology(write(name, text))


def test_names_that_look_alike_get_a_warning(caplog):
    primex.load_topology(write("g.txt", "hub a\nHUB b\nb c\n"))
    assert "'hub' and 'HUB' are taken as different nodes" in caplog.text


@given(networks(most=9))
def test_the_analysis_agrees_with_trying_every_failure(network):
    def reach(nodes, links):
        found = hops({"directed": network["directed"], "nodes": nodes, "links": links})
        return {(s, n): k for s in topology.sensors if s in nodes for n, k in found[s].items()}

    topology = primex.load_topology(network)
    names, links = topology.names, topology.links
    whole, shape = reach(names, links), analyse(topology)
    assert shape.rounds_to_cover == max(whole.values())
    assert shape.weak_links == [gone for gone in links if len(reach(names, set(links) - {gone})) < len(whole)]
    assert shape.weak_nodes == [
        gone
        for gone in names
        if len(reach(set(names) - {gone}, [link for link in links if gone not in link]))
        < sum(gone not in pair for pair in whole)
    ]
    assert topology.unreached() == [name for name in names if not any(name == n for _, n in whole)]


@pytest.mark.parametrize("seed", range(12))
def test_the_analysis_of_a_larger_one_way_network_agrees_with_each_sensors_dominators(seed, monkeypatch):
    monkeypatch.setattr("primex.networks.analysis._WORTH_SCIPY", 0)
    graph = nx.relabel_nodes(nx.gnm_random_graph(60, 70 + 8 * seed, seed, directed=True), str)
    sensors = list(graph)[: 1 + seed % 4 * 5]
    document = {"directed": True, "links": list(graph.edges), "nodes": {name: {} for name in graph}}
    shape = analyse(primex.load_topology(document, sensors))
    assert shape.rounds_to_cover == max(max(hops(document)[sensor].values()) for sensor in sensors)
    # With a node in the middle of each link, a weak link is a dominator too.
    split = nx.DiGraph([half for link in graph.edges for half in ((link[0], link), (link, link[1]))])
    split.add_nodes_from(graph)
    weak = set()
    for sensor in sensors:
        above = nx.immediate_dominators(split, sensor)
        for node in above.keys() & graph.nodes - {sensor}:
            while (node := above[node]) != sensor:
                weak.add(node)
    assert {*shape.weak_nodes, *shape.weak_links} == weak


@given(st.sampled_from(KINDS), st.integers(1, 45), st.integers(0, 99))
def test_generated_networks_are_connected_and_read_back(kind, nodes, seed):
    topology = generate(kind, nodes, sensors=1 + nodes // 5, seed=seed)
    assert (len(topology.names), len(topology.sensors)) == (nodes, 1 + nodes // 5)
    assert len(hops(topology.document())[topology.names[0]]) == nodes
    assert primex.load_topology(tomllib.loads(as_toml(topology.document()))) == topology


@pytest.mark.long
@pytest.mark.parametrize("name", shipped())
def test_shipped_networks_are_listed_and_track(name):
    assert name in invoke("topology", "list").stdout
    assert primex.simulate(name, scenario=name if name in shipped_scenarios() else None).summary["rmse"] < 20
    if name.endswith("40"):
        topology = primex.load_topology(name)
        assert (len(topology.names), len(topology.sensors), len(topology.links)) == (40, 9, 137)


def test_show_names_weak_points_and_unreached_nodes_as_plain_text():
    names = ["a", "[red]$x^$", "c", "far"]
    nodes = {name: {} for name in names} | {"a": {"sensor": POSITION}}
    shown = invoke(
        "topology",
        "show",
        saved("t.toml", {"links": [names[:2], names[1:3]], "nodes": nodes}),
        "--out",
        "t.png",
    )
    assert "[red]$x^$, a – [red]$x^$" in shown.stdout
    assert "No sensor can reach 'far'" in shown.stderr
    assert "No sensor can reach 'far'" in invoke("simulate", "--topology", "t.toml").stderr
    assert Path("t.png").stat().st_size > 5000


def test_init_writes_files_that_track_and_overwrites_nothing():
    invoke("init", "mine")
    logs = {"measurements": "mine/measurements.csv", "truth": "mine/truth.csv"}
    assert primex.simulate("mine/topology.toml", "mine/scenario.toml", **logs).summary["rmse"] < 1.5
    write("mine/topology.toml", "edited")
    assert "exists already" in invoke("init", "mine", status=2).stderr
    assert Path("mine/topology.toml").read_text() == "edited"
