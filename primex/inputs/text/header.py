"""What a table's columns are called, by the file and by us."""

import re
from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import NamedTuple

from primex.inputs.text.units import split_unit

Renames = Mapping[str, str | Sequence[str]]
"""Our column names, mapped to the file's. Of several, the last that the file has counts. "" ignores ours."""

_SUBSCRIPT = re.compile(r"\[(?:(-?\d+)|\*?)\]")
_SECONDS = re.compile(r"(|.*[._/ ])(?:sec|secs|seconds)")
_NANOSECONDS = ("nanosec", "nsec", "nsecs", "nanos", "nanoseconds")
"""As ROS 2, ROS 1 and protobuf call the second half of a time."""


class Column(NamedTuple):
    position: int
    name: str
    unit: str = ""
    renamed: bool = False


def column_key(title: str) -> str:
    """A header cell without its case and padding."""
    return " ".join(title.strip().strip("\"'").split()).casefold()


def path_key(path: str) -> str:
    """The key of a path into a record. `a[0].b` is `a.0.b`, and `a[].b` is `a.b`."""
    return _SUBSCRIPT.sub(lambda found: f".{found[1]}" if found[1] else "", column_key(path))


def alternatives(theirs: str | Sequence[str]) -> list[str]:
    return [theirs] if isinstance(theirs, str) else list(theirs)


def is_ignored(name: str, renames: Renames) -> bool:
    return any(column_key(ours) == name and alternatives(renames[ours])[-1:] == [""] for ours in renames)


class Header:
    """Each column answers to its whole title, and failing that to its title without the unit."""

    def __init__(self, titles: Iterable[str], renames: Renames, groups: Collection[int] = ()) -> None:
        """`groups` are the positions of a record's keys that hold further keys."""
        self.titles = list(titles)
        self.groups = groups
        self._keys = [column_key(title) for title in self.titles]
        self._parts = [split_unit(key) for key in self._keys]
        ignored = {name for name in map(column_key, renames) if is_ignored(name, renames)}
        self.ignored = {k for name in ignored for k in self.titled(name)}
        """The positions of the columns that the user has said are not to be used."""
        ours: dict[int, list[str]] = {}
        for name, theirs in renames.items():
            if column_key(name) not in ignored:
                for k in next(filter(None, map(self.titled, reversed(alternatives(theirs)))), []):
                    ours.setdefault(k, []).append(column_key(name))
        names = [name for own in ours.values() for name in own]
        displaced = {*ignored, *names, *(split_unit(name)[0] for name in names)}
        self.meanings: list[list[Column]] = []
        """For each column, the ways to read its title, the literal one first."""
        self._by_name: dict[tuple[str, int], list[Column]] = {}
        for k, (key, (bare, unit)) in enumerate(zip(self._keys, self._parts, strict=True)):
            for name in ours.get(k, ()):
                ways = self._entered([Column(k, name, unit, True), Column(k, *split_unit(name))])
            if k not in ours:
                own = Column(k, key), Column(k, bare, unit)
                ways = self._entered([way for way in own if way.name not in displaced])
            self.meanings.append(ways)
        if "time" not in ignored and (column := self._implied_time(renames)):
            self._by_name["time", 0] = [column]

    def matches(self, name: str) -> list[Column]:
        key = column_key(name)
        return self._by_name.get((key, 0)) or self._by_name.get((key, 1), [])

    def titled(self, title: str) -> list[int]:
        """The positions of the columns that the file calls so, with or without their unit."""
        for key in filter(None, (column_key(title), path_key(title))):
            whole = [k for k, own in enumerate(self._keys) if own == key]
            if places := whole or [k for k, (bare, _) in enumerate(self._parts) if bare == key]:
                return places
        return []

    def nanoseconds_beside(self, position: int) -> Column | None:
        """The `stamp.nanosec` of a column `stamp.sec`."""
        if found := _SECONDS.fullmatch(self._keys[position]):
            for key in (found[1] + name for name in _NANOSECONDS):
                if key in self._keys:
                    return Column(self._keys.index(key), "nanosec")
        return None

    def _entered(self, ways: list[Column]) -> list[Column]:
        ways = ways[:1] if ways and ways[0].name == ways[-1].name else ways
        for rank, way in enumerate(ways):
            self._by_name.setdefault((way.name, rank), []).append(way)
        return ways

    def _implied_time(self, renames: Renames) -> Column | None:
        """Where no one column holds the time: the seconds of a time in parts, or the time of arrival."""
        found = self.matches("time")
        if len(found) == 1 and found[0].position not in self.groups:
            return None
        stamps = {
            key[: seconds.end(1)][:-1]: Column(k, "time")
            for k, key in enumerate(self._keys)
            if (seconds := _SECONDS.fullmatch(key)) and self.nanoseconds_beside(k)
        }
        named = [*map(path_key, alternatives(renames.get("time", ())))]
        for name in (*reversed(named), "time"):
            if name in stamps:
                return stamps[name]
        if found or named:
            return None
        clock = self.matches("second") if self.matches("hour") and self.matches("minute") else []
        column = next(iter([*stamps.values(), *clock, *self.matches("arrival")]), None)
        return column and column._replace(name="time")
