"""A table of where the nodes stand."""

import math
from pathlib import Path
from typing import Any

from primex.errors import quoted
from primex.inputs.cells import BadCell
from primex.inputs.names import Names
from primex.inputs.table import Table


def add_positions(nodes: dict[str, dict[str, Any]], path: Path) -> None:
    table = Table(path, "x")
    titles = [title for title in ("sensor", "node", "name", "id") if table.column(title) is not None]
    if not titles or table.column("y") is None:
        table.fail("the header needs the columns sensor, x and y. Rename yours.")
    at_name = table.require(titles[0])
    axes = [table.require(axis) for axis in "xyz" if table.column(axis) is not None]
    names, placed = Names(nodes), dict[str, list[float]]()
    for cells in table:
        try:
            name = names.require(cells[at_name], "node")
            position = [table.numbers.read(cells[axis]) for axis in axes]
        except BadCell as error:
            table.fail(str(error))
        if math.isnan(sum(position)):
            table.fail(f"a coordinate of {quoted(name)} is missing. Fill it in.")
        if placed.setdefault(name, position) != position:
            table.fail(f"{quoted(name)} has two different positions. Remove one.")
        nodes[name]["position"] = position
    if not placed:
        table.fail("there are no rows under the header. Add the positions.")
