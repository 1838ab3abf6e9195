"""A measurement log's rows, in the long or the wide form, as readings of known sensors."""

import logging
import math
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

from primex.errors import listed, quoted
from primex.estimation.sensor import Sensor
from primex.inputs.cells import BadCell
from primex.inputs.header import Column
from primex.inputs.log_format import LogFormat
from primex.inputs.names import Names
from primex.inputs.table import Cells, Reader, Table
from primex.inputs.times import FirstDay
from primex.inputs.units import ANGLE, LENGTH, quantity_of
from primex.inputs.wide import wide_columns

log = logging.getLogger(__name__)

# Wrapped or unwrapped by a turn, with noise. Degrees pass this almost at once.
_LARGEST_ANGLE = 4 * math.pi


class Row(NamedTuple):
    time: int
    sensor: int
    """Its place among the sensors, or −1 for a row that only marks a step."""
    values: list[float] | None
    """None for a reading that is missing."""


def read_rows(
    path: Path | None, sensors: Mapping[str, Sensor], format: LogFormat, day: FirstDay
) -> Iterator[Row]:
    """The rows of a file, or of standard input (`path` None), in the order written."""
    format = format.for_file(str(path or "-"))
    table = Table(path, "time", format)
    read_time, form = table.times(day), _Form(table, sensors, format)
    at_sensor = table.column("sensor")
    readers_of = form.named_in(at_sensor) if at_sensor else form.in_every_row(path)

    def read(cells: Cells) -> list[Row]:
        time = read_time(cells)
        return [reader.row(time, cells) for reader in readers_of(cells)] or [Row(time, -1, None)]

    header = None
    for rows in table.rows(read):
        if path is None and table.header is not header:  # A live feed may never end.
            header = table.header
            table.tell_unused(sparing=form.every_column)
        yield from rows
    table.tell_unused()


class _Form:
    """Works out which sensors a row speaks for."""

    def __init__(self, table: Table, sensors: Mapping[str, Sensor], format: LogFormat) -> None:
        self._table, self._sensors, self._format = table, sensors, format
        self._names = Names(sensors, format.aliases)
        self._indices = {name: k for k, name in enumerate(sensors)}
        self.every_column = {column for sensor in sensors.values() for column in sensor.columns}

    def named_in(self, column: Column) -> Reader[list["_SensorReader"]]:
        by_cell: dict[str, list[_SensorReader]] = {}

        def readers_of(cells: Cells) -> list[_SensorReader]:
            if cell := cells[column.position]:
                if cell not in by_cell:
                    by_cell[cell] = [self._reader(self._names.require(cell, "sensor"))]
                return by_cell[cell]
            if any(
                cells[own.position] for name in self.every_column for own in self._table.header.matches(name)
            ):
                raise BadCell("this reading names no sensor. Fill in the sensor column.")
            return []

        return readers_of

    def in_every_row(self, path: Path | None) -> Reader[list["_SensorReader"]]:
        """The sensors with columns of their own, or else the one the file is named after, or the only one."""
        wide = wide_columns(self._table, self._sensors, self._names)
        readers = [self._reader(name, columns) for name, columns in wide.items()]
        if not readers:
            file = path.name.removesuffix(".gz") if path else ""
            name = self._names.find(file) or self._names.find(Path(file).stem)
            if name is None and len(self._sensors) > 1:
                self._table.fail(
                    f"no column 'sensor', and none named after a sensor ({listed(self._sensors, 5)}). "
                    "Add one, name yours with --column sensor=NAME, or name the file after its sensor."
                )
            readers = [self._reader(name or next(iter(self._sensors)))]
        return lambda _: readers

    def _reader(self, name: str, columns: Sequence[Column] = ()) -> "_SensorReader":
        sensor, table = self._sensors[name], self._table
        columns = columns or [table.require(column) for column in sensor.columns]
        for column in columns:
            size = LENGTH.units.get(column.unit, 1.0)
            if size != 1 and 0.5 < size * getattr(sensor.model, "scale", 1.0) < 2:
                log.warning(
                    "%s: %s are converted to metres, and the scale of sensor %s seems to do so again. "
                    "Remove the scale.",
                    table.source,
                    column.unit,
                    quoted(name),
                )
        return _SensorReader(self._indices[name], sensor, table, columns, self._format)


class _SensorReader:
    """Takes one sensor's values from a row, in metres and radians, and from the sensor's heading."""

    def __init__(
        self, index: int, sensor: Sensor, table: Table, columns: Sequence[Column], format: LogFormat
    ) -> None:
        self._index, self._sensor, self._format = index, sensor, format
        self._angles = {
            axis: columns[axis] for axis, name in enumerate(sensor.columns) if name in sensor.model.angles
        }
        self._values = [
            table.number(column, ANGLE if name in sensor.model.angles else quantity_of(name))
            for name, column in zip(sensor.columns, columns, strict=True)
        ]

    def row(self, time: int, cells: Cells) -> Row:
        values = [read(cells) for read in self._values]
        if math.isnan(sum(values)):
            if any(math.isnan(values[axis]) for axis in self._sensor.used):
                return Row(time, self._index, None)
            values = [0.0 if math.isnan(value) else value for value in values]
        for axis, column in self._angles.items():
            name = self._sensor.columns[axis]
            if abs(values[axis]) > _LARGEST_ANGLE:
                known = column.unit or self._format.angle_unit == "degrees"
                remedy = "Correct it." if known else "If it is in degrees, add --angle-unit degrees."
                raise BadCell(
                    f"the {name} {cells[column.position]} is far beyond a full turn (2π radians). {remedy}"
                )
            if name == "bearing" and self._format.bearing_from == "north":
                values[axis] = math.pi / 2 - values[axis] - self._sensor.model.heading
        return Row(time, self._index, values)
