"""The wide form of a log, with columns for each sensor."""

from collections.abc import Collection, Iterator, Mapping

from primex import limits
from primex.errors import quoted
from primex.estimation.sensor import Sensor
from primex.inputs.logs.arrivals import ARRIVAL_COLUMN
from primex.inputs.logs.places import degree_columns
from primex.inputs.logs.poses import POSE_COLUMNS
from primex.inputs.logs.sensor_rows import detail_names, value_names
from primex.inputs.text.header import Column
from primex.inputs.text.names import Names
from primex.inputs.text.table import Table


def wide_columns(table: Table, sensors: Mapping[str, Sensor], names: Names) -> dict[str, dict[str, Column]]:
    """The sensors that have columns for their values, each with all its columns by our names."""
    found: dict[str, dict[str, Column]] = {}
    taken = {column.position for column in table.header.matches("time")} | {*table.header.groups}
    for rank in range(2):  # A whole title goes before one that had its unit taken off.
        settled = {(name, value) for name, columns in found.items() for value in columns}
        for column in (ways[rank] for ways in table.header.meanings if rank < len(ways)):
            meant = None if column.position in taken else _meant(column.name, sensors, names)
            if meant and meant not in settled:
                name, value = meant
                if found.setdefault(name, {}).setdefault(value, column) != column:
                    table.fail(f"two columns hold the {value} of sensor {quoted(name)}. Remove one.")
                taken.add(column.position)
    found = {name: own for name, own in found.items() if own.keys() & value_names(sensors[name])}
    for name, columns in found.items():
        for value in _lacking(sensors[name], columns):
            table.fail(f"no column {quoted(f'{name}.{value}')}. Add it.")
        # A column that names no sensor serves all, but several sensors do not share a pose.
        for detail in set(detail_names(sensors[name])).difference(POSE_COLUMNS if len(found) > 1 else ()):
            if (shared := table.find(detail)) and shared.position not in taken:
                columns.setdefault(detail, shared)
    return found


def has_wide_column(table: Table, names: Names, values: Collection[str]) -> bool:
    titles = (way.name for ways in table.header.meanings for way in ways)
    return any(value in values for title in titles for _, value in _splits(title, names))


def wide_value_positions(table: Table, sensors: Mapping[str, Sensor], names: Names) -> set[int]:
    """The columns that may hold a sensor's value, whether or not it has all that it needs."""
    ways = (way for own in table.header.meanings for way in own)
    meanings = ((way.position, meant) for way in ways if (meant := _meant(way.name, sensors, names)))
    return {position for position, (name, value) in meanings if value in value_names(sensors[name])}


def _lacking(sensor: Sensor, columns: Mapping[str, Column]) -> list[str]:
    if sensor.takes_reference and ARRIVAL_COLUMN in columns:
        return []
    lacking = [value for value in sensor.columns if value not in columns]
    degrees = degree_columns(columns.get)[: len(sensor.columns)]
    if lacking and any(degrees[:2]) and "lat" not in sensor.columns:
        return [name for name, column in zip(("lat", "lon", "alt"), degrees, strict=False) if not column]
    return lacking


def _meant(title: str, sensors: Mapping[str, Sensor], names: Names) -> tuple[str, str] | None:
    for name, value in _splits(title, names):
        sensor = sensors[name]
        for column in (*value_names(sensor), *detail_names(sensor)):
            if column.casefold() == value or (not value and len(sensor.columns) == 1):
                return name, column
    return None


def _splits(title: str, names: Names) -> Iterator[tuple[str, str]]:
    """A title is a sensor's name, or for several values its name and the value's: `a.x`, `a_x`, `x a`."""
    marks = [k for k, mark in enumerate(title[: 4 * limits.NAME_LENGTH]) if mark in "._ :-"]
    splits = [(title[:k], title[k + 1 :]) for k in marks]
    for cell, value in [(title, ""), *splits, *((b, a) for a, b in splits)]:
        if name := names.find(cell):
            yield name, value
