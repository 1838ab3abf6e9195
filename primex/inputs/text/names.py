"""Node names in tables, which a spreadsheet or a numerical tool may have reformatted."""

import unicodedata
from collections.abc import Iterable, Mapping
from decimal import Decimal, InvalidOperation
from functools import lru_cache

from primex.errors import unknown
from primex.inputs.text.cells import BadCell, escape_formula


class Names:
    def __init__(self, names: Iterable[str], aliases: Mapping[str, str] | None = None) -> None:
        """`aliases` maps second names to the nodes that they stand for."""
        self._names = list(names)
        self._exact = {name: name for name in self._names} | {
            escape_formula(name): name for name in self._names
        }
        self._loose: dict[object, list[str]] = {}
        for name in self._names:
            self._loose.setdefault(loosely(name), []).append(name)
        for alias, name in (aliases or {}).items():
            if name in self._exact:
                self._exact.setdefault(alias, name)
                self._loose.setdefault(loosely(alias), [name])

    def find(self, cell: str) -> str | None:
        """The one node that a cell can mean."""
        if cell in self._exact:
            return self._exact[cell]
        candidates = self._loose.get(loosely(cell), [])
        return candidates[0] if len(candidates) == 1 else None

    def require(self, cell: str, what: str) -> str:
        name = self.find(cell)
        if name is None:
            raise BadCell(unknown(what, cell, self._names))
        return name

    def lookalikes(self) -> list[list[str]]:
        return [group for group in self._loose.values() if len(group) > 1]


@lru_cache(maxsize=1024)
def loosely(name: str) -> object:
    """`1`, `01` and `1.000e+00` are one name, and so are `A` and `a`, however an accent is encoded."""
    folded = unicodedata.normalize("NFKC", name).casefold()
    try:
        number = Decimal(folded.replace(",", ".").replace("_", "?"))
    except InvalidOperation:
        return folded
    return number if number.is_finite() else folded
