"""A measurement log's rows, in the long or the wide form, as readings of known sensors."""

import math
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import NamedTuple

from primex.errors import listed, quoted
from primex.estimation.sensor import Sensor
from primex.inputs.cells import BadCell, Times
from primex.inputs.log_format import LogFormat
from primex.inputs.names import Names
from primex.inputs.table import Table

# Wrapped or unwrapped by a turn, with noise. Degrees pass this almost at once.
_LARGEST_ANGLE = 4 * math.pi


class Row(NamedTuple):
    time: int
    sensor: int
    """Its place among the sensors, or −1 for a row that only marks a step."""
    values: list[float] | None
    """None for a reading that is missing."""


def read_rows(path: Path | None, sensors: Mapping[str, Sensor], format: LogFormat) -> Iterator[Row]:
    """The rows of a file, or of standard input (`path` None), in the order written."""
    every_column = [column for sensor in sensors.values() for column in sensor.columns]
    table = Table(path, "time", format.columns, every_column)
    at_time, at_sensor = table.require("time"), table.column("sensor")
    times = Times(table.source, table.numbers, format.time_unit)
    names = Names(sensors)
    readers = {name: _Reader(k, sensor, table, format) for k, (name, sensor) in enumerate(sensors.items())}
    wide = _wide_readers(table, readers, names) if at_sensor is None else []
    by_cell: dict[str, _Reader] = {}
    for cells in table:
        try:
            time = times.read(cells[at_time])
            if at_sensor is None:
                rows = [reader.row(time, cells) for reader in wide]
            elif cell := cells[at_sensor]:
                if cell not in by_cell:
                    by_cell[cell] = reader = readers[names.require(cell, "sensor")]
                    reader.positions = [table.require(column) for column in reader.sensor.columns]
                rows = [by_cell[cell].row(time, cells)]
            elif any(cells[k] for k in map(table.column, set(every_column)) if k is not None):
                raise BadCell("this reading names no sensor. Fill in the sensor column.")
            else:
                rows = [Row(time, -1, None)]
        except BadCell as error:
            table.fail(str(error))
        yield from rows


class _Reader:
    """Takes one sensor's values from a row, in radians and from the sensor's heading."""

    def __init__(self, index: int, sensor: Sensor, table: Table, format: LogFormat) -> None:
        self.index, self.sensor, self.positions = index, sensor, list[int]()
        self._number, self._format = table.numbers.read, format
        self._angles = [sensor.columns.index(column) for column in sensor.model.angles]

    def row(self, time: int, cells: list[str]) -> Row:
        values = [self._number(cells[position]) for position in self.positions]
        if math.isnan(sum(values)):
            if any(math.isnan(values[axis]) for axis in self.sensor.used):
                return Row(time, self.index, None)
            values = [0.0 if math.isnan(value) else value for value in values]
        for axis in self._angles:
            values[axis] = self._angle(self.sensor.columns[axis], values[axis])
        return Row(time, self.index, values)

    def _angle(self, column: str, value: float) -> float:
        degrees = self._format.angle_unit == "degrees"
        angle = math.radians(value) if degrees else value
        if abs(angle) > _LARGEST_ANGLE:
            remedy = "Correct it." if degrees else "If it is in degrees, add --angle-unit degrees."
            raise BadCell(f"the {column} {value:g} is far beyond a full turn (2π radians). {remedy}")
        if column == "bearing" and self._format.bearing_from == "north":
            return math.pi / 2 - angle - self.sensor.model.heading
        return angle


def _wide_readers(table: Table, readers: Mapping[str, _Reader], names: Names) -> list[_Reader]:
    """A column is a sensor's name, or for several values its name and the value's: `a.x`, `a_x`, `a x`."""
    found: dict[tuple[str, str], int] = {}
    for position, title in enumerate(table.header):
        splits = [(title[:k], title[k + 1 :]) for k, mark in enumerate(title) if mark in "._ :-"]
        for cell, column in [(title, ""), *splits, *((b, a) for a, b in splits)]:
            if name := names.find(cell):
                columns = [own.casefold() for own in readers[name].sensor.columns]
                column = columns[0] if not column and len(columns) == 1 else column
                if column in columns and title != "time":
                    if found.setdefault((name, column), position) != position:
                        table.fail(f"two columns hold the {column} of sensor {quoted(name)}. Remove one.")
                    break
    present = dict.fromkeys(name for name, _ in found)
    if not present:
        table.fail(
            f"no column 'sensor', and none named after a sensor ({listed(readers, 5)}). "
            "Add one, or name yours with --column sensor=NAME."
        )
    for name in present:
        for column in readers[name].sensor.columns:
            if (name, column.casefold()) not in found:
                table.fail(f"no column {quoted(f'{name}.{column}')}. Add it.")
            readers[name].positions.append(found[name, column.casefold()])
    return [readers[name] for name in present]
