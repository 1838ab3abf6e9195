"""Numbers as people and spreadsheets write them."""

import contextlib
import math
import re
from collections.abc import Iterable

from primex import limits
from primex.errors import quoted

_MISSING = {"", "nan", "-nan", "+nan", "na", "n/a", "#n/a", "null", "none", "-", "–", "—", "?"}
_MISSING |= {sign + word for sign in ("", "+", "-") for word in ("inf", "infinity")}
_PLAIN = re.compile(r"-?\d+(?:\.\d*)?")
_NO_NUMBER = re.compile(r"[^\d.,eE+\s-]")
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}([,.' \u00a0\u202f’])\d{3}(?:\1\d{3})*(?:(?!\1)([.,])\d*)?")


class BadCell(Exception):
    """The cause and the remedy. Whoever reads the table adds the file and the line."""


class OtherRecord(Exception):
    """A record of another type, such as a device's status. It is counted, and is no error."""


class Numbers:
    """Reads one file's numbers, and holds the file to one decimal mark."""

    def __init__(self, comma_separated: bool, missing: Iterable[str | float] = ()) -> None:
        """`missing` holds the words and numbers that this file writes for "no value"."""
        self._comma_separated = comma_separated
        self.mark = ""
        """The decimal mark, once a number has shown it."""
        self._words = set(_MISSING)
        self._sentinels = set[float]()
        self._declared = set[str]()
        for word in map(str, missing):
            self._words.add(word.strip().lower())
            try:
                self._sentinels.add(float(word.replace(",", ".")))
            except ValueError:
                self._declared.add(word.strip().lower())

    def read(self, cell: str) -> float:
        """The cell's value, or NaN if it is marked as missing."""
        if self.mark == "." and _PLAIN.fullmatch(cell):
            value = float(cell)
        elif cell.lower() in self._words:
            return math.nan
        else:
            try:
                value = float(self.plain(cell))
            except ValueError:
                raise BadCell(
                    f"{quoted(cell)} is not a number. Correct it, or leave the cell empty."
                ) from None
        if value in self._sentinels:
            return math.nan
        if abs(value) > limits.MAGNITUDE:
            raise BadCell(
                f"{quoted(cell)} is beyond ±{limits.MAGNITUDE:g}. Correct it, or leave the cell empty."
            )
        return value

    def is_missing(self, cell: str) -> bool:
        """For a cell that need not be a number."""
        with contextlib.suppress(ValueError):
            if float(cell.replace(",", ".")) in self._sentinels:
                return True
        return cell.lower() in self._words

    def is_declared_missing(self, word: str) -> bool:
        """Whether `--missing` gives this word. A number that it gives is a value's, and no name's."""
        return word.lower() in self._declared

    def plain(self, cell: str) -> str:
        """The cell with a decimal point and no digit grouping."""
        text = cell.replace("−", "-").replace("_", "?")
        grouped = _GROUPED.fullmatch(text)
        if grouped and (grouped[2] or grouped[1] not in ",." or text.count(grouped[1]) > 1):
            text = text.replace(grouped[1], "")
        elif grouped and grouped[1] == "," and self._comma_separated and self.mark != ",":
            raise BadCell(f"{quoted(cell)} could hold a decimal or a thousands comma. Use a decimal point.")
        if _NO_NUMBER.search(text):  # Its commas and points are no decimal marks.
            return text
        mark = next((mark for mark in ",." if mark in text), self.mark)
        if self.mark not in ("", mark):
            raise BadCell(
                f"{quoted(cell)} has {mark!r} where earlier numbers have the decimal mark {self.mark!r}. "
                "Use one mark, and no thousands separator."
            )
        self.mark = mark
        return text.replace(",", ".")


def is_missing(cell: str) -> bool:
    return cell.lower() in _MISSING


def format_time(nanoseconds: int) -> str:
    """Seconds, with every digit and no more."""
    seconds, fraction = divmod(abs(nanoseconds), 10**9)
    return f"{'-' * (nanoseconds < 0)}{seconds}.{fraction:09d}".rstrip("0").rstrip(".")


def escape_formula(text: str) -> str:
    """Text that a spreadsheet will not take for a formula."""
    return "'" + text if text.startswith(("=", "+", "-", "@", "'")) else text
