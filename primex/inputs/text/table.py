"""A table, however it was saved. It hands out columns by name, and tells of those that nobody asked for."""

import logging
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import NoReturn, TypeVar

from primex import limits
from primex.errors import InputError, listed, quoted
from primex.inputs.text import last_line
from primex.inputs.text.binary import check_rows
from primex.inputs.text.cells import BadCell, Numbers, OtherRecord, is_missing
from primex.inputs.text.delimited import Delimited
from primex.inputs.text.flattening import GROUP, LIST, Record
from primex.inputs.text.header import Column, Header, is_ignored
from primex.inputs.text.json_rows import is_json, json_rows
from primex.inputs.text.keyed_rows import KeyedRows, RecordSource
from primex.inputs.text.lines import Lines
from primex.inputs.text.log_format import LogFormat
from primex.inputs.text.records import Records
from primex.inputs.text.selection import Selection, conditions, position_of
from primex.inputs.text.units import ANGLE, PLAIN, Quantity

log = logging.getLogger(__name__)

T = TypeVar("T")
Cells = list[str]
Reader = Callable[[Cells], T]
"""Takes one thing from a row, or raises `BadCell`."""

OTHER_RECORDS = "other records"
LEFT_OUT = "left out"
_TITLES_SHOWN = 40
"""A message of a ROS bag has about as many fields."""


class Table:
    """Rows of cells under a header. In a text, the header has the column `anchor`, or one of several."""

    def __init__(
        self,
        source: Path | Lines | RecordSource,
        anchor: str | tuple[str, ...],
        format: LogFormat | None = None,
    ) -> None:
        """Without a `format`, no option applies to this file, and no message suggests one."""
        self.place = place = Lines(source) if isinstance(source, Path) else source
        self.source = place.source
        self._has_options = format is not None
        self.format = format or LogFormat()
        self.again: Callable[[], Table] | None = None
        """Opens it a second time, to look ahead. A pipe cannot be."""
        self._rows: KeyedRows | Delimited
        if isinstance(place, RecordSource):
            self._rows = KeyedRows(place, place, self.format)
        elif any(map(is_json, place.peek(1))):
            self._rows = KeyedRows(place, json_rows(place), self.format)
        else:
            anchors = (anchor,) if isinstance(anchor, str) else anchor
            self._rows = Delimited(place, anchors, format.columns if format else None, self.format.header)
        self.numbers = Numbers(self._rows.delimiter == ",", self.format.missing)
        self._conditions = [*conditions(self.format.where).values()]
        self._selection: Selection | None = None
        self._unmet: tuple[str, str] | None = None
        self._left_out = 0
        self._asked: set[int] = set()
        self._empty: list[int] = []
        """The columns, of the first `_width`, in which no row that was read has had a value."""
        self._width = 0
        self._recent = deque[Cells](maxlen=200)
        self._fewest_cells = len(self.header.titles)

    @property
    def header(self) -> Header:
        return self._rows.header

    @property
    def is_keyed(self) -> bool:
        return isinstance(self._rows, KeyedRows)

    @property
    def parts(self) -> list[object]:
        """All the objects that reading a row can change."""
        return [self, self.place, self._rows, self.numbers]

    def given(self) -> set[int]:
        """The positions of the keys that the record just read has, even if their cells are empty."""
        assert isinstance(self._rows, KeyedRows)
        return self._rows.given()

    def load(self, records: Iterable[Record]) -> None:
        """For a table of `Records`: go on with these."""
        assert isinstance(self._rows, KeyedRows)
        self._rows.load(records)

    def fail(self, problem: str) -> NoReturn:
        self.place.fail(problem)

    def warn_once(self, problem: str, kind: str = "") -> None:
        """Warn at this line, unless the same problem, or one of the same `kind`, has been told of."""
        if self.place.is_news(kind or problem):
            self.place.warn(problem)

    def note_once(self, text: str, kind: str = "") -> None:
        if not kind or self.place.is_news(kind):
            self.place.note(text)

    def title(self, column: Column) -> str:
        return quoted(self.header.titles[column.position])

    def find(self, name: str) -> Column | None:
        """The column of this name, whatever its unit."""
        found = self.header.matches(name)
        if len(found) > 1:
            self.fail(f"two columns are called {quoted(name)}. Rename one.")
        return found[0] if found else None

    def column(self, name: str) -> Column | None:
        """`find` a column, which then counts as used."""
        if column := self.find(name):
            self.use(column)
        return column

    def use(self, column: Column) -> None:
        self._asked.add(column.position)

    def ignores(self, name: str) -> bool:
        return is_ignored(name, self.format.columns)

    def require(self, name: str) -> Column:
        if isinstance(self._rows, KeyedRows) and self._recent and not (self.find(name) or self.ignores(name)):
            self._rows.expect(name)
        column = self.column(name)
        if column is None and isinstance(self.place, RecordSource) and not self.header.titles:
            raise InputError(f"{self.source}: there are no rows. Give some.")
        if column is None:
            remedy = f"Add it, or name yours with {self.renaming(name)}." if self._has_options else "Add it."
            self.fail(f"no column {quoted(name)} among {self.titles()}. {remedy}")
        return column

    def titles(self, positions: Iterable[int] | None = None) -> str:
        """For a message: those of these columns, or of all."""
        header = self.header
        shown = range(len(header.titles)) if positions is None else sorted(positions)
        return listed((quoted(header.titles[k]) for k in shown if k not in header.groups), _TITLES_SHOWN)

    def renaming(self, name: str, theirs: str = "NAME") -> str:
        """How a user says which of their columns this is. If `theirs` is empty, that none is."""
        if isinstance(self.place, Records):
            return f'log_format=LogFormat(columns={{"{name}": "{theirs}"}})'
        return f"--column {name}={theirs}"

    def optional(self, name: str, quantity: Quantity = PLAIN) -> Reader[float] | None:
        """`number` for a column that need not be there. One like `vx (model)` is left to `tell_unused`."""
        usable = any(
            column.renamed or not (column.unit and quantity.units) or column.unit in quantity.units
            for column in self.header.matches(name)
        )
        return self.number(self.require(name), quantity) if usable else None

    def number(self, column: Column, quantity: Quantity = PLAIN) -> Reader[float]:
        """Reads the column in metres, radians and seconds. A missing value is NaN."""
        self.use(column)
        option = ("--angle-unit", self.format.angle_unit) if quantity is ANGLE else ("", None)
        size = quantity.units.get(self.unit(column, quantity, *option) or "", 1.0)
        read = self.numbers.read
        position = column.position
        return lambda cells: read(cells[position]) * size

    def text(self, column: Column) -> Reader[str]:
        """Reads the column as it is written. A missing value is empty."""
        self.use(column)
        return lambda cells: "" if is_missing(cells[column.position]) else cells[column.position]

    def selects_by(self, path: str) -> bool:
        return any(each.path == path for each in self._conditions)

    def keep_conditions_that_apply(self, own: Iterable[str]) -> None:
        """Of the general conditions of `--where`, those on columns that it lacks are for other files."""
        mine = conditions(own)
        self._conditions = [
            each
            for each in self._conditions
            if each.path in mine or position_of(each, self.header) is not None
        ]

    def rows(self, read: Reader[T], *, logged: bool = True) -> Iterator[T]:
        """What `read` makes of each row. A table that was `logged` may have been cut off in its last line."""
        place = self.place
        for count, cells in enumerate(self._rows, 1):
            if count > limits.LOG_ROWS and not place.live:
                check_rows(self.source, count)
            try:
                doubt = self._doubt_of_end(cells) if place.unfinished and logged else ""
                if len(cells) != len(self.header.titles):
                    cells = self._fitted(cells)
                if self._conditions and (failed := self._selected().unmet(cells)):
                    self._unmet = failed
                    self._left_out += 1
                    if place.live:
                        place.note("rows that do not meet --where are left out, and counted.")
                    place.ignored[LEFT_OUT] += 1
                    continue
                self._recent.append(cells)
                row = read(cells)
            except OtherRecord:
                self._recent.pop()
                place.ignored[OTHER_RECORDS] += 1
                continue
            except BadCell as error:
                self._rows.refuse(self._explained(str(error), cells))
                continue
            if doubt:
                place.warn(doubt)
            if self._width < len(cells):
                self._empty += range(self._width, len(cells))
                self._width = len(cells)
            if self._empty:
                self._empty = [k for k in self._empty if not cells[k]]
            place.may_be_cut = logged
            yield row

    def tell_of_selection(self) -> None:
        """Once all rows are read. A condition that no row meets, or without a column, is likely mistyped."""
        if self._unmet and not self._recent:
            self._refuse_selection(*self._unmet)
        for each in self._conditions:
            if position_of(each, self.header) is None:
                self.warn_once(f"there is no column {quoted(each.path)} for --where. Correct the option.")
        if self._left_out:
            self.note_once(f"{self._left_out:,} row(s) do not meet --where, and are left out.")

    def tell_unused(self, sparing: Iterable[str] = ()) -> None:
        """Tell, once, of each column that holds something and was not asked for. `sparing` may yet be."""
        header = self.header
        titles = header.titles
        spared = (column.position for name in sparing for column in header.matches(name))
        added = (k for name in self.place.added_keys for k in header.titled(name))
        fine = {*self._asked, *self._empty, *header.ignored, *spared, *added}
        if titles and titles[0] in ("", "Unnamed: 0"):  # The row numbers of pandas and R.
            fine.add(0)
        unused = [k for k in range(self._width) if k not in fine and k not in header.groups]
        if unused := [k for k in unused if self.place.is_news(("unused", titles[k] or k))]:
            names = listed(quoted(titles[k]) if titles[k] else f"number {k + 1}" for k in unused)
            subject = f"the column {names} is" if len(unused) == 1 else f"the columns {names} are"
            level = logging.INFO if self.place.has_spare_keys else logging.WARNING
            log.log(level, "%s: %s not used.", self.source, subject)

    def unit(self, column: Column, quantity: Quantity, option: str, declared: str | None) -> str | None:
        """The unit in the header, or else the one that an option declares."""
        title = self.title(column)
        unit = column.unit
        units = quantity.units
        if not unit:
            return declared
        first_time = self.place.is_news(("unit", title))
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

    def _selected(self) -> Selection:
        if not (self._selection and self._selection.header is self.header):
            self._selection = Selection(self._conditions, self.header)
            self._asked |= self._selection.positions
        return self._selection

    def _refuse_selection(self, path: str, cell: str) -> NoReturn:
        if self.header.titled(path) or self.header.matches(path):
            cause = f"In the last, {quoted(path)} is {quoted(cell)}"
        else:
            cause = f"There is no column {quoted(path)} among {self.titles()}"
        raise InputError(
            f"{self.source}: no row meets --where. {cause}. Correct the option, or give it for another file "
            "alone: --where FILE:COLUMN=VALUE."
        )

    def _explained(self, problem: str, cells: Cells) -> str:
        """A column that holds no single value is the likelier cause of any problem with its row."""
        titles = self.header.titles
        for k in sorted(self._asked):
            if cells[k : k + 1] in ([GROUP], [LIST]):
                name = next((way.name for way in self.header.meanings[k]), titles[k])
                inner = next((title for title in titles if title.startswith(f"{titles[k]}.")), None)
                return (
                    f"the column {quoted(titles[k])} holds several values. Name the one that is meant, "
                    f"as in {self.renaming(name, inner or f'{titles[k]}.0')}."
                )
        return problem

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
