"""Steps whose rows a program hands over one step at a time. They are checked as live input is."""

import contextlib
import copy
from collections.abc import Iterator, Mapping

from primex import limits
from primex.checkpoint import Checkpoint
from primex.errors import InputError, listed, quoted
from primex.estimation.reading import NANOSECONDS
from primex.estimation.sensor import Sensor
from primex.inputs.logs.naming import StepNaming
from primex.inputs.logs.row import IMPOSSIBLE, Row, fingerprint
from primex.inputs.logs.row_reader import RowReader
from primex.inputs.logs.row_times import RowTimes
from primex.inputs.logs.screening import Screening
from primex.inputs.logs.sensor_rows import Source, detail_names, value_names
from primex.inputs.logs.step_builder import DUPLICATE, StepBuilder
from primex.inputs.steps import Step
from primex.inputs.text.cells import BadCell, Numbers, format_time
from primex.inputs.text.flattening import GROUP, Record, cell_of
from primex.inputs.text.header import Header
from primex.inputs.text.lines import Numbered
from primex.inputs.text.log_format import LogFormat
from primex.inputs.text.records import Records
from primex.inputs.text.table import Cells, Table
from primex.inputs.text.times import FirstDay, Times
from primex.networks.geodesy import Frame

SOURCE = "measurements"


class PushedSteps(StepBuilder):
    _naming: StepNaming

    def __init__(
        self, sensors: Mapping[str, Sensor], frame: Frame, format: LogFormat, acquires: bool, associates: bool
    ) -> None:
        naming = StepNaming(associate=associates)
        screening = Screening(acquires)
        super().__init__(SOURCE, sensors, format, naming)
        self._format = format
        self._day = FirstDay()
        numbers = Numbers(comma_separated=False)
        self._step_times = Times(
            Numbered("time", live=False), numbers, format.time_unit, self._day, format.time_format
        )
        self._last: int | None = None
        self._used: dict[int, int] = {}
        """The rows that a later step could still be given again, by fingerprint, and their times."""
        self._records = Records(SOURCE)
        self._table = Table(self._records, "time", format)
        self._records.ignored = self.ignored
        self._row_times = RowTimes(self._table, self._day)
        source = Source.of(self._table, frame, sensors, screening)
        self._reader = RowReader(source, sensors, naming, is_live=True)
        self._changing = self._day, *self._step_times.parts, frame, screening, naming
        self._told_of: Header | None = None
        """The header whose unused columns have been warned of."""

    @contextlib.contextmanager
    def attempt(self) -> Iterator[None]:
        """If the block fails, the rows that it took leave no unit, column, origin, name or count behind."""
        checkpoint = Checkpoint(self, *self._changing, *self._table.parts, *self._row_times.parts)
        try:
            yield
        except BaseException:
            checkpoint.restore()
            self._reader.bound = None
            self._records.ignored = self.ignored
            raise

    def take(self, time: object, rows: list[Record]) -> Step:
        now = self._time_of(time, self._step_times)
        self._row_times.default = lambda: now
        self._table.load(self._numbered(rows))
        self._check_width()
        taken = [row for own in self._table.rows(lambda cells: self._read(cells, now)) for row in own]
        if rows and self._table.header is not self._told_of:
            self._told_of = self._table.header
            self._table.tell_unused(sparing=self._reader.may_be_used)
        fresh = [*self._in_time(taken)]
        step = self.step(fresh, now)
        self._last = now
        self._used = {own: time for own, time in self._used.items() if time >= now}
        self._used |= {fingerprint(row): time for row in fresh if (time := self._as_written(row)) >= now}
        if step.readings:
            self._naming.settle()
        return step

    def peek(self, time: object) -> int:
        """A later time in nanoseconds, as `take` would read it. Nothing changes."""
        return self._time_of(time, copy.deepcopy(self._step_times))

    def _time_of(self, time: object, times: Times) -> int:
        try:
            now = times.read(cell_of(time) or str(time))
        except (BadCell, ValueError) as error:
            raise InputError(f"time: {error}") from None
        if self._last is not None and now < self._last:
            raise InputError(
                f"time: {format_time(now)} s is before the last step, at {format_time(self._last)} s. "
                "Give the steps in order."
            )
        return now

    def _numbered(self, rows: list[Record]) -> Iterator[Record]:
        for number, row in enumerate(rows, 1):
            self._records.number = number
            yield row

    def _check_width(self) -> None:
        if len(self._table.header.titles) > limits.KEYS + len(self._sensors) * limits.KEYS_PER_SENSOR:
            self._table.fail(
                f"the rows have had over {limits.KEYS:,} different keys. Keep to a log's columns."
            )

    def _read(self, cells: Cells, now: int) -> list[Row]:
        rows = self._reader.rows(cells, self._row_times.read)
        first = rows[0]
        self._allow_for(first.marks)
        written = self._as_written(first)
        if written > now + self._span:
            raise BadCell(
                f"its time, {format_time(written)} s, is after the step's, {format_time(now)} s. "
                "Give it with a later step, or set group_within in the log_format."
            )
        if written < now - limits.DELAY * NANOSECONDS:
            raise BadCell(
                f"its time, {format_time(written)} s, is far from the step's, {format_time(now)} s. "
                "Put both on one clock and unit."
            )
        if len(rows) == 1 and first.sensor >= 0 and not (first.numbers or first.marks & IMPOSSIBLE):
            self._refuse_misspelt(cells, self._sensors[first.sensor])
        return rows

    def _as_written(self, row: Row) -> int:
        """Its time without its sensor's `time_offset`."""
        return row.time - (self._sensors[row.sensor].time_offset if row.sensor >= 0 else 0)

    def _refuse_misspelt(self, cells: Cells, sensor: Sensor) -> None:
        """A row may say that its sensor read nothing. One with a value under another key meant more."""
        titles = self._table.header.titles
        row = {titles[k]: cells[k] for k in sorted(self._table.given()) if cells[k] != GROUP}
        header = Header(row, self._format.columns)
        if any(map(header.matches, [*value_names(sensor), sensor.name])):
            return
        expected = ["time", "sensor", "target", *detail_names(sensor)]
        known = {column.position for name in expected for column in header.matches(name)} | header.ignored
        if others := [quoted(key) for k, (key, cell) in enumerate(row.items()) if cell and k not in known]:
            raise BadCell(
                f"sensor {quoted(sensor.name)} reads {listed(sensor.columns)}, and this row has "
                f"{listed(others)} instead. Rename the key, or use None for no reading."
            )

    def _in_time(self, rows: list[Row]) -> Iterator[Row]:
        for row in rows:
            if row.numbers and self._last is not None and self._as_written(row) < self._last:
                self._note("late", row, "is from before the last step, and is not used. Give it sooner")
            elif row.numbers and fingerprint(row) in self._used:
                self._note("duplicate", row, DUPLICATE)
            else:
                yield row
