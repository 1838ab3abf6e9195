"""The `target` column. A name is text as it is written, so `007` is not `7`."""

from collections.abc import Callable

from primex import limits
from primex.errors import quoted
from primex.inputs.cell_text import escape_formula
from primex.inputs.cells import BadCell
from primex.inputs.table import Cells, Reader, Table


def name_reader(table: Table) -> Reader[str]:
    """Empty where a row names no target."""
    column = table.column("target")

    def read(cells: Cells) -> str:
        cell = cells[column.position] if column else ""
        return cell[1:] if cell and escape_formula(cell[1:]) == cell else cell

    return read


class Naming:
    """Settles whether a run's logs name their targets.

    Files do if they hold two different names, since a single one may be a remark. Live input does if its
    first row has a name.
    """

    def __init__(
        self,
        on_named: Callable[[], None] = lambda: None,
        expected: bool = False,
        at_any_time: bool = False,
        associate: bool = False,
    ) -> None:
        """If names are `expected`, one is enough. A free-running node can take the first `at_any_time`.

        A run that is to `associate` readings leaves any names alone.
        """
        self.associate = associate
        self._on_named = on_named
        self._expected = expected
        self._at_any_time = at_any_time
        self.named = False
        self.obstacle = ""
        """Why live input cannot be taken to name its targets, and the remedy."""
        self._first = ""

    def reader(self, table: Table, live: bool) -> Reader[str]:
        if self.associate:
            return lambda _: ""
        read_name = name_reader(table)
        live = live and not self._at_any_time

        def read(cells: Cells) -> str:
            name = read_name(cells)
            if live and not (name or self.obstacle):
                self.obstacle = "its first row names none. Name a target in every row."
            if name and not self.named:
                self._consider(name, live)
            if self.named:
                _check(name)
            return name if self.named or not live else ""

        return read

    def _consider(self, name: str, live: bool) -> None:
        self._first = self._first or name
        if live and self.obstacle:
            if name != self._first:
                raise BadCell(f"the log names a second target, {quoted(name)}, but {self.obstacle}")
        elif self._expected or name != self._first or (live and _is_name(name)):
            _check(self._first)
            self.named = True
            self._on_named()


def _is_name(text: str) -> bool:
    return len(text) <= limits.NAME_LENGTH and text.isprintable()


def _check(name: str) -> None:
    if not _is_name(name):
        raise BadCell(
            f"the target {quoted(name)} is not a name of up to {limits.NAME_LENGTH} printable characters. "
            "Rename it."
        )
