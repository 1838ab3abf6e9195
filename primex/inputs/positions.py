"""A table of where the nodes stand."""

import math
from pathlib import Path
from typing import Any

from primex.errors import quoted
from primex.inputs.formats.opening import open_table
from primex.inputs.logs.places import degree_columns, geodetic_reader
from primex.inputs.text.names import Names
from primex.inputs.text.table import Cells
from primex.inputs.text.units import LENGTH
from primex.networks.geodesy import SPELLINGS
from primex.networks.route import PLACE_KEYS


def add_positions(nodes: dict[str, dict[str, Any]], names: Names, path: Path) -> None:
    table = open_table(path, ("x", *SPELLINGS["lat"]))
    titles = [title for title in ("sensor", "node", "name", "id") if table.header.matches(title)]
    metres = [table.find(axis) for axis in "xyz"]
    in_metres = all(metres[:2])
    columns = metres if in_metres else degree_columns(table.find)
    if not titles or not all(columns[:2]):
        table.fail("the header needs the columns sensor, x and y, or sensor, lat and lon. Rename yours.")
    at_name = table.require(titles[0]).position
    axes = [table.number(column, LENGTH) for column in columns if column and in_metres]
    read_degrees = None if in_metres else geodetic_reader(table, columns)
    placed: dict[str, list[float]] = {}

    def read(cells: Cells) -> tuple[str, list[float]]:
        position = read_degrees(cells) if read_degrees else [axis(cells) for axis in axes]
        return names.require(cells[at_name], "node"), position

    for name, position in table.rows(read, logged=False):
        if math.isnan(sum(position)):
            table.fail(f"a coordinate of {quoted(name)} is missing. Fill it in.")
        if placed.setdefault(name, position) != position:
            table.fail(f"{quoted(name)} has two different positions. Remove one.")
        place = {"position": position} if in_metres else dict(zip(SPELLINGS, position, strict=False))
        nodes[name] = {**place, **{key: value for key, value in nodes[name].items() if key not in PLACE_KEYS}}
    if not placed:
        table.fail("there are no rows under the header. Add the positions.")
    table.tell_unused()
