"""Graph files as other tools write them."""

import csv
import json

import networkx as nx
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

import primex
from primex.inputs.setup_files import load_scenario
from tests.support.commands import ROOT, invoke
from tests.support.folders import write
from tests.support.networks import paper

CASES = ROOT / "tests" / "cases" / "networks"
YARD = "gate-hub gate-shed hub-mast hub-roof roof-shed"


def links_of(topology):
    joined = (">".join(link) if topology.directed else "-".join(sorted(link)) for link in topology.links)
    return " ".join(sorted(joined))


@pytest.mark.parametrize(
    ("name", "links", "said"),
    [
        ("matlab_edges.csv", YARD, "not used: 'Weight'"),
        ("r_edges.csv", YARD, "line 1 is taken for a header"),
        ("pandas_edges.csv", YARD, "not used: number 1, 'weight'"),
        ("gephi.gexf", YARD, "not used: 'weight'"),
        ("igraph_names.graphml", YARD, "'gate' for n0"),
        ("graphviz.dot", YARD, "not used: 'weight'"),
        ("quoted_commas.csv", "gate-hub hub-mast", "not used: 'Type', 'Label'"),
        ("repeated.gml", "gate-relay-1 mast-relay-2 relay-1-relay-2", "'relay' to 'relay-2'"),
        ("repeated.gml", "gate-relay-1 mast-relay-2 relay-1-relay-2", "parallel links count as one"),
        ("yed.graphml", "gate-hub", "positions are those of the drawing"),
    ],
)
def test_each_case_gives_its_network_and_says_what_it_left(name, links, said, caplog):
    topology = primex.load_topology(CASES / name)
    assert links_of(topology) == links
    assert set(topology.names) == {end for link in topology.links for end in link}
    assert said in caplog.text


def test_defaults_and_drawn_positions_are_read():
    assert primex.load_topology(CASES / "defaults.graphml").nodes == {
        "gate": {"sensor": {"kind": "position", "sigma": 10, "detection_probability": 0.2}},
        "hub": {},
    }
    assert primex.load_topology(CASES / "yed.graphml").position("hub") == (140, 60)


@pytest.mark.parametrize(
    ("text", "links", "said"),
    [
        ("weight,id,Target,Source\n1,7,a,b\n2,8,b,c\n", "a-b b-c", "'weight', 'id'"),
        ('"","from","to"\n"1",4,5\n"2",5,6\n', "4-5 5-6", "number 1"),
        ('"V1" "V2"\n"1" "a" "b"\n"2" "b" "c"\n', "a-b b-c", "number 1"),
        (",0,1\n0,0,1\n1,1,2\n2,2,3\n", "0-1 1-2 2-3", "header"),
        ("Station A;Station B;km\na;b;1,5\nb;c;2\n", "a-b b-c", "'km'"),
        ("left,right\na,b\nb,c\n", "a-b b-c left-right", "If it is a header"),
        ("Links from the survey to date\nsource target\na b\n", "a-b", "title: line 1"),
        ("# Id\tFromNodeId\tToNodeId\n0\t5\t6\n1\t6\t7\n", "5-6 6-7", "'Id'"),
        ('source,target,note\na,b,"two\nlines, here"\nb,c,"x;y"\n', "a-b b-c", "'note'"),
        ("a b\nb a\nb b\n", "a-b", "self-links are left out: 'b'"),
        ("a b\n#1 b\nb c\n", "a-b b-c", "comments: line 2"),
        ("a,b,{'weight': 2, 'cost': 1}\nb,c,{}\n", "a-b b-c", "'cost', 'weight'"),
        ("V1,V2,V3\n0,1,0\n1,0,1\n0,1,1\n", "V1-V2 V2-V3", "self-links"),
        (",source,target\nsource,0,1\ntarget,1,0\n", "source-target", None),
        ("id,Sender end,Far end\n1,a,b\n2,b,c\n", "a-b b-c", "'id'"),
        ("0 1.5 0\n1.5 0 2\n0 2 0\n", "0-1 1-2", "'weight'"),
        ("v1 v2\nv3 v4\n", "v1-v2 v3-v4", "If it is a header"),
        (",a,b,\n,b,c,\n", "a-b b-c", None),
        ("v1 v2\nv2 v3\n", "v1-v2 v2-v3", None),
        ("node1,node2\nnode2,node3\n", "node1-node2 node2-node3", None),
        ("a source\nsource target\n", "a-source source-target", None),
        ("source,target\na,target\nsource,target\nb,a\n", "a-b a-target", None),
    ],
)
def test_tables_with_and_without_headers(text, links, said, caplog):
    assert links_of(primex.load_topology(write("g.csv", text))) == links
    assert said in caplog.text if said else not caplog.text


NAME = st.text("ab ,;|'é", min_size=1, max_size=4).filter(
    lambda name: name.strip(" ,;|") and name == name.strip()
)


@settings(suppress_health_check=[HealthCheck.filter_too_much])
@given(
    st.lists(st.lists(NAME, min_size=3, max_size=3, unique=True), min_size=1, max_size=5),
    st.permutations(["source", "target", "label"]),
    st.sampled_from(",;\t| "),
)
def test_an_edge_list_from_the_csv_module_reads_back(rows, titles, delimiter):
    with open("g.csv", "w", encoding="utf-8", newline="") as file:  # noqa: PTH123
        csv.writer(file, delimiter=delimiter, quoting=csv.QUOTE_ALL).writerows([titles, *rows])
    expected = {frozenset(row[titles.index(end)] for end in ("source", "target")) for row in rows}
    assert set(map(frozenset, primex.load_topology("g.csv").links)) == expected


def test_dot_has_chains_subgraphs_defaults_and_directions():
    text = """/* a plan */ digraph "the yard" { rankdir=LR
        subgraph cluster_0 { node [sensor=range, sigma=0.5]; a [pos="1,2!"]; "b \\"2\\"" [sigma=2] }
        a:n -> {c d} -> e [label=<<b>x</b>>]  // two ways round
        e -> f [dir=both]; edge [dir=back]; a -> f }"""
    topology = primex.load_topology(write("plan.txt", text))
    assert links_of(topology) == "a>c a>d c>e d>e e>f f>a f>e"
    assert topology.nodes["a"] == {"position": [1, 2], "sensor": {"kind": "range", "sigma": 0.5}}
    assert topology.sensors == ("a", 'b "2"')


@pytest.mark.parametrize(
    ("source", "target", "links"),
    [
        ("none", "none", "a-b"),
        ("none", "standard", "a>b"),
        ("delta", "none", "b>a"),
        ("delta", "delta", "a-b"),
    ],
)
def test_yeds_arrowheads_give_the_direction_and_its_groups_are_no_nodes(source, target, links):
    shape = '<data key="g"><y:S><y:Geometry x="1" y="2"/><y:NodeLabel>{}</y:NodeLabel></y:S></data>'
    text = f"""<graphml xmlns:y="y"><key id="g" for="node" yfiles.type="nodegraphics"/>
        <graph edgedefault="directed"><node id="n0">{shape.format("a")}</node>
        <node id="n1" yfiles.foldertype="group">
        <graph><node id="n1::n0">{shape.format("b")}</node></graph></node>
        <edge source="n0" target="n1::n0"><data key="e"><y:PolyLineEdge>
        <y:Arrows source="{source}" target="{target}"/></y:PolyLineEdge></data></edge></graph></graphml>"""
    topology = primex.load_topology(write("g.graphml", text))
    assert (topology.names, links_of(topology)) == (("a", "b"), links)


def test_logs_faults_and_options_that_use_igraphs_ids_give_the_same_run():
    def run(gate, mast, hub):
        log = write("log.csv", f"time,sensor,range\n0,{gate},90\n1,{mast},70\n2,{gate},95\n")
        places = write("at.csv", f"sensor,x,y\n{gate},-90,5\n{mast},40,60\n")
        topology = primex.load_topology(CASES / "igraph_names.graphml", [f"{gate},{mast}=range:1"], places)
        scenario = paper(faults=[{"link": [gate, hub]}, {"node": mast, "from": 2}])
        study = primex.study(topology, scenario, methods=["ci-uniform"], rounds=[1], runs=2, steps=3)
        return primex.simulate(topology, scenario, measurements=log).means.tobytes(), study[0]["rmse"]

    assert run("n0", "n3", "n1") == run("gate", "mast", "hub")


@pytest.mark.parametrize(
    ("names", "by_name"),
    [({"a": "gate", "b": "hub"}, True), ({"n0": "n1", "n1": "n0"}, False), ({"n0": "x", "n1": "x"}, False)],
)
def test_other_graphml_keeps_its_ids(names, by_name):
    graph = nx.Graph([tuple(names)])
    nx.set_node_attributes(graph, names, "name")
    nx.write_graphml(graph, "g.graphml")
    first = next(iter(names))
    topology = primex.load_topology("g.graphml", [names[first] if by_name else first])
    assert (topology.names, topology.sensors) == (tuple(names), (first,))


MANY = 200_000
DEEP = {"nodes": [{"id": "a", "sensor": json.loads('{"a":' * 200 + "1" + "}" * 200)}], "links": []}
DEGENERATE = {
    "blank.csv": "\n" * MANY,
    "spaces.txt": "a" + " " * MANY,
    "commas.csv": "a" + "," * MANY,
    "titles.txt": "a\n" * (MANY // 10),
    "braces.txt": "a" + " {" * (MANY // 2),
    "dotted.toml": "a." * 50_000 + "a = 1",
    "header.toml": "[" + '"a" . ' * 50_000 + "a]",
    "arrays.toml": "a = " + "[" * MANY,
    "tables.toml": "a = " + ("{" + "a." * 30 + "a = ") * 100 + "1" + "}" * 100,
    "deep.json": json.dumps(DEEP),
    "deep.gml": "graph [" + "a [" * 50_000,
    "deep.graphml": "<graphml>" + "<graph>" * 20_000 + "</graph>" * 20_000 + "</graphml>",
    "deep.dot": "graph" + "{" * 20_000,
    "quotes.dot": "graph {" + '\\"' * MANY,
}


@pytest.mark.parametrize("name", DEGENERATE)
def test_a_degenerate_file_is_refused_in_one_short_message(name):
    message = invoke("topology", "show", write(name, DEGENERATE[name]), status=2).stderr
    assert name in message
    assert len(message) < 400


def test_dots_in_text_are_no_keys():
    dots = "." * 100
    assert primex.load_topology(write("t.toml", f"# {dots}\n[nodes]\n'{dots[:60]}' = {{}}")).names == (
        dots[:60],
    )
    with pytest.raises(primex.InputError, match=r"more than 32 parts \(at line 4\)"):
        load_scenario(write("s.toml", f'a = """\n{dots}\n"""\n' + "a." * 40 + "a = 1"))
