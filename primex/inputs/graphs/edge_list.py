"""Edge lists: finding the header, if there is one, and the two columns that hold each link's ends."""

import re
import string
from pathlib import Path
from typing import NamedTuple

from primex.errors import InputError, quoted
from primex.inputs.graphs.listing import Listing
from primex.inputs.text.names import Names

NUMBER = re.compile(r"[-+]?[\d.,]+(e[-+]?\d+)?", re.IGNORECASE)

_HEADER_WITHIN = 200
"""How many rows, and how many columns, are searched for a header."""
_CERTAIN_TITLES = "source/target from/to src/dst src/dest source/destination endnodes1/endnodes2"
# These could also be the two nodes of a first link.
_LIKELY_TITLES = (
    "node1/node2 nodea/nodeb vertex1/vertex2 v1/v2 x1/x2 var1/var2 column1/column2 id1/id2 0/1 u/v "
    "start/end origin/destination tail/head parent/child sender/receiver transmitter/receiver tx/rx"
)


class Row(NamedTuple):
    line: int
    cells: list[str]
    hugs_its_mark: bool = False
    """Of a comment: no space follows the #, so it may be a row whose first name starts with one."""


class Header(NamedTuple):
    line: int
    titles: list[str]
    ends: list[int]
    certain: bool


def find_header(rows: list[Row], comments: list[Row]) -> Header | None:
    return _certain_header(rows, comments) or _likely_header(rows)


def _certain_header(rows: list[Row], comments: list[Row]) -> Header | None:
    # NumPy writes the header as a comment.
    above = [row for row in comments if row.line < rows[0].line and len(row.cells) == len(rows[0].cells)]
    found: list[Header] = []
    seen: set[str] = set()
    for row in (*above[-1:], *rows[:_HEADER_WITHIN]):
        ends = _titled(row.cells, _CERTAIN_TITLES)
        if ends and seen.isdisjoint(row.cells[k] for k in ends):
            found.append(Header(row.line, row.cells, ends, True))
        seen.update(row.cells if row.line >= rows[0].line else ())
    # A title may have the words "from" and "to" too, but is seldom as wide as the table.
    return min(found, key=lambda header: len(header.titles) != len(rows[-1].cells), default=None)


def _likely_header(rows: list[Row]) -> Header | None:
    top = rows[0].cells
    body = [row.cells for row in rows[1:]]
    ends = _titled(top, _LIKELY_TITLES) or _under_words(top, body)
    # If the rows below name v3 and v4, then v1 and v2 are nodes and not titles. But a first row that starts
    # with an empty cell is a header over an index column, even if it goes on with 0 and 1.
    nodes = {_stem(cells[k]) for cells in body for k in ends if k < len(cells)}
    if nodes and (not top[0] or nodes.isdisjoint(_stem(top[k]) for k in ends)):
        return Header(rows[0].line, top, ends, False)
    return None


def _stem(name: str) -> str:
    return name.rstrip(string.digits)


def _titled(cells: list[str], pairs: str) -> list[int]:
    """The columns of a pair of titles, which may be written as in `Source`, `from_id` or `ToNodeId`."""
    words = (re.sub(r"[\W_]", "", cell.lower()) for cell in cells[:_HEADER_WITHIN])
    keys = [re.sub(r"(?<=..)(node)?(id|name)?$", "", word) for word in words]
    for pair in pairs.split():
        if set(titles := pair.split("/")) <= set(keys):
            return sorted(map(keys.index, titles))
    return []


def _under_words(top: list[str], body: list[list[str]]) -> list[int]:
    """Two or three words over a column of numbers are titles. Names are likelier ends than numbers are."""
    named = [k for k, title in enumerate(top) if title]
    if len(body) < 2 or len(named) > 3 or any(map(NUMBER.fullmatch, top)):
        return []
    numeric = [k for k, column in enumerate(zip(*body, strict=False)) if all(map(NUMBER.fullmatch, column))]
    if not numeric:
        return []
    textual = [k for k in named if k not in numeric]
    return textual if len(textual) == 2 else named[:2]


def read_edge_list(path: Path, rows: list[Row], header: Header | None, listing: Listing) -> None:
    titles, ends = (header.titles, header.ends) if header else ([], [0, 1])
    body = [row for row in rows if not header or (row.line > header.line and row.cells != titles)]
    if header and _has_row_names(titles, body):
        titles = ["", *titles]
        ends = [k + 1 for k in ends]
    if not body:
        raise InputError(f"{path}: there are no links under the header. Add them.")
    for line, cells, _ in body:
        if not all(k < len(cells) and cells[k] for k in ends) or (len(cells) > 3 and not header):
            raise InputError(f"{path}, line {line}: expected two node names. Correct it, or start it with #.")
        if ends != [0, 1] and any(cells[len(titles) :]):
            raise InputError(
                f"{path}, line {line}: {len(cells)} cells under a header of {len(titles)}. "
                "Put quotes around a cell that holds the separator."
            )
        a, b = (_whole_if_float(cells[k]) for k in ends)
        listing.add_link(a, b, False)
    listing.nodes = {end: {} for link in listing.links for end in link[:2]}

    if header and not header.certain:
        a, b = (quoted(titles[k]) for k in ends)
        listing.notes.append(f"line {header.line} is taken for a header, with links between {a} and {b}.")
    others = {end for link in listing.links[1:] for end in link[:2]}
    if not header and others and others.isdisjoint(listing.links[0][:2]):
        listing.notes.append(
            f"line {body[0].line} links two nodes that no other line names. "
            "If it is a header, call its columns source and target."
        )
    unused = sorted({k for row in body for k, cell in enumerate(row.cells) if cell}.difference(ends))
    listing.note(
        "columns that are not used",
        (quoted(titles[k]) if k < len(titles) and titles[k] else f"number {k + 1}" for k in unused),
        "Every row is a link that runs both ways.",
    )
    for group in Names(listing.nodes).lookalikes():
        alike = " and ".join(map(quoted, group))
        listing.notes.append(f"{alike} are taken as different nodes. If they are one, spell them alike.")


def _has_row_names(titles: list[str], body: list[Row]) -> bool:
    """R's write.table numbers the rows, in a column for which the header has no cell."""
    numbered = all(
        len(row.cells) == len(titles) + 1 and row.cells[0] == str(k) for k, row in enumerate(body, 1)
    )
    # Otherwise this could be a chain of numbered nodes, with weights that have no title.
    return numbered and not any(NUMBER.fullmatch(row.cells[1]) for row in body)


def _whole_if_float(name: str) -> str:
    """NumPy and MATLAB write node 1 as 1.000e+00."""
    is_float = re.fullmatch(r"\d\.\d+e\+0\d|\d{1,9}\.0+", name) and float(name).is_integer()
    return str(int(float(name))) if is_float else name
