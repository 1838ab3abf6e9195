"""From a row of cells to the readings of the sensors that it speaks for, in the long or the wide form."""

from collections.abc import Callable, Mapping
from pathlib import Path

from primex.errors import listed, quoted
from primex.estimation.reading import LONE
from primex.estimation.sensor import Sensor
from primex.inputs.logs.arrivals import ARRIVAL_COLUMN, receivers_of
from primex.inputs.logs.naming import Naming
from primex.inputs.logs.places import ORIGIN_COLUMNS, Find
from primex.inputs.logs.row import Row
from primex.inputs.logs.sensor_rows import ArrivalRows, SensorRows, Source, detail_names, value_names
from primex.inputs.logs.wide import wide_columns, wide_value_positions
from primex.inputs.text.cells import BadCell
from primex.inputs.text.header import Column, Header
from primex.inputs.text.names import Names
from primex.inputs.text.table import Cells, Reader

Own = Callable[[], str]
"""Names the sensor of a row that names none, or raises `BadCell` if it cannot be known."""


class RowReader:
    """Works out which sensors a row of cells speaks for, and of which target."""

    _readers_of: Reader[list[SensorRows]]
    _read_target: Reader[str]

    def __init__(
        self,
        source: Source,
        sensors: Mapping[str, Sensor],
        naming: Naming,
        *,
        is_live: bool,
        file: str = "",
        own: Own | None = None,
    ) -> None:
        """Rows that name no sensor are of the one that the `file` is named after, or else of `own`."""
        self._source = source
        self._table = source.table
        self._sensors = sensors
        self._receivers = receivers_of(sensors)
        self._naming = naming
        self._is_live = is_live
        self._file = file.removesuffix(".gz")
        self._own = own
        self._readable = {**sensors, **{n: s for n, s in self._receivers.items() if n not in sensors}}
        """The sensors, and the references that have none but may log an arrival."""
        self._names = Names(self._readable, self._table.format.aliases)
        self._indices = {name: k for k, name in enumerate(sensors)}
        self.values = [*dict.fromkeys(name for sensor in sensors.values() for name in value_names(sensor))]
        self._readers: dict[str, list[SensorRows]] = {}
        self.bound: Header | None = None
        """The header that the readers were made for. Keyed rows may bring a wider one."""

    @property
    def may_be_used(self) -> set[str]:
        return set(self.values).union(ORIGIN_COLUMNS, *map(detail_names, self._sensors.values()))

    def value_positions(self) -> set[int]:
        """The columns of today's header that may hold a value of some sensor."""
        header = self._table.header
        positions = {column.position for name in self.values for column in header.matches(name)}
        if header.matches("sensor"):
            return positions
        return positions | wide_value_positions(self._table, self._readable, self._names)

    def bind(self) -> None:
        """Look up the columns, and refuse a header that lacks one."""
        self._readers = {}
        at_sensor = self._table.column("sensor")
        self._readers_of = self._named_in(at_sensor) if at_sensor else self._in_every_row()
        if self._holds_values("target"):
            self._read_target = lambda _: LONE
        else:
            self._read_target = self._naming.reader(self._table, self._is_live)
        self.bound = self._table.header

    def rows(self, cells: Cells, read_time: Reader[int]) -> list[Row]:
        if self._table.header is not self.bound:
            self.bind()
        time = read_time(cells)
        rows = [reader.row(time, cells) for reader in self._readers_of(cells)] or [Row(time, -1, None)]
        target = self._read_target(cells)
        return [row._replace(target=target) for row in rows] if target else rows

    def _holds_values(self, title: str) -> bool:
        """Whether a column of this title is a plugin's, or in the wide form a sensor's."""
        is_wide = not self._table.header.matches("sensor")
        return title in map(str.casefold, self.values) or bool(is_wide and self._names.find(title))

    def _named_in(self, column: Column) -> Reader[list[SensorRows]]:
        def readers_of(cells: Cells) -> list[SensorRows]:
            if cell := cells[column.position]:
                return self._readers.get(cell) or self._reader_called(cell)
            if not any(cells[position] for position in self.value_positions()):
                return []
            if self._is_live and self._own:
                return self._reader_called(self._own())
            raise BadCell("this reading names no sensor. Fill in the sensor column.")

        return readers_of

    def _reader_called(self, cell: str) -> list[SensorRows]:
        if cell not in self._readers:
            self._readers[cell] = [self._reader(self._names.require(cell, "sensor"), self._table.find)]
        return self._readers[cell]

    def _in_every_row(self) -> Reader[list[SensorRows]]:
        """The sensors with columns of their own, or else the one the file is named after, or the only one."""
        wide = wide_columns(self._table, self._readable, self._names)
        wide = {name: own for name, own in wide.items() if name in self._sensors or ARRIVAL_COLUMN in own}
        if readers := [self._reader(name, columns.get) for name, columns in wide.items()]:
            return lambda _: readers
        name = self._names.find(self._file) or self._names.find(Path(self._file).stem)
        if name is None and (own := self._own):
            return lambda _: self._reader_called(own())
        if name is None and len(self._sensors) > 1:
            by_name = ", or name the file after its sensor" if self._file else ""
            self._table.fail(
                f"no column 'sensor', and none named after a sensor ({listed(self._sensors, 5)}). "
                f"Add one, or name yours with {self._table.renaming('sensor')}{by_name}."
            )
        readers = self._reader_called(name or next(iter(self._sensors)))
        return lambda _: readers

    def _reader(self, name: str, find: Find) -> SensorRows:
        sensor = self._sensors.get(name)
        has_values = sensor and any(find(own) for own in value_names(sensor) if own != ARRIVAL_COLUMN)
        if name in self._receivers and find(ARRIVAL_COLUMN) and not has_values:
            index = self._indices[name] if sensor and sensor.takes_reference else -1
            return ArrivalRows(index, name, self._receivers[name], self._source, find)
        if sensor is None:
            raise BadCell(f"node {quoted(name)} has no sensor. As a reference, it can only log an arrival.")
        return SensorRows(self._indices[name], sensor, self._source, find)
