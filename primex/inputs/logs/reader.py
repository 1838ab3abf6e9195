"""A measurement log's rows, in the long or the wide form, as readings of known sensors."""

from collections.abc import Iterator, Mapping
from pathlib import Path

from primex.errors import listed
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
from primex.inputs.text.table import Cells, Reader, Table
from primex.inputs.text.times import FirstDay
from primex.networks.geodesy import Frame


class Logs:
    """Opens the logs of one run, each once. A path of None is standard input."""

    def __init__(self, format: LogFormat, day: FirstDay) -> None:
        self.format = format
        self.day = day
        self._opened: dict[Path | None, Table] = {}

    def attach(self, lines: Lines) -> None:
        """Read these in place of standard input."""
        self._opened[None] = Table(lines, "time", self.format.for_file("-"))

    def show_height(self, path: Path, names: Names) -> bool:
        """Whether a file has a column for the z or the altitude that one of these sensors reads."""
        table = self._opened[path] = self._open(path)
        wide = not table.header.matches("sensor") and has_wide_column(table, names, ("z", "alt", "altitude"))
        return bool(wide or table.find("z") or degree_columns(table.find)[2])

    def rows(
        self,
        path: Path | None,
        sensors: Mapping[str, Sensor],
        frame: Frame,
        screening: Screening,
        own: str | None = None,
        naming: Naming | None = None,
    ) -> Iterator[Row]:
        """In the order written. A log that names no sensor is that of `own`. `naming` reads the targets."""
        table = self._open(path)
        format = self.format.for_file(str(path or "-"))
        nodes = Names(next(iter(sensors.values())).sites.names, format.aliases)
        read_time = table.times(self.day)
        form = _Form(Source(table, format, frame, nodes, screening), sensors, own)
        if form.claims("target"):
            naming = None

        def bind() -> tuple[Reader[list[SensorRows]], Reader[str] | None, Header]:
            return form.readers(path), naming.reader(table, path is None) if naming else None, table.header

        readers_of, read_target, bound = bind()

        def read(cells: Cells) -> list[Row]:
            nonlocal readers_of, read_target, bound
            if table.header is not bound:  # A JSON row has brought a new key.
                readers_of, read_target, bound = bind()
            time = read_time(cells)
            rows = [reader.row(time, cells) for reader in readers_of(cells)] or [Row(time, -1, None)]
            target = read_target and read_target(cells)
            return [row._replace(target=target) for row in rows] if target else rows

        header = None
        for rows in table.rows(read):
            if path is None and table.header is not header:  # A live feed may never end.
                header = table.header
                table.tell_unused(sparing=form.may_be_used)
            yield from rows
        table.tell_unused(sparing=ORIGIN_COLUMNS)

    def _open(self, path: Path | None) -> Table:
        return self._opened.pop(path, None) or Table(path, "time", self.format.for_file(str(path or "-")))


class _Form:
    """Works out which sensors a row speaks for."""

    def __init__(self, source: Source, sensors: Mapping[str, Sensor], own: str | None) -> None:
        self._own = own
        self._source = source
        self._table = source.table
        self._sensors = sensors
        self._names = Names(sensors, source.format.aliases)
        self._indices = {name: k for k, name in enumerate(sensors)}
        self._values = {name for sensor in sensors.values() for name in value_names(sensor)}

    @property
    def may_be_used(self) -> set[str]:
        return self._values.union(ORIGIN_COLUMNS, *map(detail_names, self._sensors.values()))

    def claims(self, title: str) -> bool:
        """Whether a column of this title holds values: a plugin's, or in the wide form a sensor's."""
        is_wide = not self._table.header.matches("sensor")
        return title in map(str.casefold, self._values) or bool(is_wide and self._names.find(title))

    def readers(self, path: Path | None) -> Reader[list[SensorRows]]:
        at_sensor = self._table.column("sensor")
        return self._named_in(at_sensor) if at_sensor else self._in_every_row(path)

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

    def _in_every_row(self, path: Path | None) -> Reader[list[SensorRows]]:
        """The sensors with columns of their own, or else the one the file is named after, or the only one."""
        wide = wide_columns(self._table, self._sensors, self._names)
        readers = [self._reader(name, columns.get) for name, columns in wide.items()]
        if not readers:
            file = path.name.removesuffix(".gz") if path else ""
            name = self._names.find(file) or self._names.find(Path(file).stem) or self._own
            if name is None and len(self._sensors) > 1:
                self._table.fail(
                    f"no column 'sensor', and none named after a sensor ({listed(self._sensors, 5)}). "
                    "Add one, name yours with --column sensor=NAME, or name the file after its sensor."
                )
            readers = [self._reader(name or next(iter(self._sensors)), self._table.find)]
        return lambda _: readers

    def _reader(self, name: str, find: Find) -> SensorRows:
        return SensorRows(self._indices[name], self._sensors[name], self._source, find)
