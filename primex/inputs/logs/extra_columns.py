"""Columns that say more about a reading. A log may use their names for something else."""

from collections.abc import Callable
from typing import Generic, TypeVar

from primex.errors import InputError
from primex.inputs.text.cells import BadCell
from primex.inputs.text.header import Column
from primex.inputs.text.records import Records
from primex.inputs.text.table import Cells, Reader, Table

T = TypeVar("T")


def how_to_ignore(table: Table, names: list[str]) -> str:
    options = " ".join(table.renaming(name, "") for name in names)
    return f"To ignore {'it' if len(names) == 1 else 'them'}, add {options}."


class ExtraColumns(Generic[T]):
    """Says how they are taken. Until they have given a value, a cell that makes no sense is passed over."""

    def __init__(
        self,
        table: Table,
        columns: dict[str, Column],
        meaning: str,
        make: Callable[[], Reader[T | None]],
        *,
        is_needed: bool = False,
        is_always_optional: bool = False,
    ) -> None:
        """`make` gives their reader, which gives None for no value. `columns` are by our names.

        If they are needed, or a program has made the rows, nothing is passed over. If they are always
        optional, any bad cell is.
        """
        self._table = table
        self._columns = columns
        self._meaning = meaning
        self._is_needed = is_needed or isinstance(table.place, Records)
        self._is_always_optional = is_always_optional
        self._is_proven = False
        self._is_declared = any(column.renamed for column in columns.values())
        self._read: Reader[T | None] = lambda _: None
        try:
            self._read = make()
        except InputError as error:
            if self._is_needed or self._is_declared:
                raise
            self._pass_over(str(error).removeprefix(table.place.here))

    def read(self, cells: Cells) -> T | None:
        try:
            value = self._read(cells)
        except BadCell as error:
            if self._is_needed:
                raise
            if (self._is_proven or self._is_declared) and not self._is_always_optional:
                raise BadCell(f"{error} {how_to_ignore(self._table, [*self._columns])}") from None
            self._pass_over(str(error))
            return None
        if value is not None and not self._is_proven:
            self._is_proven = True
            if not (self._is_declared or self._is_needed or self._table.format.is_own):
                self._table.note_once(
                    f"{self._subject} taken as {self._meaning}. {self._remedy}", self._meaning
                )
        return value

    @property
    def _subject(self) -> str:
        titles = ", ".join(map(self._table.title, self._columns.values()))
        return f"the column {titles} is" if len(self._columns) == 1 else f"the columns {titles} are"

    @property
    def _remedy(self) -> str:
        return how_to_ignore(self._table, [*self._columns])

    def _pass_over(self, problem: str) -> None:
        for column in self._columns.values():
            self._table.use(column)
        self._table.warn_once(
            f"{problem} In such rows, {self._subject} not taken as {self._meaning}. {self._remedy}",
            f"not {self._meaning}",
        )
