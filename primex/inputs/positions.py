"""A table of where the nodes stand."""

import math
from pathlib import Path
from typing import Any

from primex.errors import quoted
from primex.inputs.names import Names
from primex.inputs.table import Cells, Table
from primex.inputs.units import LENGTH


def add_positions(nodes: dict[str, dict[str, Any]], names: Names, path: Path) -> None:
    table = Table(path, "x")
    titles = [title for title in ("sensor", "node", "name", "id") if table.header.matches(title)]
    if not titles or table.column("y") is None:
        table.fail("the header needs the columns sensor, x and y. Rename yours.")
    at_name = table.require(titles[0]).position
    axes = [table.number(column, LENGTH) for axis in "xyz" if (column := table.column(axis))]
    placed: dict[str, list[float]] = {}

    def read(cells: Cells) -> tuple[str, list[float]]:
        return names.require(cells[at_name], "node"), [axis(cells) for axis in axes]

    for name, position in table.rows(read, logged=False):
        if math.isnan(sum(position)):
            table.fail(f"a coordinate of {quoted(name)} is missing. Fill it in.")
        if placed.setdefault(name, position) != position:
            table.fail(f"{quoted(name)} has two different positions. Remove one.")
        nodes[name]["position"] = position
    if not placed:
        table.fail("there are no rows under the header. Add the positions.")
    table.tell_unused()
