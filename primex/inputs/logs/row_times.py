"""A row's time, which may stand in one column, in several, or in none."""

import contextlib
import itertools
import operator
import re
from collections.abc import Callable, Iterator
from functools import partial

from primex.errors import InputError, quoted
from primex.estimation.reading import NANOSECONDS
from primex.inputs.formats.opening import quietly
from primex.inputs.text.cells import BadCell
from primex.inputs.text.header import Column, Header, column_key
from primex.inputs.text.table import Cells, Reader, Table
from primex.inputs.text.times import FirstDay, Times
from primex.inputs.text.units import TIME

_FORMATS = ("utc", "gmt", "iso", "iso 8601", "unix", "epoch")
"""In a title's brackets these are no units, and the cells reveal them anyway."""
_SOUNDS_LIKE_TIME = re.compile(r"time|stamp|epoch|(?<![a-z])(t|ts|tst|date|utc|secs?)(?![a-z])")
_BATCH_ROWS = 200
_SAME_CLOCK = 60 * NANOSECONDS
"""Rows whose times are this near their arrival are stamped by a clock like ours."""


class RowTimes:
    """Reads the column `time` in nanoseconds, joined with any `date` or `nanosec`."""

    def __init__(self, table: Table, day: FirstDay | None = None) -> None:
        self._table = table
        self._day = day
        self.default: Callable[[], int] | None = self._arrival if table.place.live else None
        """Gives the time of a row that has none."""
        self._times: dict[Column, Times] = {}
        self._bound: Header | None = None
        self._column: Column | None = None
        self._read: Reader[int] | None = None
        self._lag = 0
        """How long after its own time the last row that had one arrived."""

    @property
    def parts(self) -> list[object]:
        """All the objects that reading a row can change."""
        return [self, *(part for times in self._times.values() for part in times.parts)]

    def bind(self) -> None:
        """Look up the columns, and refuse a header that lacks them."""
        table = self._table
        column = table.column("time") if self.default else table.require("time")
        self._column = column
        self._read = column and self._reader(column)
        self._bound = table.header

    def read(self, cells: Cells) -> int:
        if self._table.header is not self._bound:
            self.bind()
        if self.default and not (self._column and cells[self._column.position]):
            return self.default()
        assert self._read
        time = self._read(cells)
        if self._table.place.live:
            self._lag = self._table.place.arrival() - time
        return time

    def _reader(self, column: Column) -> Reader[int]:
        table = self._table
        if column.unit in _FORMATS or ":" in column.unit:
            column = column._replace(unit="")
        nanoseconds = table.find("nanosec") or table.header.nanoseconds_beside(column.position)
        unit = table.unit(column, TIME, "--time-unit", table.format.time_unit)
        ahead = table.again and partial(_cells_ahead, table.again)
        fresh = Times(table.place, table.numbers, unit, self._day, table.format.time_format, ahead)
        times = self._times.setdefault(column, fresh)
        read_cells = _time_and_date(table, column)
        date = _date_column(table, column)

        def read(cells: Cells) -> int:
            time = times.read(*read_cells(cells))
            if date and times.uses_dates:
                table.use(date)
            return (
                time + self._fraction(nanoseconds, cells) if nanoseconds and not time % NANOSECONDS else time
            )

        return read

    def _fraction(self, column: Column, cells: Cells) -> int:
        self._table.use(column)
        value = self._table.numbers.read(cells[column.position])
        if not 0 <= value < NANOSECONDS:
            raise BadCell(
                f"{quoted(cells[column.position])} in the column {self._table.title(column)} is not the "
                "nanoseconds of a second. Correct it."
            )
        return round(value)

    def _arrival(self) -> int:
        table = self._table
        if abs(self._lag) > _SAME_CLOCK:
            raise BadCell(
                "it has no time, and the rows before it have times of their own clock. Give it one."
            )
        said = "a row has no time, so such rows are stamped as they arrive."
        titles = [] if self._column or table.ignores("time") else table.header.titles
        if likely := next((title for title in titles if _SOUNDS_LIKE_TIME.search(column_key(title))), None):
            table.warn_once(
                f"{said} If {quoted(likely)} is its time, add {table.renaming('time', likely)}.", said
            )
        else:
            table.note_once(said)
        return table.place.arrival()


def _date_column(table: Table, time: Column) -> Column | None:
    found = table.header.matches("date")
    return found[0] if len(found) == 1 and found[0].position != time.position else None


def _time_and_date(table: Table, time: Column) -> Reader[tuple[str, str]]:
    """The cells of the time and of its separate date. Either may have a column for each part."""
    read_time: Reader[str] = operator.itemgetter(time.position)
    if any(column.position == time.position for column in table.header.matches("second")):
        read_time = _joined(table, ("hour", "minute", "second"), "{:.0f}:{:02.0f}:{:012.9f}") or read_time
    if date := _date_column(table, time):
        return lambda cells: (read_time(cells), cells[date.position])
    if all(map(table.header.matches, ("year", "month", "day"))):
        read_date = _joined(table, ("year", "month", "day"), "{:.0f}-{:.0f}-{:.0f}")
        return lambda cells: (cell := read_time(cells), read_date(cells) if read_date and ":" in cell else "")
    return lambda cells: (read_time(cells), "")


def _joined(table: Table, names: tuple[str, ...], template: str) -> Reader[str] | None:
    columns = [column for name in names if (column := table.column(name))]
    if len(columns) < len(names):
        return None
    return lambda cells: template.format(*(table.numbers.read(cells[column.position]) for column in columns))


def _cells_ahead(again: Callable[[], Table]) -> Iterator[tuple[str, str]]:
    """It stops at a row that cannot be read, which the first reading will come to and tell of."""
    try:
        with quietly():
            table = again()
            rows = table.rows(_time_and_date(table, table.require("time")))
    except InputError:
        return
    while True:
        batch: list[tuple[str, str]] = []
        with quietly(), contextlib.suppress(InputError):
            batch.extend(itertools.islice(rows, _BATCH_ROWS))
        if not batch:
            return
        yield from (cells for cells in batch if cells[0])
