"""Numbers and times as people and spreadsheets write them."""

import logging
import math
import re
from datetime import UTC, datetime, timedelta
from decimal import Decimal, InvalidOperation

from primex import limits
from primex.errors import quoted

log = logging.getLogger(__name__)

TIME_UNITS = {"s": 9, "ms": 6, "us": 3, "ns": 0}
"""Each unit's length in nanoseconds, as a power of ten."""

_UNIT_NAMES = {"s": "seconds", "ms": "milliseconds", "us": "microseconds", "ns": "nanoseconds"}
_MISSING = {"", "nan", "-nan", "+nan", "na", "n/a", "#n/a", "null", "none", "-", "–", "—", "?"}
_PLAIN = re.compile(r"-?\d+(?:\.\d*)?")
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}([,.' \u00a0\u202f’])\d{3}(?:\1\d{3})*(?:(?!\1)([.,])\d*)?")
_DATE = re.compile(
    r"(\d{4})[-/](\d\d)[-/](\d\d)(?:[T ](\d\d?):(\d\d)(?::(\d\d)(?:[.,](\d+))?)?)? ?(Z|UTC|[+-][\d:]+)?"
)
_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)


class BadCell(Exception):
    """The cause and the remedy. Whoever reads the table adds the file and the line."""


class Numbers:
    """Reads one file's numbers, and holds the file to one decimal mark."""

    def __init__(self, comma_separated: bool) -> None:
        self._comma_separated = comma_separated
        self._mark = ""

    def read(self, cell: str) -> float:
        """The cell's value, or NaN if it is marked as missing."""
        if self._mark == "." and _PLAIN.fullmatch(cell):
            value = float(cell)
        elif cell.lower() in _MISSING:
            return math.nan
        else:
            try:
                value = float(self.plain(cell))
            except ValueError:
                raise BadCell(
                    f"{quoted(cell)} is not a number. Correct it, or leave the cell empty."
                ) from None
        if abs(value) > limits.MAGNITUDE:
            raise BadCell(
                f"{quoted(cell)} is beyond ±{limits.MAGNITUDE:g}. Correct it, or leave the cell empty."
            )
        return value

    def plain(self, cell: str) -> str:
        """The cell with a decimal point and no digit grouping."""
        text = cell.replace("−", "-").replace("_", "?")
        grouped = _GROUPED.fullmatch(text)
        if grouped and (grouped[2] or grouped[1] not in ",." or text.count(grouped[1]) > 1):
            text = text.replace(grouped[1], "")
        elif grouped and grouped[1] == "," and self._comma_separated and self._mark != ",":
            raise BadCell(f"{quoted(cell)} could hold a decimal or a thousands comma. Use a decimal point.")
        mark = "," if "," in text else "." if "." in text else self._mark
        if self._mark not in ("", mark):
            raise BadCell(
                f"{quoted(cell)} has {mark!r} where earlier numbers have the decimal mark {self._mark!r}. "
                "Use one mark, and no thousands separator."
            )
        self._mark = mark
        return text.replace(",", ".")


class Times:
    """Reads one file's times as whole nanoseconds. The first one settles the unit."""

    def __init__(self, source: str, numbers: Numbers, unit: str | None) -> None:
        self._source, self._numbers, self._unit = source, numbers, unit
        self._guessed = unit is None
        self._dates: bool | None = None
        self._last = ("0", 0)

    def read(self, cell: str) -> int:
        if self._dates is None or cell != self._last[0]:
            date = _DATE.fullmatch(cell)
            if self._dates is None and date:
                zone = "" if date[8] else ", in UTC since they name no zone"
                log.info("%s: times were read as ISO 8601 dates%s.", self._source, zone)
            time = self._date(date) if date else self._number(cell)
            if self._dates == (not date):
                raise BadCell(f"{quoted(cell)} mixes dates with plain numbers. Write all times one way.")
            if abs(time) > limits.SECONDS * 1e9:
                raise BadCell(f"{quoted(cell)} is beyond ±{limits.SECONDS:g} seconds. Set --time-unit.")
            self._dates, self._last = bool(date), (cell, time)
        return self._last[1]

    def _number(self, cell: str) -> int:
        try:
            value = Decimal(
                cell if cell.isdigit() or ":" in cell or "/" in cell else self._numbers.plain(cell)
            )
        except InvalidOperation:
            value = Decimal("nan")
        if not value.is_finite() or value.adjusted() > 30:
            raise BadCell(
                f"{quoted(cell)} is not a time. Use seconds, Unix time or ISO 8601 (2024-04-23T14:53:07)."
            )
        # Unix times since 1973 have 12, 15 or 18 digits and more in the finer units.
        digits = value.adjusted() if value else 0
        likely = "ns" if digits >= 17 else "us" if digits >= 14 else "ms" if digits >= 11 else "s"
        if self._unit is None:
            self._unit = likely
            if digits >= 8:
                log.info(
                    "%s: times were read as Unix %s. Set --time-unit if not.",
                    self._source,
                    _UNIT_NAMES[likely],
                )
        elif self._guessed and likely != self._unit:
            raise BadCell(
                f"{quoted(cell)} does not look like {_UNIT_NAMES[self._unit]}, as earlier times do. "
                "Correct it, or set --time-unit."
            )
        return round(value.scaleb(TIME_UNITS[self._unit]))

    def _date(self, date: re.Match[str]) -> int:
        year, month, day, hour, minute, second, fraction, zone = date.groups("0")
        offset = "Z" if zone in ("0", "UTC") else zone
        try:
            moment = datetime.fromisoformat(
                f"{year}-{month}-{day}T{hour:0>2}:{minute:0>2}:{second:0>2}{offset}"
            )
        except ValueError as error:
            raise BadCell(f"{quoted(date[0])} is not a valid date ({error}). Correct it.") from None
        return (moment - _EPOCH) // timedelta(seconds=1) * 10**9 + round(Decimal(f"0.{fraction}").scaleb(9))


def format_time(nanoseconds: int) -> str:
    """Seconds, with every digit and no more."""
    seconds, fraction = divmod(abs(nanoseconds), 10**9)
    return f"{'-' * (nanoseconds < 0)}{seconds}.{fraction:09d}".rstrip("0").rstrip(".")


def inert(text: str) -> str:
    """Text that a spreadsheet will not take for a formula."""
    return "'" + text if text.startswith(("=", "+", "-", "@", "'")) else text
