"""A table, however it was saved. It hands out columns by name, and tells of those that nobody asked for."""

import logging
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import NoReturn, TypeVar

from primex.errors import InputError, listed, quoted
from primex.inputs.text import last_line
from primex.inputs.text.cells import BadCell, Numbers, is_missing
from primex.inputs.text.delimited import Delimited
from primex.inputs.text.header import Column, Header
from primex.inputs.text.json_rows import is_json, json_rows
from primex.inputs.text.keyed_rows import Keyed, KeyedRows
from primex.inputs.text.lines import Lines
from primex.inputs.text.log_format import LogFormat
from primex.inputs.text.records import Records
from primex.inputs.text.times import FirstDay, Times
from primex.inputs.text.units import ANGLE, PLAIN, TIME, Quantity

log = logging.getLogger(__name__)

T = TypeVar("T")
Cells = list[str]
Reader = Callable[[Cells], T]
"""Takes one thing from a row, or raises `BadCell`."""


class Table:
    """Rows of cells under a header that has the column `anchor`, or one of several."""

    def __init__(
        self,
        source: Path | Lines | Records | None,
        anchor: str | tuple[str, ...],
        format: LogFormat | None = None,
    ) -> None:
        """Without a `format`, no option applies to this file, and no message suggests one."""
        self._lines = lines = source if isinstance(source, Lines | Records) else Lines(source)
        self.source = lines.source
        self._has_options = format is not None
        self._format = format or LogFormat()
        renames = self._format.columns
        self._rows: KeyedRows | Delimited
        if isinstance(lines, Records):
            self._rows = KeyedRows(lines, lines, renames)
        elif any(map(is_json, lines.peek(1))):
            self._rows = KeyedRows(lines, json_rows(lines), renames)
        else:
            anchors = (anchor,) if isinstance(anchor, str) else anchor
            self._rows = Delimited(lines, anchors, renames if format else None, self._format.header)
        self.numbers = Numbers(self._rows.delimiter == ",", self._format.missing)
        self._asked: set[int] = set()
        self._empty = list(range(len(self.header.titles)))
        self._told: set[object] = set()
        self._recent = deque[Cells](maxlen=200)
        self._fewest_cells = len(self.header.titles)
        self._times: dict[Column, Times] = {}

    @property
    def header(self) -> Header:
        return self._rows.header

    @property
    def parts(self) -> list[object]:
        """All the objects that reading a row can change."""
        return [self, self._rows, self.numbers, *self._times.values()]

    def load(self, rows: Iterable[Keyed]) -> None:
        """For a table of `Records`: go on with these."""
        assert isinstance(self._rows, KeyedRows)
        self._rows.load(rows)

    def fail(self, problem: str) -> NoReturn:
        self._lines.fail(problem)

    def warn_once(self, problem: str, kind: str = "") -> None:
        """Warn at this line, unless the same problem, or one of the same `kind`, has been told of."""
        if (kind or problem) not in self._told:
            self._told.add(kind or problem)
            self._lines.warn(problem)

    def find(self, name: str) -> Column | None:
        """The column of this name, whatever its unit."""
        found = self.header.matches(name)
        if len(found) > 1:
            self.fail(f"two columns are called {quoted(name)}. Rename one.")
        return found[0] if found else None

    def column(self, name: str) -> Column | None:
        """`find` a column, which then counts as used."""
        if column := self.find(name):
            self._asked.add(column.position)
        return column

    def require(self, name: str) -> Column:
        if isinstance(self._rows, KeyedRows) and self._recent and not self.header.matches(name):
            self._rows.expect(name)
        column = self.column(name)
        if column is None and isinstance(self._lines, Records) and not self.header.titles:
            raise InputError(f"{self.source}: there are no rows. Give some.")
        if column is None:
            remedy = f"Add it, or name yours with {self.renaming(name)}." if self._has_options else "Add it."
            self.fail(f"no column {quoted(name)} among {listed(map(quoted, self.header.titles))}. {remedy}")
        return column

    def renaming(self, name: str) -> str:
        """How a user says which of their columns this is."""
        if isinstance(self._lines, Records):
            return f'log_format=LogFormat(columns={{"{name}": "NAME"}})'
        return f"--column {name}=NAME"

    def optional(self, name: str, quantity: Quantity = PLAIN) -> Reader[float] | None:
        """`number` for a column that need not be there. One like `vx (model)` is left to `tell_unused`."""
        usable = any(
            column.renamed or not (column.unit and quantity.units) or column.unit in quantity.units
            for column in self.header.matches(name)
        )
        return self.number(self.require(name), quantity) if usable else None

    def number(self, column: Column, quantity: Quantity = PLAIN) -> Reader[float]:
        """Reads the column in metres, radians and seconds. A missing value is NaN."""
        self._asked.add(column.position)
        option = ("--angle-unit", self._format.angle_unit) if quantity is ANGLE else ("", None)
        size = quantity.units.get(self._unit(column, quantity, *option) or "", 1.0)
        read = self.numbers.read
        position = column.position
        return lambda cells: read(cells[position]) * size

    def text(self, column: Column) -> Reader[str]:
        """Reads the column as it is written. A missing value is empty."""
        self._asked.add(column.position)
        return lambda cells: "" if is_missing(cells[column.position]) else cells[column.position]

    def times(self, day: FirstDay | None = None) -> Reader[int]:
        """Reads the column `time`, in nanoseconds."""
        column = self.require("time")
        if column.unit in ("utc", "gmt", "iso", "iso 8601", "unix", "epoch") or ":" in column.unit:
            column = column._replace(unit="")  # These are formats, which the cells reveal anyway.
        unit = self._unit(column, TIME, "--time-unit", self._format.time_unit)
        read = self._times.setdefault(column, Times(self.source, self.numbers, unit, day)).read
        position = column.position
        return lambda cells: read(cells[position])

    def rows(self, read: Reader[T], *, logged: bool = True) -> Iterator[T]:
        """What `read` makes of each row. A table that was `logged` may have been cut off in its last line."""
        lines = self._lines
        for cells in self._rows:
            try:
                doubt = self._doubt_of_end(cells) if lines.unfinished and logged else ""
                if len(cells) != len(self.header.titles):
                    cells = self._fitted(cells)
                self._recent.append(cells)
                row = read(cells)
            except BadCell as error:
                lines.refuse_row(str(error))
                continue
            if doubt:
                lines.warn(doubt)
            if self._empty:
                self._empty = [k for k in self._empty if not cells[k]]
            lines.may_be_cut = logged
            yield row

    def tell_unused(self, sparing: Iterable[str] = ()) -> None:
        """Warn, once, of each column that holds something and was not asked for. `sparing` may yet be."""
        titles = self.header.titles
        fine = {*self._asked, *self._empty, *(c.position for n in sparing for c in self.header.matches(n))}
        if titles and titles[0] in ("", "Unnamed: 0"):  # The row numbers of pandas and R.
            fine.add(0)
        unused = [k for k in range(len(titles)) if k not in fine and k not in self._told]
        self._told.update(unused)
        if unused:
            names = listed(quoted(titles[k]) if titles[k] else f"number {k + 1}" for k in unused)
            subject = f"the column {names} is" if len(unused) == 1 else f"the columns {names} are"
            log.warning("%s: %s not used.", self.source, subject)

    def _unit(self, column: Column, quantity: Quantity, option: str, declared: str | None) -> str | None:
        """The unit in the header, or else the one that an option declares."""
        title = quoted(self.header.titles[column.position])
        unit = column.unit
        units = quantity.units
        if not unit:
            return declared
        first_time = column not in self._told
        self._told.add(column)
        if unit not in units:
            if units and not column.renamed:
                one_of_each = {size: unit for unit, size in reversed(units.items())}
                self.fail(
                    f"the column {title} is in {quoted(unit)}, which is no known unit of {quantity.name}. "
                    f"Use one of {listed(one_of_each[size] for size in dict.fromkeys(units.values()))}."
                )
            if first_time:
                log.warning(
                    "%s: the unit %s of column %s is not converted.", self.source, quoted(unit), title
                )
            return declared
        if declared and units[declared] != units[unit]:
            self.fail(
                f"the column {title} is in {unit}, but {option} says {declared}. "
                f"Drop the option, or give it for another file alone: {option} FILE:{declared}."
            )
        if first_time and column.renamed and not declared and units[unit] != 1:
            log.info("%s: the column %s was converted from %s.", self.source, title, unit)
        return unit

    def _fitted(self, cells: Cells) -> Cells:
        width = len(self.header.titles)
        delimiter = self._rows.delimiter
        # Without a delimiter to mark it, a missing cell would shift its neighbours into wrong columns.
        if any(cells[width:]) or (delimiter == " " and len(cells) < width):
            hint = " With decimal commas, separate cells by semicolons." if delimiter == "," else ""
            raise BadCell(f"{len(cells)} cells under a header of {width}. Correct the row.{hint}")
        self._fewest_cells = min(self._fewest_cells, len(cells))
        return (cells + [""] * width)[:width]

    def _doubt_of_end(self, cells: Cells) -> str:
        sensor = [column.position for column in self.header.matches("sensor")]
        return last_line.judge(cells, self._recent, self._fewest_cells, self._asked, sensor)
