"""A measurement log's rows, in the long or the wide form, as readings of known sensors."""

from collections.abc import Iterator, Mapping
from pathlib import Path

from primex.errors import listed
from primex.estimation.reading import LONE
from primex.estimation.sensor import Sensor
from primex.inputs.logs.naming import Naming
from primex.inputs.logs.places import ORIGIN_COLUMNS, Find, degree_columns
from primex.inputs.logs.row import Row
from primex.inputs.logs.screening import Screening
from primex.inputs.logs.sensor_rows import SensorRows, Source, detail_names, value_names
from primex.inputs.logs.wide import has_wide_column, wide_columns
from primex.inputs.text.cells import BadCell
from primex.inputs.text.header import Column, Header
from primex.inputs.text.lines import Lines
from primex.inputs.text.log_format import LogFormat
from primex.inputs.text.names import Names
from primex.inputs.text.records import Log
from primex.inputs.text.table import Cells, Reader, Table
from primex.inputs.text.times import FirstDay
from primex.networks.geodesy import Frame


class Logs:
    """Opens the logs of one run, each once."""

    def __init__(self, format: LogFormat, day: FirstDay) -> None:
        self.format = format
        self.day = day
        self._opened: dict[Log, Table] = {}

    def attach(self, lines: Lines) -> None:
        """Read these in place of standard input."""
        self._opened["-"] = Table(lines, "time", self.format.for_file("-"))

    def show_height(self, log: Log, names: Names) -> bool:
        table = self._opened[log] = self._open(log)
        return shows_height(table, names)

    def rows(
        self,
        log: Log,
        sensors: Mapping[str, Sensor],
        frame: Frame,
        screening: Screening,
        naming: Naming,
        own: str | None = None,
    ) -> Iterator[Row]:
        """In the order written. A log that names no sensor is that of `own`."""
        table = self._open(log)
        read_time = table.times(self.day)
        source = Source.of(table, self.format.for_file(str(log)), frame, sensors, screening)
        is_live = log == "-"
        file = Path(log).name if isinstance(log, str) and not is_live else ""
        reader = RowReader(source, sensors, naming, is_live=is_live, file=file, own=own)
        reader.bind()
        header = None
        for rows in table.rows(lambda cells: reader.rows(cells, read_time)):
            if is_live and table.header is not header:  # A live feed may never end.
                header = table.header
                table.tell_unused(sparing=reader.may_be_used)
            yield from rows
        table.tell_unused(sparing=ORIGIN_COLUMNS)

    def _open(self, log: Log) -> Table:
        if table := self._opened.pop(log, None):
            return table
        source = Path(log) if isinstance(log, str) else log
        return Table(None if log == "-" else source, "time", self.format.for_file(str(log)))


def shows_height(table: Table, names: Names) -> bool:
    """Whether there is a column for the z or the altitude that one of these sensors reads."""
    wide = not table.header.matches("sensor") and has_wide_column(table, names, ("z", "alt", "altitude"))
    return bool(wide or table.find("z") or degree_columns(table.find)[2])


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
        own: str | None = None,
    ) -> None:
        """Rows that name no sensor are of the one that the `file` is named after, or else of `own`."""
        self._source = source
        self._table = source.table
        self._sensors = sensors
        self._naming = naming
        self._is_live = is_live
        self._file = file.removesuffix(".gz")
        self._own = own
        self._names = Names(sensors, source.format.aliases)
        self._indices = {name: k for k, name in enumerate(sensors)}
        self._values = {name for sensor in sensors.values() for name in value_names(sensor)}
        self.bound: Header | None = None
        """The header that the readers were made for. Keyed rows may bring a wider one."""

    @property
    def may_be_used(self) -> set[str]:
        return self._values.union(ORIGIN_COLUMNS, *map(detail_names, self._sensors.values()))

    def bind(self) -> None:
        """Look up the columns, and refuse a header that lacks one."""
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
        return title in map(str.casefold, self._values) or bool(is_wide and self._names.find(title))

    def _named_in(self, column: Column) -> Reader[list[SensorRows]]:
        by_cell: dict[str, list[SensorRows]] = {}

        def readers_of(cells: Cells) -> list[SensorRows]:
            if cell := cells[column.position]:
                if cell not in by_cell:
                    by_cell[cell] = [self._reader(self._names.require(cell, "sensor"), self._table.find)]
                return by_cell[cell]
            if any(cells[own.position] for name in self._values for own in self._table.header.matches(name)):
                raise BadCell("this reading names no sensor. Fill in the sensor column.")
            return []

        return readers_of

    def _in_every_row(self) -> Reader[list[SensorRows]]:
        """The sensors with columns of their own, or else the one the file is named after, or the only one."""
        wide = wide_columns(self._table, self._sensors, self._names)
        readers = [self._reader(name, columns.get) for name, columns in wide.items()]
        if not readers:
            name = self._names.find(self._file) or self._names.find(Path(self._file).stem) or self._own
            if name is None and len(self._sensors) > 1:
                by_name = ", or name the file after its sensor" if self._file else ""
                self._table.fail(
                    f"no column 'sensor', and none named after a sensor ({listed(self._sensors, 5)}). "
                    f"Add one, or name yours with {self._table.renaming('sensor')}{by_name}."
                )
            readers = [self._reader(name or next(iter(self._sensors)), self._table.find)]
        return lambda _: readers

    def _reader(self, name: str, find: Find) -> SensorRows:
        return SensorRows(self._indices[name], self._sensors[name], self._source, find)
