"""GML and node-link JSON."""

import json
import re
from typing import Any

import networkx as nx

from primex.inputs.graphs.listing import Listing
from primex.inputs.text.nesting import check_nesting

_UP_TO_THE_GRAPH = re.compile(r'"[^"]*"?|#.*|(?P<opening>\bgraph\s*\[)')


def read_gml(text: str) -> Listing:
    # networkx refuses parallel links unless the file announces them, which few do.
    start = next((found.end() for found in _UP_TO_THE_GRAPH.finditer(text) if found["opening"]), 0)
    text = f"{text[:start]} multigraph 1 {text[start:]}"
    graph = nx.parse_gml(text.encode("ascii", "xmlcharrefreplace").decode(), label=None)
    listing = Listing(named_by="label")
    for id, data in graph.nodes(data=True):
        check_nesting(data)
        listing.add_node(str(id), data)
    for a, b, data in graph.edges(data=True):
        listing.add_link(str(a), str(b), graph.is_directed(), data)
    if not any("label" in data for data in listing.nodes.values()):
        listing.answer_to_labels()
    return listing


def read_node_link(text: str) -> Listing:
    data = json.loads(text)
    check_nesting(data)
    if not (isinstance(data, dict) and "nodes" in data and data.keys() & {"links", "edges"}):
        raise ValueError("it needs the lists nodes and links, or nodes and edges")
    listing = Listing()
    ids = dict[Any, str]()
    for number, node in enumerate(data["nodes"]):
        id = _hashable(node.pop("id", number))
        listing.add_node(ids.setdefault(id, str(id)), node)
    for link in data["links" if "links" in data else "edges"]:
        a, b = (_hashable(link.pop(end)) for end in ("source", "target"))
        if strays := [end for end in (a, b) if end not in ids]:
            raise ValueError(f"a link names {strays[0]}, which is not among the nodes")
        listing.add_link(ids[a], ids[b], bool(data.get("directed")), link.keys() - {"key"})
    listing.answer_to_labels()
    return listing


def _hashable(id: Any) -> Any:
    return tuple(map(_hashable, id)) if isinstance(id, list) else id
