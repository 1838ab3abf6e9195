"""Networks in other tools' formats, turned into the contents of a topology file."""

import io
import json
import logging
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

import networkx as nx

from primex.errors import InputError, quoted
from primex.inputs.cells import BadCell, Numbers
from primex.inputs.names import Names
from primex.inputs.table import is_comment, split

log = logging.getLogger(__name__)

_SENSOR_KEYS = ("sigma", "bias", "scale", "heading", "reach", "detection_probability", "reliability")
_EDGE_HEADERS = ({"source", "target"}, {"from", "to"}, {"src", "dst"}, {"node1", "node2"})
_NUMBER = re.compile(r"[-+]?[\d.,]+(e[-+]?\d+)?", re.IGNORECASE)
_BINARY = re.compile(r"[01]([.,]0*(e\+00)?)?")
_NO = ("", "0", "0.0", "false", "no", "none")


def read_graph(path: Path, text: str) -> dict[str, Any]:
    """The suffix picks the format. Any other is a table: an adjacency matrix or an edge list."""
    parsers: dict[str, tuple[str, Callable[[str], Any]]] = {
        ".graphml": ("GraphML", _graphml),
        ".xml": ("GraphML", _graphml),
        ".gml": ("GML", _gml),
        ".json": ("node-link JSON", _node_link),
    }
    if path.suffix.lower() not in parsers:
        return _document(_tabular(path, text))
    format, parse = parsers[path.suffix.lower()]
    try:
        return _document(parse(text))
    except Exception as error:  # networkx raises whatever the damaged file leads to.
        raise InputError(f"{path}: not valid {format}: {quoted(str(error))}. Export it again.") from None


def _graphml(text: str) -> Any:
    if "<!ENTITY" in text:
        raise ValueError("XML entities are not read")
    # The text is decoded already, so a declared encoding no longer holds.
    return nx.read_graphml(io.BytesIO(re.sub(r"^\s*<\?xml[^>]*\?>", "", text).strip().encode()))


def _gml(text: str) -> Any:
    graph = nx.parse_gml(text.encode("ascii", "xmlcharrefreplace").decode(), label=None)
    labels = {node: str(data.get("label", node)) for node, data in graph.nodes(data=True)}
    if len(set(labels.values())) < len(labels):
        raise ValueError("two nodes have the same label")
    return nx.relabel_nodes(graph, labels)


def _node_link(text: str) -> Any:
    data = json.loads(text)
    graph = nx.node_link_graph(data, edges="links" if "links" in data else "edges")
    if strays := list(graph)[len(data["nodes"]) :]:
        raise ValueError(f"a link names {strays[0]}, which is not among the nodes")
    return graph


def _document(graph: Any) -> dict[str, Any]:
    return {
        "directed": graph.is_directed(),
        "links": [[str(a), str(b)] for a, b in graph.edges() if a != b],
        "nodes": {str(name): _node(data) for name, data in graph.nodes(data=True)},
    }


def _node(attributes: dict[str, Any]) -> dict[str, Any]:
    """Keeps what primex knows of a node's attributes. Colours and the like are passed over."""
    data = {str(key).lower(): value for key, value in attributes.items()}
    node = {"prior": data["prior"]} if "prior" in data else {}
    if position := data.get("position") or data.get("pos") or [data[axis] for axis in "xyz" if axis in data]:
        node["position"] = position
    sensor = data.get("sensor", "")
    if isinstance(sensor, dict):
        node["sensor"] = sensor
    elif str(sensor).lower() not in _NO:
        kind = (
            sensor if isinstance(sensor, str) and sensor.lower() not in ("true", "yes", "1") else "position"
        )
        node["sensor"] = {"kind": kind} | {key: data[key] for key in _SENSOR_KEYS if key in data}
    return node


def _tabular(path: Path, text: str) -> Any:
    lines = [(k, line) for k, line in enumerate(text.split("\n"), 1) if not is_comment(line)]
    # The last row is data for certain, where the first may be a title. networkx appends {attributes}.
    lines = [(k, re.sub(r"\s+\{.*\}\s*$", "", line)) for k, line in lines if line.strip(" \t,;|")]
    delimiter = next((mark for mark in ";\t|," if lines and mark in lines[-1][1]), " ")
    rows = [(k, split(line, delimiter)) for k, line in lines]
    while rows and sum(map(bool, rows[0][1])) < 2:
        rows.pop(0)
    if not rows:
        raise InputError(
            f"{path}: no links found. Write one pair of node names a line, or an adjacency matrix."
        )
    while not any(cells[-1] for _, cells in rows):
        rows = [(k, cells[:-1]) for k, cells in rows]
    graph = _matrix(path, rows, Numbers(delimiter == ","))
    return _edge_list(path, rows) if graph is None else graph


def _matrix(path: Path, rows: list[tuple[int, list[str]]], numbers: Numbers) -> Any:
    """The graph of an adjacency matrix, with or without names, or None if the table is not one."""
    top, body = rows[0][1], rows[1:]
    side, known = [cells[0] for _, cells in body], Names(top[1:])
    square = len(top) == len(rows)
    # Two or three cells a row may also be an edge list with weights, so small tables need more proof.
    wide = len(top) > 3 and {cell.lower() for cell in top[:2]} not in _EDGE_HEADERS
    if square and _all_match(_NUMBER if wide else _BINARY, rows):
        names = owners = [str(k) for k in range(len(top))]
        body, skip = rows, 0
    elif square and (wide or not top[0] or (len(top) > 2 and list(map(known.find, side)) == top[1:])):
        if sorted(known.find(name) or "" for name in side) != sorted(set(top[1:])):
            raise InputError(
                f"{path}: the names down the side differ from those along the top. Make them match."
            )
        names, owners, skip = top[1:], [known.require(name, "node") for name in side], 1
    elif len(top) == len(body) and _all_match(_NUMBER if wide else _BINARY, body):
        names, owners, skip = top, top, 0
    elif wide:
        raise InputError(f"{path}: {len(rows)} rows of {len(top)} cells. Make the adjacency matrix square.")
    else:
        return None
    graph = nx.DiGraph()
    graph.add_nodes_from(names)
    for owner, (line, cells) in zip(owners, body, strict=True):
        try:
            if len(cells) - skip != len(names):
                raise BadCell(f"{len(cells) - skip} entries for {len(names)} nodes. Make the matrix square.")
            weights = map(numbers.read, cells[skip:])
            graph.add_edges_from(
                (owner, name) for name, weight in zip(names, weights, strict=True) if abs(weight) > 0
            )
        except BadCell as error:
            raise InputError(f"{path}, line {line}: {error}") from None
    return graph.to_undirected() if all(graph.has_edge(b, a) for a, b in graph.edges) else graph


def _all_match(pattern: re.Pattern[str], rows: list[tuple[int, list[str]]]) -> bool:
    return all(pattern.fullmatch(cell) for _, cells in rows for cell in cells)


def _edge_list(path: Path, rows: list[tuple[int, list[str]]]) -> Any:
    headers = [
        k for k, (_, cells) in enumerate(rows) if {cell.lower() for cell in cells[:2]} in _EDGE_HEADERS
    ]
    graph = nx.Graph()
    for line, cells in rows[headers[0] + 1 if headers else 0 :]:
        if not (len(cells) >= 2 and all(cells[:2])) or (len(cells) > 3 and not headers):
            raise InputError(f"{path}, line {line}: expected two node names. Correct it, or start it with #.")
        graph.add_edge(*map(_whole_if_float, cells[:2]))
    for group in Names(graph).lookalikes():
        log.warning(
            "%s: %s are taken as different nodes. If they are one, spell them alike.",
            path,
            " and ".join(map(quoted, group)),
        )
    return graph


def _whole_if_float(name: str) -> str:
    """NumPy and MATLAB write node 1 as 1.000e+00."""
    is_float = re.fullmatch(r"\d\.\d+e\+0\d|\d{1,9}\.0+", name) and float(name).is_integer()
    return str(int(float(name))) if is_float else name
