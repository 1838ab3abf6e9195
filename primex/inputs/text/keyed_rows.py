"""Rows that each bring their own keys: the records of JSON, Python and every format that is not text."""

import itertools
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator

from primex.inputs.text.cells import BadCell
from primex.inputs.text.flattening import GROUP, Flattener, Record
from primex.inputs.text.header import Header, alternatives, column_key
from primex.inputs.text.lines import Numbered
from primex.inputs.text.log_format import LogFormat

_KEYS_WITHIN = 1000
"""Rows. A column that is often left out has most likely been seen by then."""


class RecordSource(Numbered, ABC):
    """All that a format has to do. It keeps `number` at the record that it has just given."""

    unit = "record"

    @abstractmethod
    def __iter__(self) -> Iterator[Record]: ...


class KeyedRows:
    """The header holds the keys of the first rows, and grows when a later row brings another."""

    delimiter = ""

    def __init__(self, place: Numbered, records: Iterable[Record], format: LogFormat) -> None:
        """`place` follows the `records` as they are read."""
        self._place = place
        self._renames = format.columns
        self._flattener = Flattener(format.paths)
        self.header = Header((), format.columns)
        self._row: dict[str, str] = {}
        """The row just given, with only the keys that its record had."""
        self._positions: dict[str, int] = {}
        self._groups: frozenset[int] = frozenset()
        self._cells: list[str] = []
        self.load(records)

    def load(self, records: Iterable[Record]) -> None:
        """Go on with these records, under the header so far."""
        place = self._place
        numbered = self._flattened(records)
        ahead = []
        for number, row in itertools.islice(numbered, 1 if place.live else _KEYS_WITHIN):
            ahead.append((number, row))
            place.may_be_cut = True
        self._add({key: cell for _, row in ahead for key, cell in row.items()})
        place.number = ahead[0][0] if ahead else place.number
        self._numbered = itertools.chain(ahead, numbered)

    def __iter__(self) -> Iterator[list[str]]:
        for number, row in self._numbered:
            self._row = row
            self._place.number = number
            self._place.unfinished = False  # Its closing brace shows that it is whole.
            if any(cells := self._cells_of(self._row)):
                yield cells

    def refuse(self, problem: str) -> None:
        self._place.refuse_row(problem)

    def given(self) -> set[int]:
        """The positions of the keys that the row just given has, even if their cells are empty."""
        return {self._positions[key] for key in self._row}

    def expect(self, name: str) -> None:
        """Add a column that no row has had yet, since a row may leave out a missing value."""
        self._add({alternatives(self._renames.get(name, name))[-1]: ""})

    def _flattened(self, records: Iterable[Record]) -> Iterator[tuple[int, dict[str, str]]]:
        for record in records:
            number = self._place.number
            try:
                for row in self._flattener.rows(record):
                    yield number, row
            except BadCell as error:
                self._place.refuse_row(str(error))

    def _add(self, row: dict[str, str]) -> None:
        if not (new := [key for key in row if key not in self._positions]):
            return
        titles = list(self.header.titles)
        places = {column_key(title): k for k, title in enumerate(titles)}
        for key in new:
            self._positions[key] = places.setdefault(column_key(key), len(titles))
            if self._positions[key] == len(titles):
                titles.append(key)
                self._cells.append("")
        self._groups |= {self._positions[key] for key in new if row[key] == GROUP}
        self.header = Header(titles, self._renames, self._groups)

    def _cells_of(self, row: dict[str, str]) -> list[str]:
        self._cells = [""] * len(self.header.titles)
        self._add(row)
        for key, cell in row.items():
            self._cells[self._positions[key]] = cell
        return self._cells
