"""The wide form of a log, with columns for each sensor."""

from collections.abc import Mapping

from primex import limits
from primex.errors import quoted
from primex.estimation.sensor import Sensor
from primex.inputs.header import Column
from primex.inputs.names import Names
from primex.inputs.table import Table


def wide_columns(table: Table, sensors: Mapping[str, Sensor], names: Names) -> dict[str, list[Column]]:
    """The sensors that have columns, each with its columns in the order of its values."""
    found: dict[str, dict[str, Column]] = {}
    taken = {table.require("time").position}
    for rank in range(2):  # A whole title goes before one that had its unit taken off.
        settled = {(name, value) for name, columns in found.items() for value in columns}
        for column in (ways[rank] for ways in table.header.meanings if rank < len(ways)):
            meant = None if column.position in taken else _meant(column.name, sensors, names)
            if meant and meant not in settled:
                name, value = meant
                if found.setdefault(name, {}).setdefault(value, column) != column:
                    table.fail(f"two columns hold the {value} of sensor {quoted(name)}. Remove one.")
                taken.add(column.position)
    for name, columns in found.items():
        for value in sensors[name].columns:
            if value not in columns:
                table.fail(f"no column {quoted(f'{name}.{value}')}. Add it.")
    return {name: [columns[value] for value in sensors[name].columns] for name, columns in found.items()}


def _meant(title: str, sensors: Mapping[str, Sensor], names: Names) -> tuple[str, str] | None:
    """A title is a sensor's name, or for several values its name and the value's: `a.x`, `a_x`, `x a`."""
    marks = [k for k, mark in enumerate(title[: 4 * limits.NAME_LENGTH]) if mark in "._ :-"]
    splits = [(title[:k], title[k + 1 :]) for k in marks]
    for cell, value in [(title, ""), *splits, *((b, a) for a, b in splits)]:
        if name := names.find(cell):
            own = sensors[name].columns
            for column in own:
                if column.casefold() == value or (not value and len(own) == 1):
                    return name, column
    return None
