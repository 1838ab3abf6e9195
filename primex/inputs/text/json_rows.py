"""Rows as JSON objects: one a line, or all in an array."""

import itertools
import json
import re
from collections.abc import Iterable, Iterator

from primex.inputs.text.header import Header, Renames, alternatives, column_key
from primex.inputs.text.lines import Lines

_DECODER = json.JSONDecoder(parse_float=str, parse_int=str, parse_constant=str)
_BETWEEN = re.compile(r"[\s,\[\]]*")
_KEYS_WITHIN = 1000
_NO_OBJECT = (
    'not a JSON object for one row. Write one a line or an array of them, such as {"time": 0, "sensor": "a", '
    '"range": 1.5}; in pandas, orient="records".'
)


def is_json(line: str) -> bool:
    return bool(re.match(r"\s*+(\{|\[\s*+(\{|\]|$))", line))


class JsonRows:
    """The header holds the keys of the first rows, and grows when a later row brings another."""

    delimiter = ""

    def __init__(self, lines: Lines, renames: Renames) -> None:
        self._lines = lines
        self._renames = renames
        self.header = Header((), renames)
        self._positions: dict[str, int] = {}
        self._cells: list[str] = []
        self._ahead: list[tuple[int, dict[str, object]]] = []
        objects = self._in_array() if lines.peek(1)[0].lstrip().startswith("[") else self._one_a_line()
        self._objects = ((lines.number, row) for row in objects)
        for number, row in itertools.islice(self._objects, 1 if lines.live else _KEYS_WITHIN):
            self._ahead.append((number, row))
            lines.may_be_cut = True
        self._add(key for _, row in self._ahead for key in row)
        lines.number = self._ahead[0][0] if self._ahead else lines.number

    def __iter__(self) -> Iterator[list[str]]:
        for number, row in itertools.chain(self._ahead, self._objects):
            self._lines.number = number
            self._lines.unfinished = False  # Its closing brace shows that it is whole.
            if any(cells := self._cells_of(row)):
                yield cells

    def expect(self, name: str) -> None:
        """Add a column that no row has had yet: JSON may leave out a missing value."""
        self._add(alternatives(self._renames.get(name, name))[-1:])

    def _add(self, keys: Iterable[str]) -> None:
        titles = list(self.header.titles)
        places = {column_key(title): k for k, title in enumerate(titles)}
        for key in keys:
            self._positions[key] = places.setdefault(column_key(key), len(titles))
            if self._positions[key] == len(titles):
                titles.append(key)
                self._cells.append("")
        self.header = Header(titles, self._renames)

    def _cells_of(self, row: dict[str, object]) -> list[str]:
        self._cells = [""] * len(self.header.titles)
        if not row.keys() <= self._positions.keys():
            self._add(row)
        for key, value in row.items():
            self._cells[self._positions[key]] = "" if value is None else str(value).strip()
        return self._cells

    def _one_a_line(self) -> Iterator[dict[str, object]]:
        for line in self._lines:
            if line.lstrip().startswith(("#", "%")):
                continue
            try:
                row = _DECODER.decode(line)
            except (ValueError, RecursionError):
                row = None
            if isinstance(row, dict) and not (row and all(isinstance(v, dict | list) for v in row.values())):
                yield row
            else:
                self._lines.refuse_row(_NO_OBJECT)

    def _in_array(self) -> Iterator[dict[str, object]]:
        lines = self._lines
        numbers = []
        parts = []
        if lines.live:
            lines.warn(
                "a JSON array is read only when it ends. To track as rows come, write one object a line.", 1
            )
        for line in lines:
            numbers.append(lines.number)
            parts.append(line)
        text = "".join(parts)
        end = 0
        counted = 0
        breaks = 0
        while (gap := _BETWEEN.match(text, end)) and (start := gap.end()) < len(text):
            breaks = breaks + text.count("\n", counted, start)
            counted = start
            lines.number = numbers[breaks]
            try:
                row, end = _DECODER.raw_decode(text, start)
            except (ValueError, RecursionError):
                row = None
            if not isinstance(row, dict):
                if text.find("}", start) >= 0 or not lines.may_be_cut:
                    lines.fail(_NO_OBJECT)
                break
            yield row
        if not text.rstrip().endswith("]"):
            lines.warn("the array is never closed, so it seems cut off. Its whole rows are used.")
