"""`--where`: the conditions that a row must meet to be used."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

from primex.errors import InputError, quoted
from primex.inputs.text.header import Header, path_key
from primex.inputs.text.names import loosely


class Condition(NamedTuple):
    path: str
    wanted: tuple[str, ...]
    """The cell must be one of these, if there are any."""
    unwanted: tuple[str, ...]

    def holds(self, cell: str) -> bool:
        value = loosely(cell)
        return value not in map(loosely, self.unwanted) and (
            not self.wanted or value in map(loosely, self.wanted)
        )


def path_of(text: str) -> str:
    return _parsed(text)[0]


def conditions(texts: Iterable[str]) -> dict[str, Condition]:
    """By path. Each text is `path=value` or `path!=value`."""
    found: dict[str, Condition] = {}
    for path, is_wanted, value in map(_parsed, texts):
        own = found.get(path, Condition(path, (), ()))
        found[path] = (
            own._replace(wanted=(*own.wanted, value))
            if is_wanted
            else own._replace(unwanted=(*own.unwanted, value))
        )
    return found


def _parsed(text: str) -> tuple[str, bool, str]:
    name, mark, value = str(text).partition("=")
    if not (mark and name.removesuffix("!").strip()):
        raise InputError(f"--where: cannot read {quoted(text)}. Write it as valid=1 or status!=stale.")
    return path_key(name.removesuffix("!")), not name.endswith("!"), value.removeprefix("=").strip()


def position_of(condition: Condition, header: Header) -> int | None:
    """Its column may be called by the file's name or by ours."""
    places = header.titled(condition.path) or [column.position for column in header.matches(condition.path)]
    return places[0] if places else None


class Selection:
    """A row that lacks a condition's column has an empty cell there."""

    def __init__(self, own: Iterable[Condition], header: Header) -> None:
        self.header = header
        self._placed = [(condition, position_of(condition, header)) for condition in own]
        self.positions = {position for _, position in self._placed if position is not None}

    def unmet(self, cells: Sequence[str]) -> tuple[str, str] | None:
        """The path and the cell that fail a condition."""
        for condition, position in self._placed:
            if not condition.holds(cell := "" if position is None else cells[position]):
                return condition.path, cell
        return None
