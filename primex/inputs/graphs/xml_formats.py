"""GraphML, as igraph, networkx and yEd write it, and GEXF.

networkx's readers pass over defaults, nested graphs and yEd's arrows, and refuse links of mixed direction.
"""

from collections.abc import Iterable
from typing import Any
from xml.etree.ElementTree import Element, fromstring

from primex.errors import quoted
from primex.inputs.graphs.listing import Listing
from primex.inputs.text.decoding import plain_xml


def read_xml(text: str) -> Listing:
    root = fromstring(plain_xml(text))
    for element in root.iter():
        element.tag = element.tag.rpartition("}")[2]
    graphs = root.findall("graph")
    if root.tag not in ("graphml", "gexf") or not graphs:
        raise ValueError(f"no GraphML or GEXF graph in <{root.tag}>")
    listing = _graphml(root, graphs[0]) if root.tag == "graphml" else _gexf(graphs[0])
    if len(graphs) > 1:
        listing.notes.append(f"only the first of its {len(graphs)} graphs is read.")
    return listing


class _Attributes:
    """The attributes that a file declares, with their types and defaults."""

    def __init__(self, declarations: Iterable[Element], title: str, type: str) -> None:
        self._declared: dict[str, tuple[str, str]] = {}
        self._defaults: dict[str, str | None] = {}
        for declaration in declarations:
            id = declaration.attrib["id"]
            self._declared[id] = declaration.get(title, id), declaration.get(type, "string")
            if default := declaration.findtext("default"):
                self._defaults[id] = default

    def read(self, given: dict[str, str | None]) -> dict[str, Any]:
        values: dict[str, Any] = {}
        for id, text in (self._defaults | given).items():
            title, type = self._declared.get(id, (id, "string"))
            if text := (text or "").strip():
                if type in ("int", "integer", "long") and text.lstrip("-").isdigit():
                    values[title] = int(text)
                else:
                    values[title] = float(text) if type in ("float", "double") else text
        return values


def _graphml(root: Element, top: Element) -> Listing:
    if top.find(".//hyperedge") is not None:
        raise ValueError("a hyperedge is not a link between two nodes")
    of_nodes, of_links = (
        _Attributes(
            (key for key in root.findall("key") if key.get("for", "all") in (kind, "all")),
            "attr.name",
            "attr.type",
        )
        for kind in ("node", "edge")
    )

    def data(element: Element) -> dict[str, str | None]:
        return {entry.attrib["key"]: entry.text for entry in element.findall("data")}

    listing = Listing()
    drawn = {}
    for graph in top.iter("graph"):
        default = graph.get("edgedefault", top.get("edgedefault")) == "directed"
        for edge in graph.findall("edge"):
            ends = [edge.attrib["source"], edge.attrib["target"]]
            one_way = edge.get("directed", str(default)).lower() in ("true", "1")
            # yEd calls every graph directed. What the user drew is in the arrowheads.
            if (arrows := edge.find("data/*/Arrows")) is not None:
                at_source, at_target = (arrows.get(end, "none") != "none" for end in ("source", "target"))
                ends = ends[::-1] if at_source else ends
                one_way = at_source != at_target
            listing.add_link(ends[0], ends[1], one_way, of_links.read(data(edge)))
    linked = {end for link in listing.links for end in link[:2]}
    groups = []
    for node in top.iter("node"):
        id = node.attrib["id"]
        attributes = of_nodes.read(data(node))
        if node.get("yfiles.foldertype") and id not in linked:
            groups.append(quoted(id))
            continue
        if (geometry := node.find("data/*/Geometry")) is not None:
            drawn[id] = [float(geometry.attrib[axis]) for axis in "xy"]
            attributes["label"] = " ".join(node.findtext("data/*/NodeLabel", "").split())
        listing.add_node(id, attributes)
    listing.note("groups are left out, and their members kept", groups)

    if drawn:
        listing.named_by = "label"
        listing.place_as_drawn(drawn, ", with y downwards")
    elif list(listing.nodes) == [f"n{k}" for k in range(len(listing.nodes))] and listing.second_names("name"):
        # igraph numbers the nodes afresh on each export, so only the names identify them.
        listing.named_by = "name"
        listing.aliases = {id: id for id in listing.nodes}
        listing.note(
            "nodes go by their `name`",
            (f"{quoted(node['name'])} for {id}" for id, node in listing.nodes.items() if node["name"] != id),
            "Logs, faults, --sensors and --positions may still use the ids.",
        )
    else:
        listing.answer_to_labels()
    return listing


def _gexf(graph: Element) -> Listing:
    of_nodes, of_links = (
        _Attributes(graph.findall(f"attributes[@class='{kind}']/attribute"), "title", "type")
        for kind in ("node", "edge")
    )

    def data(element: Element) -> dict[str, str | None]:
        entries = element.findall("attvalues/attvalue")
        return {entry.get("for") or entry.attrib["id"]: entry.get("value") for entry in entries}

    listing = Listing(named_by="label")
    drawn = {}
    for node in graph.iter("node"):
        listing.add_node(node.attrib["id"], of_nodes.read(data(node)) | {"label": node.get("label")})
        if (position := node.find("position")) is not None:
            drawn[node.attrib["id"]] = [float(position.get(axis, 0)) for axis in "xyz"]
    for edge in graph.iter("edge"):
        one_way = edge.get("type", graph.get("defaultedgetype")) == "directed"
        unused = [*of_links.read(data(edge)), *(edge.attrib.keys() & {"weight", "label"})]
        listing.add_link(edge.attrib["source"], edge.attrib["target"], one_way, unused)
    axes = 3 if any(place[2] for place in drawn.values()) else 2
    listing.place_as_drawn({id: place[:axes] for id, place in drawn.items()})
    if graph.get("mode") == "dynamic":
        listing.notes.append("its times are not used: every node and link is there throughout.")
    return listing
