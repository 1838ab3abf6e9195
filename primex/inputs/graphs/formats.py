"""Opening a network that is in another tool's format."""

import logging
import re
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

from primex.errors import InputError, quoted
from primex.inputs.graphs.dot import read_dot
from primex.inputs.graphs.listing import Listing
from primex.inputs.graphs.tables import read_table
from primex.inputs.graphs.text_formats import read_gml, read_node_link
from primex.inputs.graphs.xml_formats import read_xml
from primex.inputs.text.nesting import TOO_DEEP
from primex.networks.topology import Topology

log = logging.getLogger(__name__)

_MOST_NOTES = 12


class _Format(NamedTuple):
    name: str
    suffixes: tuple[str, ...]
    opening: str
    read: Callable[[str], Listing] | None


_FORMATS = (
    _Format("GEXF", (".gexf",), r"(<\?xml[^>]*>\s*)?<gexf\b", read_xml),
    _Format("GraphML", (".graphml", ".xml"), r"<(\?xml|graphml)\b", read_xml),
    _Format("GML", (".gml",), r"((creator|version) .*\s+){0,2}graph\s*\[", read_gml),
    _Format("node-link JSON", (".json",), r'\{\s*"', read_node_link),
    _Format("DOT", (".dot", ".gv"), r'(strict\s+)?(di)?graph\b\s*(("[^"]*"|\w+)\s*)?\{(?![\'}])', read_dot),
    _Format("Pajek", (), r"\*(vertices|network)\b", None),
    _Format("GDF", (), r"nodedef>", None),
)
_PREAMBLE = re.compile(r"(\s|(#|%|//).*|/\*(?s:.*?)\*/)*")


def read_graph(path: Path, text: str, source: str) -> Topology:
    """The suffix picks the format, or else the first words do. Anything else is a table."""
    opening = _PREAMBLE.sub("", text[:4000], count=1)[:400]
    formats = [format for format in _FORMATS if path.suffix.lower() in format.suffixes]
    formats += [format for format in _FORMATS if re.match(format.opening, opening, re.IGNORECASE)]
    listing = _read(path, text, formats[0]) if formats else read_table(path, text)
    topology = listing.topology(source)
    notes = list(dict.fromkeys(listing.notes))
    for note in notes[:_MOST_NOTES]:
        log.warning("%s: %s", path, note)
    if notes[_MOST_NOTES:]:
        log.warning("%s: %d more warnings are not shown.", path, len(notes) - _MOST_NOTES)
    return topology


def _read(path: Path, text: str, format: _Format) -> Listing:
    if format.read is None:
        raise InputError(f"{path}: this is {format.name}, which is not read. Export it as GraphML.")
    try:
        return format.read(text)
    except RecursionError:
        cause = TOO_DEEP
    except KeyError as error:
        cause = f"an entry has no {error}"
    except Exception as error:  # The parsers raise whatever the damaged file leads to.
        cause = quoted(str(error))
    raise InputError(f"{path}: not valid {format.name}: {cause}. Correct it, or export it again.")
