"""What a table's columns are called, by the file and by us."""

from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

from primex.inputs.text.units import split_unit

Renames = Mapping[str, str | Sequence[str]]
"""Our column names, mapped to the file's. Of several, the last that the file has counts."""


class Column(NamedTuple):
    position: int
    name: str
    unit: str = ""
    renamed: bool = False


def column_key(title: str) -> str:
    """A header cell without its case and padding."""
    return " ".join(title.strip().strip("\"'").split()).casefold()


def alternatives(theirs: str | Sequence[str]) -> list[str]:
    return [theirs] if isinstance(theirs, str) else list(theirs)


class Header:
    """Each column answers to its whole title, and failing that to its title without the unit."""

    def __init__(self, titles: Iterable[str], renames: Renames) -> None:
        self.titles = list(titles)
        keys = [column_key(title) for title in self.titles]
        parts = [split_unit(key) for key in keys]
        ours: dict[int, str] = {}
        for name, theirs in renames.items():
            for key in map(column_key, reversed(alternatives(theirs))):
                places = [k for k, own in enumerate(keys) if own == key]
                if places := places or [k for k, (bare, _) in enumerate(parts) if bare == key]:
                    ours |= dict.fromkeys(places, column_key(name))
                    break
        displaced = {*ours.values(), *(split_unit(name)[0] for name in ours.values())}
        self.meanings: list[list[Column]] = []
        """For each column, the ways to read its title, the literal one first."""
        for k, (key, (bare, unit)) in enumerate(zip(keys, parts, strict=True)):
            if k in ours:
                ways = [Column(k, ours[k], unit, True), Column(k, *split_unit(ours[k]))]
            else:
                ways = [way for way in (Column(k, key), Column(k, bare, unit)) if way.name not in displaced]
            self.meanings.append(ways[:1] if ways and ways[0].name == ways[-1].name else ways)
        self._by_name: dict[tuple[str, int], list[Column]] = {}
        for ways in self.meanings:
            for rank, way in enumerate(ways):
                self._by_name.setdefault((way.name, rank), []).append(way)

    def matches(self, name: str) -> list[Column]:
        key = column_key(name)
        return self._by_name.get((key, 0)) or self._by_name.get((key, 1), [])
