"""The `target` column. A name is text as it is written, so `007` is not `7`."""

import re
from decimal import Decimal

from primex import limits
from primex.errors import quoted
from primex.estimation.reading import LONE
from primex.inputs.logs.extra_columns import how_to_ignore
from primex.inputs.text.cells import BadCell, escape_formula
from primex.inputs.text.flattening import GROUP, LIST
from primex.inputs.text.table import Cells, Reader, Table

_GREATEST_LEAD = 1000
"""In rows. It outlasts a burst of faulty ones, and still lets a sensor change its ways for good."""
_NO_NAME = frozenset(
    {"NA", "N/A", "n/a", "#N/A", "<NA>", "NaN", "nan", "NULL", "null", "None", "\\N", "-", "?"}
)
"""As R, spreadsheets, pandas and databases write it. The letter case counts, since Nan is a name."""
_FLOAT = re.compile(r"-?(?:0|[1-9]\d{0,19})(?:[.,]0+|\.\d+[eE]\+\d\d)")


def name_reader(table: Table) -> Reader[str]:
    """Empty where a row names no target."""
    column = table.column("target")

    def read(cells: Cells) -> str:
        cell = cells[column.position] if column else ""
        if cell and escape_formula(cell[1:]) == cell:
            return cell[1:]
        if not cell or table.format.is_own:
            return cell
        if cell in (GROUP, LIST):
            raise BadCell("the target has several values.")
        return "" if cell in _NO_NAME or table.numbers.is_declared_missing(cell) else _without_decimals(cell)

    return read


def _without_decimals(name: str) -> str:
    """One empty cell makes pandas write a column of whole numbers as 1.0, and NumPy writes 1.00e+00."""
    if _FLOAT.fullmatch(name) and (number := Decimal(name.replace(",", "."))) == int(number):
        return str(int(number))
    return name


class Naming:
    """Settles whether a run's logs name their targets. If they do, a row without a name is not used.

    Files do if they hold two different names, since a single one may be a remark. Live input does if its
    first row has a name.
    """

    _may_be_remarks = True
    """Logs from before there were named targets may have a column of this name."""

    def __init__(self, expected: bool = False, associate: bool = False) -> None:
        """If names are `expected`, one is enough. A run that is to `associate` readings leaves any alone."""
        self.associate = associate
        self.named = False
        self.obstacle = ""
        """Why live input cannot be taken to name its targets, and the remedy."""
        self.unnamed_truth = ""
        """The source of a truth that names no target. Unless names are expected, they are then remarks."""
        self.is_expected = expected
        self._first = ""

    @property
    def keeps_names(self) -> bool:
        return self.named

    def reader(self, table: Table, live: bool) -> Reader[str]:
        if self.associate:
            return lambda _: LONE
        read_name = name_reader(table)
        if self.is_expected and table.format.paths_of("target") and not (live or table.find("target")):
            table.warn_once(
                f"there is no column {quoted(table.format.paths_of('target')[-1])} for the target."
            )

        def read(cells: Cells) -> str:
            name = read_name(cells)
            if name and (remark := self._remark(name)):
                if name != (self._first or name):
                    table.warn_once(f"{remark}, so all rows are of one. {how_to_ignore(table, ['target'])}")
                self._first = self._first or name
                return LONE
            return self._label(name, live)

        return read

    def _remark(self, name: str) -> str:
        """Why the column is taken for remarks on one target, if it is."""
        if self.named or self.is_expected or not self._may_be_remarks:
            return ""
        if self.unnamed_truth:
            return f"the column 'target' has several values, but {self.unnamed_truth} names no target"
        if not _is_name(self._first or name):
            return "the column 'target' starts with a text that is no name"
        return ""

    def _label(self, name: str, live: bool) -> str:
        if live and not (name or self.obstacle):
            self.obstacle = "its first row names none. Name a target in every row, or add --column target=."
        if name and not self.named:
            self._consider(name, live)
        if self.named:
            _check(name)
        return name if self.named or not live else LONE

    def _consider(self, name: str, live: bool) -> None:
        self._first = self._first or name
        if live and self.obstacle:
            if name != self._first:
                raise BadCell(f"the log names a second target, {quoted(name)}, but {self.obstacle}")
        elif self.is_expected or name != self._first or live:
            _check(self._first)
            self.named = True


class StepNaming(Naming):
    """For rows that come a whole step at a time. One name is enough, up to the first step with readings."""

    _may_be_remarks = False

    def settle(self) -> None:
        if not self.named:
            self.obstacle = "its first step names none. Name a target in every row."

    def _label(self, name: str, live: bool) -> str:
        self.named |= bool(name) and not self.obstacle
        return super()._label(name, live=bool(self.obstacle))


class NodeNaming(Naming):
    """For a free-running node, which sees only its own rows and never ends: most of its rows decide.

    Each name is kept, since other nodes may read that target too.
    """

    _may_be_remarks = False
    _lead = 0

    @property
    def keeps_names(self) -> bool:
        return True

    def note(self, has_name: bool) -> None:
        lead = self._lead + (1 if has_name else -1)
        self._lead = max(-_GREATEST_LEAD, min(lead, _GREATEST_LEAD))
        self.named = self._lead > 0

    def _label(self, name: str, live: bool) -> str:
        _check(name)
        self.note(bool(name))
        return name


def _is_name(text: str) -> bool:
    return len(text) <= limits.NAME_LENGTH and text.isprintable()


def _check(name: str) -> None:
    if not _is_name(name):
        raise BadCell(
            f"the target {quoted(name)} is not a name of up to {limits.NAME_LENGTH} printable characters. "
            "Rename it."
        )
