"""Rows that each bring their own keys, as JSON objects and Python dictionaries do."""

import itertools
from collections.abc import Iterable, Iterator, Mapping

from primex.inputs.text.header import Header, Renames, alternatives, column_key
from primex.inputs.text.lines import Numbered

Keyed = Mapping[str, object]

_KEYS_WITHIN = 1000
"""Rows. A column that is often left out has most likely been seen by then."""


class KeyedRows:
    """The header holds the keys of the first rows, and grows when a later row brings another."""

    delimiter = ""

    def __init__(self, place: Numbered, rows: Iterable[Keyed], renames: Renames) -> None:
        """`place` follows the `rows` as they are read."""
        self._place = place
        self._renames = renames
        self.header = Header((), renames)
        self._positions: dict[str, int] = {}
        self._cells: list[str] = []
        self.load(rows)

    def load(self, rows: Iterable[Keyed]) -> None:
        """Go on with these rows, under the header so far."""
        place = self._place
        numbered = ((place.number, row) for row in rows)
        ahead = []
        for number, row in itertools.islice(numbered, 1 if place.live else _KEYS_WITHIN):
            ahead.append((number, row))
            place.may_be_cut = True
        self._add(key for _, row in ahead for key in row)
        place.number = ahead[0][0] if ahead else place.number
        self._rows = itertools.chain(ahead, numbered)

    def __iter__(self) -> Iterator[list[str]]:
        for number, row in self._rows:
            self._place.number = number
            self._place.unfinished = False  # Its closing brace shows that it is whole.
            if any(cells := self._cells_of(row)):
                yield cells

    def expect(self, name: str) -> None:
        """Add a column that no row has had yet, since a row may leave out a missing value."""
        self._add(alternatives(self._renames.get(name, name))[-1:])

    def _add(self, keys: Iterable[str]) -> None:
        if not (new := [key for key in keys if key not in self._positions]):
            return
        titles = list(self.header.titles)
        places = {column_key(title): k for k, title in enumerate(titles)}
        for key in new:
            self._positions[key] = places.setdefault(column_key(key), len(titles))
            if self._positions[key] == len(titles):
                titles.append(key)
                self._cells.append("")
        self.header = Header(titles, self._renames)

    def _cells_of(self, row: Keyed) -> list[str]:
        self._cells = [""] * len(self.header.titles)
        self._add(row)
        for key, value in row.items():
            self._cells[self._positions[key]] = "" if value is None else str(value).strip()
        return self._cells
