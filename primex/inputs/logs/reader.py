"""A run's measurement logs, opened and read row by row."""

from collections import Counter
from collections.abc import Iterator, Mapping
from pathlib import Path

from primex.estimation.sensor import Sensor
from primex.inputs.formats.opening import open_table
from primex.inputs.logs.extra_columns import how_to_ignore
from primex.inputs.logs.naming import Naming
from primex.inputs.logs.places import HEIGHT_NAMES, ORIGIN_COLUMNS
from primex.inputs.logs.record_types import RecordTypes, Seen
from primex.inputs.logs.row import Row
from primex.inputs.logs.row_reader import Own, RowReader
from primex.inputs.logs.row_times import RowTimes
from primex.inputs.logs.screening import Screening
from primex.inputs.logs.sensor_rows import Source, value_names
from primex.inputs.logs.wide import has_wide_column
from primex.inputs.text.keyed_rows import RecordSource
from primex.inputs.text.lines import Lines
from primex.inputs.text.log_format import LogFormat
from primex.inputs.text.names import Names
from primex.inputs.text.records import Log
from primex.inputs.text.table import Cells, Table
from primex.inputs.text.times import FirstDay
from primex.networks.geodesy import Frame


class Logs:
    """Opens the logs of one run, each once."""

    def __init__(self, format: LogFormat, day: FirstDay) -> None:
        self.format = format
        self.day = day
        self.ignored: Counter[str] = Counter()
        """The records that gave no row, by cause."""
        self.live: RecordSource | None = None
        """What is read in place of standard input."""
        self._seen_live = Seen()
        self._opened: dict[Log, Table] = {}

    def show_height(self, log: Log, names: Names) -> bool:
        table = self._opened[log] = self._open(log, ("time",))
        if not (title := height_title(table, names)):
            return False
        if not (self.format.is_own or table.place.has_spare_keys):
            table.note_once(
                f"it has a column for {title}, so the run is in 3D. {how_to_ignore(table, [title])}"
            )
        return True

    def rows(
        self,
        log: Log,
        sensors: Mapping[str, Sensor],
        frame: Frame,
        screening: Screening,
        naming: Naming,
        own: Own | None = None,
    ) -> Iterator[Row]:
        """In the order written."""
        is_live = log == "-"
        table = self._open(log, live_anchors(sensors) if is_live else ("time",))
        times = RowTimes(table, self.day)
        source = Source.of(table, frame, sensors, screening)
        file = Path(log).name if isinstance(log, str) and not is_live else ""
        reader = RowReader(source, sensors, naming, is_live=is_live, file=file, own=own)
        types = RecordTypes(table, reader, self._seen_live if is_live else Seen())
        if types.may_hold_readings:
            times.bind()
            reader.bind()
        header = None

        def read(cells: Cells) -> list[Row]:
            types.check(cells)
            return reader.rows(cells, times.read)

        for rows in table.rows(read):
            if is_live and table.header is not header:  # A live feed may never end.
                header = table.header
                table.tell_unused(sparing=reader.may_be_used)
            yield from rows
        if not table.place.is_endless:
            table.tell_of_selection()
            types.finish()
            table.tell_unused(sparing=ORIGIN_COLUMNS)

    def _open(self, log: Log, anchors: tuple[str, ...]) -> Table:
        if table := self._opened.pop(log, None):
            return table
        source = (self.live or Lines(None)) if log == "-" else Path(log) if isinstance(log, str) else log
        return open_table(source, anchors, self.format.for_file(str(log)), self.ignored)


def live_anchors(sensors: Mapping[str, Sensor]) -> tuple[str, ...]:
    """Live rows need no time, so a value's column marks their header too."""
    values = (name for sensor in sensors.values() for name in (*value_names(sensor), sensor.name))
    return ("time", *dict.fromkeys(values))


def height_title(table: Table, names: Names) -> str | None:
    """Our name for the column of the z or the altitude that one of these sensors reads, if there is one."""
    is_wide = not table.header.matches("sensor")
    for name in HEIGHT_NAMES:
        if table.find(name) or (
            is_wide and not table.ignores(name) and has_wide_column(table, names, [name])
        ):
            return name
    return None
