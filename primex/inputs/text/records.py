"""Rows that a program hands over: dictionaries, or a DataFrame.

A DataFrame is known by its methods, so pandas is never imported.
"""

import os
from collections.abc import Iterable, Iterator, Mapping, Sized
from typing import Any, TypeAlias

from primex.errors import InputError, quoted
from primex.inputs.text.flattening import Record
from primex.inputs.text.header import column_key
from primex.inputs.text.keyed_rows import RecordSource

Rows: TypeAlias = Iterable[Any]
"""Dictionaries or named tuples, a single dictionary, a DataFrame, or a dictionary of columns."""

_EXAMPLE = '[{"time": 0, "sensor": "a", "range": 1.5}]'


class Records(RecordSource):
    """They can be read any number of times. Messages count the rows from 1."""

    unit = "row"

    def __init__(self, source: str, rows: Rows = ()) -> None:
        super().__init__(source, live=False)
        self._columns = _columns_of(rows)
        self._rows: list[Any] = []
        if self._columns is not None:
            self._check_lengths(self._columns)
        elif _is_row(rows):
            self._rows = [rows]
        elif isinstance(rows, Iterable) and not isinstance(rows, str | bytes):
            self._rows = list(rows)
        else:
            raise InputError(f"{self.source}: expected rows such as {_EXAMPLE}, got {quoted(rows)}.")

    def __str__(self) -> str:
        return self.source

    def __iter__(self) -> Iterator[Record]:
        checked: list[object] = []
        titles: list[str] = []
        for number, (keys, values) in enumerate(self._keys_and_values(), 1):
            self.number = number
            if keys != checked:
                titles = self._titles(keys)
                checked = keys
            yield dict(zip(titles, values, strict=True))

    def _keys_and_values(self) -> Iterator[tuple[list[Any], Iterable[object]]]:
        if self._columns:
            keys = [key for key, _ in self._columns]
            for values in zip(*(column for _, column in self._columns), strict=True):
                yield keys, values
        for number, row in enumerate(self._rows, 1):
            if not _is_row(row):
                self.number = number
                self.fail(f"{quoted(row)} is not a row. Give each as a dictionary, as in {_EXAMPLE}.")
            items = [*(row._asdict() if isinstance(row, tuple) else row).items()]  # type: ignore[attr-defined]
            yield [key for key, _ in items], [value for _, value in items]

    def _titles(self, keys: list[object]) -> list[str]:
        titles = [*map(str, keys)]
        seen = set()
        for title in titles:
            if column_key(title) in seen:
                self.fail(f"two columns are called {quoted(title)}. Rename one.")
            seen.add(column_key(title))
        return titles

    def _check_lengths(self, columns: list[tuple[Any, Any]]) -> None:
        for title, column in columns:
            if len(column) != len(columns[0][1]):
                raise InputError(
                    f"{self.source}: the column {quoted(title)} has {len(column):,} values, and "
                    f"{quoted(columns[0][0])} has {len(columns[0][1]):,}. Give each one for every row."
                )


Log: TypeAlias = str | Records
"""A file's path, "-" for standard input, or rows."""


def one_log(given: object, name: str) -> Log:
    """Rows take the `name` in messages."""
    if isinstance(given, str | os.PathLike):
        return os.fspath(given)
    return given if isinstance(given, Records) else Records(name, given)  # type: ignore[arg-type]


def logs_of(given: Any, name: str) -> list[Log]:
    """From one log, or from a list of files and tables."""
    if _is_log(given) or _is_row(given) or not isinstance(given, Iterable):
        return [one_log(given, name)]
    items = list(given)
    if not all(map(_is_log, items)):
        return [Records(name, items)]
    return [one_log(item, f"{name}[{k}]") for k, item in enumerate(items)]


def _is_log(given: object) -> bool:
    return isinstance(given, str | os.PathLike | Records) or bool(_columns_of(given))


def _is_row(given: object) -> bool:
    return hasattr(given, "_asdict" if isinstance(given, tuple) else "items")


def _columns_of(given: Any) -> list[tuple[Any, Any]] | None:
    """The titles and values of a table that is held by column. None for anything else."""
    if fields := getattr(getattr(given, "dtype", None), "names", None):  # A structured array.
        return [(title, given[title].reshape(-1)) for title in fields]
    if not hasattr(given, "items"):
        return None
    columns = [*given.items()]
    if not all(_is_column(values) for _, values in columns):
        return None
    return columns + _index_columns(given, [title for title, _ in columns])


def _is_column(values: object) -> bool:
    is_single = isinstance(values, str | bytes | Mapping) or getattr(values, "ndim", 1) == 0
    return isinstance(values, Sized) and not is_single


def _index_columns(table: Any, titles: list[object]) -> list[tuple[Any, Any]]:
    """A DataFrame's index counts if it has a name, or holds times."""
    columns = []
    for level, name in enumerate(getattr(getattr(table, "index", None), "names", ())):
        values = table.index.get_level_values(level)
        title = "time" if name is None and values.dtype.kind in "mM" else name
        if title is not None and title not in titles:
            columns.append((title, values))
    return columns
