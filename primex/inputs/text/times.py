"""Times as loggers, MATLAB and pandas write them."""

import logging
import re
from collections.abc import Callable
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from decimal import Decimal, InvalidOperation

from primex import limits
from primex.errors import quoted
from primex.inputs.text.cells import BadCell, Numbers
from primex.inputs.text.units import TIME

log = logging.getLogger(__name__)

TIME_UNITS = {"s": "seconds", "ms": "milliseconds", "us": "microseconds", "ns": "nanoseconds"}

_NANOSECONDS = {unit: round(seconds * 1e9) for unit, seconds in TIME.units.items()}
_UNIX_EXPONENTS = {"ns": 17, "us": 14, "ms": 11}
"""In these units, Unix times since 1973 are at least ten to this power."""
_HOUR = _NANOSECONDS["h"]
_DAY = _NANOSECONDS["day"]
_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_SECONDS = r":(?P<second>[0-5]\d|60)(?:[.,](?P<fraction>\d+))?"
_HALF = r"(?: ?(?P<half>[AaPp])[Mm])?"
_OF_DATE = rf"(?:[T ](?P<hour>\d\d?):(?P<minute>\d\d)(?:{_SECONDS})?{_HALF})? ?(?P<zone>Z|UTC|[+-][\d:]+)?"
# Seconds are required: 12:30 could be hours and minutes, or minutes and seconds.
_CLOCK = rf"(?P<hour>\d{{1,6}}):(?P<minute>[0-5]\d){_SECONDS}"
_TIME_OF_DAY = re.compile(rf"(?P<sign>-)?{_CLOCK}{_HALF}")
_FORMS = (
    ("dates", re.compile(rf"(?P<year>\d{{4}})[-/](?P<month>\d\d)[-/](?P<day>\d\d){_OF_DATE}")),
    (
        "dates",
        re.compile(rf"(?P<day>\d\d?)[- ](?P<month>(?i:{'|'.join(_MONTHS)}))[- ](?P<year>\d{{4}}){_OF_DATE}"),
    ),
    ("times of day", _TIME_OF_DAY),
    ("durations", re.compile(rf"(?P<days>-?\d{{1,6}}) days?,? \+?{_CLOCK}")),
    ("durations", re.compile(rf"(?P<count>-?\d[\d.,]*(?:e[-+]?\d\d?)?) ?(?P<unit>{'|'.join(TIME.units)})")),
)
_NUMBER = re.compile(r"[-+]?[.,]?\d[\d.,]*(?:[eE][-+]?\d+)?")


def is_time(cell: str, numbers: bool = True) -> bool:
    """Whether a cell has the look of a time, which tells a row from a title."""
    return bool(numbers and _NUMBER.fullmatch(cell)) or any(form.fullmatch(cell) for _, form in _FORMS)


@dataclass
class FirstDay:
    """The first time of day that a run read, so that all its files count from one midnight."""

    time: int | None = None


class Times:
    """Reads one file's times as whole nanoseconds. The first one settles the form and the unit."""

    def __init__(self, source: str, numbers: Numbers, unit: str | None, day: FirstDay | None = None) -> None:
        self._source = source
        self._numbers = numbers
        self._unit = unit
        self._guessed = unit is None
        self._day = day or FirstDay()
        self._past_midnight = False
        self._form = ""
        self._last = ("0", 0)

    def read(self, cell: str) -> int:
        if not self._form or cell != self._last[0]:
            form, time = self._parsed(cell)
            if self._form not in ("", form):
                raise BadCell(f"{quoted(cell)} mixes {form} with {self._form}. Write all times one way.")
            if abs(time) > limits.SECONDS * 1e9:
                raise BadCell(f"{quoted(cell)} is beyond ±{limits.SECONDS:g} seconds. Set --time-unit.")
            self._form = form
            self._last = (cell, time)
        return self._last[1]

    def _parsed(self, cell: str) -> tuple[str, int]:
        if not _NUMBER.fullmatch(cell):
            for form, pattern in _FORMS:
                if found := pattern.fullmatch(cell):
                    read: Callable[[dict[str, str]], int] = {
                        "dates": self._date,
                        "times of day": self._time_of_day,
                        "durations": self._duration,
                    }[form]
                    try:
                        return form, read(found.groupdict(""))
                    except ValueError as error:
                        raise BadCell(f"{quoted(cell)} is not a valid date ({error}). Correct it.") from None
        return "plain numbers", self._number(cell)

    def _decimal(self, cell: str) -> Decimal:
        try:
            value = Decimal(
                cell if cell.isdigit() or ":" in cell or "/" in cell else self._numbers.plain(cell)
            )
        except InvalidOperation:
            value = Decimal("nan")
        if not value.is_finite() or value.adjusted() > 30:
            raise BadCell(
                f"{quoted(cell)} is not a time. Use seconds, Unix time, a time of day (14:53:07) "
                "or ISO 8601 (2024-04-23T14:53:07)."
            )
        return value

    def _number(self, cell: str) -> int:
        value = self._decimal(cell)
        digits = value.adjusted() if value else 0
        likely = next((unit for unit, least in _UNIX_EXPONENTS.items() if digits >= least), "s")
        if self._unit is None:
            self._unit = likely
            if digits >= 8:
                log.info(
                    "%s: times were read as Unix %s. Set --time-unit if not.",
                    self._source,
                    TIME_UNITS[likely],
                )
        elif self._guessed and likely != self._unit:
            raise BadCell(
                f"{quoted(cell)} does not look like {TIME_UNITS[self._unit]}, as earlier times do. "
                "Correct it, or set --time-unit."
            )
        return round(value * _NANOSECONDS[self._unit])

    def _date(self, parts: dict[str, str]) -> int:
        month = parts["month"].lower()
        zone = parts["zone"]
        if not self._form:
            style = "ISO 8601 dates" if month.isdigit() else "dates"
            log.info(
                "%s: times were read as %s%s.",
                self._source,
                style,
                "" if zone else ", in UTC since they name no zone",
            )
        month = month if month.isdigit() else f"{_MONTHS.index(month) + 1:02}"
        moment = datetime.fromisoformat(
            f"{parts['year']}-{month}-{parts['day']:0>2}T{_hour(parts):02}:{parts['minute']:0>2}:"
            f"{parts['second']:0>2}{'Z' if zone in ('', 'UTC') else zone}"
        )
        return (moment - _EPOCH) // timedelta(seconds=1) * 10**9 + _fraction(parts)

    def _duration(self, parts: dict[str, str]) -> int:
        if "count" in parts:
            return round(self._decimal(parts["count"]) * _NANOSECONDS[parts["unit"]])
        return int(parts["days"]) * _DAY + _since_midnight(parts)

    def _time_of_day(self, parts: dict[str, str]) -> int:
        """The day is the one that brings the time nearest to the time before it."""
        time = _since_midnight(parts)
        if parts["sign"] or time >= _DAY:  # A stopwatch, which does not wrap.
            return -time if parts["sign"] else time
        if self._day.time is None:
            self._day.time = time
        before = self._last[1] if self._form else self._day.time
        days = round((before - time) / _DAY)
        # A long wait within the first day is likelier than a row from the evening before.
        if days < 0 and self._form and before >= 0 and time - before < 23 * _HOUR:
            days = 0
        if days != before // _DAY and not self._past_midnight:
            self._past_midnight = True
            log.info("%s: the times of day were taken to pass midnight. Add the dates if not.", self._source)
        return time + days * _DAY


def _hour(parts: dict[str, str]) -> int:
    hour = int(parts["hour"] or 0)
    half = parts.get("half")
    return hour % 12 + 12 * (half in "Pp") if half else hour


def _fraction(parts: dict[str, str]) -> int:
    return round(Decimal(f"0.{parts['fraction']}0").scaleb(9))


def _since_midnight(parts: dict[str, str]) -> int:
    return (_hour(parts) * 3600 + int(parts["minute"]) * 60 + int(parts["second"])) * 10**9 + _fraction(parts)
