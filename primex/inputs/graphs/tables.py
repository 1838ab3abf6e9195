"""A table of text as a network: finding its rows, and telling a matrix from an edge list."""

import re
from pathlib import Path

from primex.errors import InputError
from primex.inputs.graphs.edge_list import NUMBER, Header, Row, find_header, read_edge_list
from primex.inputs.graphs.listing import Listing
from primex.inputs.text.cells import BadCell, Numbers
from primex.inputs.text.delimited import is_comment, split
from primex.inputs.text.names import Names

_BINARY = re.compile(r"[01]([.,]0*(e\+00)?)?")
_ZERO = re.compile(r"0([.,]0*(e\+00)?)?")
_QUOTED_CELL = re.compile(r'(?<![^\s,;|])"[^"]*(?:""[^"]*)*"(?![^\s,;|])')


def read_table(path: Path, text: str) -> Listing:
    listing = Listing()
    lines = _lines(text, listing)
    bare = [_QUOTED_CELL.sub("", line) for _, line in lines if not is_comment(line)]
    # The last row is data for certain, where the first may be a title.
    marks = [mark for mark in ";\t|," if bare and mark in bare[-1]]
    delimiter = max(marks, key=lambda mark: sum(mark in line for line in bare), default=" ")
    rows = [Row(k, split(line, delimiter)) for k, line in lines if not is_comment(line)]
    first = next((k for k, row in enumerate(rows) if sum(map(bool, row.cells)) > 1), None)
    if first is None:
        raise InputError(
            f"{path}: no links found. Write one pair of node names a line, or an adjacency matrix."
        )
    titles = rows[:first]
    rows = _without_margins(rows[first:])
    comments = [
        Row(k, split(line.lstrip("#% \t"), delimiter), line.lstrip()[1:2].isalnum())
        for k, line in lines
        if is_comment(line)
    ]
    header = find_header(rows, comments)
    if header and header.line >= rows[0].line:
        titles += [row for row in rows if row.line < header.line]
    if not (_may_be_matrix(rows, header) and _read_matrix(path, rows, Numbers(delimiter == ","), listing)):
        read_edge_list(path, rows, header, listing)
    listing.note("taken for a title", (f"line {row.line}" for row in titles))
    hidden = (row for row in comments if row.hugs_its_mark and len(row.cells) == len(rows[-1].cells))
    listing.note(
        "taken for comments", (f"line {row.line}" for row in hidden if not header or row.line > header.line)
    )
    return listing


def _lines(text: str, listing: Listing) -> list[tuple[int, str]]:
    """The lines that are not blank, with their numbers. A quoted cell may run over several."""
    lines = []
    number = 1
    for line in _QUOTED_CELL.sub(lambda cell: cell[0].replace("\n", "\r"), text).split("\n"):
        if line.strip().strip(" \t,;|"):
            # networkx appends each link's {attributes}.
            if line.rstrip().endswith("}") and (brace := re.search(r"[\s,;|]\{(?=['\"}])", line)):
                listing.link_attributes.update(re.findall(r"'(\w+)':", line[brace.end() :]))
                lines.append((number, line[: brace.start()]))
            else:
                lines.append((number, line.replace("\r", " ")))
        number += 1 + line.count("\r")
    return lines


def _without_margins(rows: list[Row]) -> list[Row]:
    filled = [k for row in rows for k, cell in enumerate(row.cells) if cell]
    columns = slice(min(filled), max(filled) + 1)
    return [Row(row.line, row.cells[columns]) for row in rows if any(row.cells)]


def _may_be_matrix(rows: list[Row], header: Header | None) -> bool:
    """The nodes along the top of a matrix can look like an edge list's header."""
    top = rows[0].cells
    body = rows[1:]
    if header is None or sorted(top[1:]) == sorted(row.cells[0] for row in body):
        return True
    entries = [Row(row.line, row.cells[1:]) for row in body]
    if len(top) > 3 and _all_match(_BINARY, entries) and len(body) > 2:
        return True
    return not header.certain and len(top) in (len(rows), len(body)) and _all_match(NUMBER, entries)


def _read_matrix(path: Path, rows: list[Row], numbers: Numbers, listing: Listing) -> bool:
    """Read an adjacency matrix, with or without names, or return False if the table is not one."""
    top = rows[0].cells
    body = rows[1:]
    side = [row.cells[0] for row in body]
    known = Names(top[1:])
    square = len(top) == len(rows)
    wide = len(top) > 3
    or_else = "For an edge list, head two columns source and target."
    if square and _are_entries(rows):
        names = owners = [str(k) for k in range(len(top))]
        body = rows
        skip = 0
    elif square and (wide or not top[0] or (len(top) > 2 and list(map(known.find, side)) == top[1:])):
        if sorted(known.find(name) or "" for name in side) != sorted(set(top[1:])):
            raise InputError(
                f"{path}: the names down the side differ from those along the top. Make them match. {or_else}"
            )
        names = top[1:]
        owners = [known.require(name, "node") for name in side]
        skip = 1
    elif len(top) == len(body) and _are_entries(body):
        names = top
        owners = top
        skip = 0
    elif wide:
        raise InputError(
            f"{path}: {len(rows)} rows of {len(top)} cells. Make the adjacency matrix square. {or_else}"
        )
    else:
        return False
    for name in names:
        listing.add_node(name, {})
    weights: dict[tuple[str, str], float] = {}
    for owner, row in zip(owners, body, strict=True):
        try:
            if (count := len(row.cells) - skip) != len(names):
                raise BadCell(f"{count} entries for {len(names)} nodes. Make the matrix square.")
            entries = zip(names, map(numbers.read, row.cells[skip:]), strict=True)
            weights |= {(owner, name): weight for name, weight in entries if abs(weight) > 0}
        except BadCell as error:
            raise InputError(f"{path}, line {row.line}: {error}") from None
    one_way = any((b, a) not in weights for a, b in weights)
    place = {n: k for k, n in enumerate(names)}
    for (a, b), weight in weights.items():
        if one_way or place[a] <= place[b]:
            listing.add_link(a, b, one_way, [] if weight == 1 else ["weight"])
    return True


def _are_entries(rows: list[Row]) -> bool:
    """Two or three cells a row may also be an edge list with weights, so small tables need more proof."""
    hollow = len(rows) == 3 and all(
        _ZERO.fullmatch("".join(row.cells[k : k + 1])) for k, row in enumerate(rows)
    )
    return _all_match(NUMBER if len(rows) > 3 or hollow else _BINARY, rows)


def _all_match(pattern: re.Pattern[str], rows: list[Row]) -> bool:
    return all(pattern.fullmatch(cell) for row in rows for cell in row.cells)
