"""From a record, which may be nested, to rows whose keys are paths such as `position.x`."""

import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from datetime import timedelta
from numbers import Real
from typing import Any

from primex.errors import quoted
from primex.inputs.text.cells import BadCell
from primex.inputs.text.header import column_key, path_key
from primex.inputs.text.nesting import DEEPEST, TOO_DEEP

Record = Mapping[Any, object]
"""Its values are plain ones, lists and further records."""

GROUP = "{...}"
"""The cell of a key that holds further keys."""
LIST = "[...]"
"""The cell of a list that no path goes into, and of the keys of its first element."""

_NO_VALUE = frozenset({"None", "nan", "NaT", "<NA>", "--"})
"""How Python, NumPy and pandas print a missing value."""
_INDEX = re.compile(r"-?\d{1,9}")
_LONGEST_PATH = 1000
"""Every key below a path repeats it, so a longer one could multiply a record's size."""

_Lists = list[tuple[str, Sequence[object]]]


def cell_of(value: object) -> str:
    """A float keeps every digit. A whole one is written as such, since pandas makes names like 7 into 7.0."""
    if isinstance(value, str):
        return value
    if type(value) is float:
        return repr(value).removesuffix(".0") if value == value else ""
    if isinstance(value, bytes):
        return value.decode(errors="backslashreplace")
    try:
        text = str(value)
    except ValueError:  # Python refuses to print a whole number of thousands of digits.
        raise BadCell("a value is far too large. Correct it.") from None
    if text in _NO_VALUE:
        return ""
    if isinstance(value, timedelta):
        return f"{value / timedelta(microseconds=1)} us"
    return text.removesuffix(".0") if isinstance(value, Real) else text


def is_list(value: object) -> bool:
    return isinstance(value, list | tuple) or getattr(value, "ndim", 0) > 0


class Flattener:
    """A list that a wanted path goes into gives a row for each element. Several such lists go side by side.

    A number in a path picks one element of a list, or one level of a text with slashes, such as a topic.
    """

    def __init__(self, wanted: Iterable[str]) -> None:
        self._wanted = {path_key(path) for path in wanted if path}
        self._next_steps: dict[str, set[str]] = {}
        for path in self._wanted:
            steps = path.split(".")
            for k, step in enumerate(steps[1:], 1):
                self._next_steps.setdefault(".".join(steps[:k]), set()).add(step)

    def rows(self, record: Record) -> Iterator[dict[str, str]]:
        return self._rows(((str(key), value) for key, value in record.items()), {}, 0)

    def _rows(
        self, values: Iterable[tuple[str, object]], cells: dict[str, str], depth: int
    ) -> Iterator[dict[str, str]]:
        lists: _Lists = []
        for path, value in values:
            self._walk(path, value, cells, lists, depth)
        if not lists:
            yield cells
            return
        paths, columns = zip(*lists, strict=True)
        for path, column in lists:
            if len(column) != len(columns[0]):
                raise BadCell(
                    f"the list {quoted(paths[0])} has {len(columns[0]):,} elements, and {quoted(path)} has "
                    f"{len(column):,}. Name columns in one list, or in lists of one length."
                )
        if not len(columns[0]):  # A scan that saw nothing is still a row.
            starts = tuple(f"{column_key(path)}." for path in paths)
            yield cells | {path: "" for path in self._wanted if f"{path}.".startswith(starts)}
        for elements in zip(*columns, strict=True):
            inner = (
                f"{path}.*" if is_list(each) else path for path, each in zip(paths, elements, strict=True)
            )
            yield from self._rows(zip(inner, elements, strict=True), cells.copy(), depth + 1)

    def _walk(self, path: str, value: Any, cells: dict[str, str], lists: _Lists, depth: int) -> None:
        if depth > DEEPEST or (depth and len(path) > _LONGEST_PATH):
            raise BadCell(f"{TOO_DEEP}, or its keys are far too long. Correct it.")
        if isinstance(value, str):
            cells[path] = value.strip()
            if self._next_steps and "/" in value:
                self._pick(path, value.removeprefix("/").split("/"), cells, lists, depth)
        elif type(value) is float:  # The commonest, and the tests below are slow.
            cells[path] = cell_of(value)
        elif isinstance(value, Mapping):
            cells[path] = GROUP
            for key, inner in value.items():
                self._walk(f"{path}.{key}", inner, cells, lists, depth + 1)
        elif is_list(value):
            self._pick(path, value, cells, lists, depth)
            key = column_key(path)
            if key in self._wanted or not all(map(_INDEX.fullmatch, self._next_steps.get(key, ()))):
                lists.append((path, value))
            elif key not in self._next_steps:
                cells |= dict.fromkeys(outline(path, value, depth), LIST)
        else:
            cells[path] = cell_of(value).strip()

    def _pick(
        self, path: str, items: Sequence[object], cells: dict[str, str], lists: _Lists, depth: int
    ) -> None:
        for step in filter(_INDEX.fullmatch, self._next_steps.get(column_key(path), ())):
            item = items[int(step)] if -len(items) <= int(step) < len(items) else None
            self._walk(f"{path}.{step}", item, cells, lists, depth + 1)


def outline(path: str, value: Any, depth: int = 0) -> Iterator[str]:
    """The paths that a value offers. A list's first element stands for all."""
    if depth > DEEPEST or len(path) > _LONGEST_PATH:
        yield path
    elif isinstance(value, Mapping):
        for key, inner in value.items():
            yield from outline(f"{path}.{key}" if path else str(key), inner, depth + 1)
    elif is_list(value) and len(value) and isinstance(value[0], Mapping):
        yield from outline(path, value[0], depth + 1)
    else:
        yield path
