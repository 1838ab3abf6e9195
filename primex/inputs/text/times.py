"""Times as loggers, MATLAB and pandas write them."""

import itertools
import logging
import re
import statistics
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from decimal import Decimal, InvalidOperation

from primex import limits
from primex.errors import quoted
from primex.inputs.text.cells import BadCell, Numbers
from primex.inputs.text.dates import DATE_FORMS, TWO_DIGIT_YEAR, Calendar, TimeFormat, date_part
from primex.inputs.text.lines import Numbered
from primex.inputs.text.units import TIME

TIME_UNITS = {"s": "seconds", "ms": "milliseconds", "us": "microseconds", "ns": "nanoseconds"}

Ahead = Callable[[], Iterator[tuple[str, str]]]
"""Goes through a whole file, and gives each row's time with its separate date, or an empty one."""

_NANOSECONDS = {unit: round(seconds * 1e9) for unit, seconds in TIME.units.items()}
_UNIX_EXPONENTS = {"ns": 17, "us": 14, "ms": 11}
"""In these units, Unix times since 1973 are at least ten to this power."""
_HOUR = _NANOSECONDS["h"]
_DAY = _NANOSECONDS["day"]
_SECONDS = r":(?P<second>[0-5]\d|60)(?:[.,](?P<fraction>\d+))?"
_HALF = r"(?: ?(?P<half>[AaPp])[Mm])?"
_OF_DATE = rf"(?P<hour>\d\d?):(?P<minute>\d\d)(?:{_SECONDS})?{_HALF}"
_ZONE = r" ?(?P<zone>Z|UTC|[+-][\d:]+)?"
_DATES = [re.compile(rf"{form}(?:(?:T|,? +){_OF_DATE})?{_ZONE}") for form in DATE_FORMS]
_BESIDE_DATE = re.compile(_OF_DATE + _ZONE)
# Seconds are required: 12:30 could be hours and minutes, or minutes and seconds.
_CLOCK = rf"(?P<hour>\d{{1,6}}):(?P<minute>[0-5]\d){_SECONDS}"
_FORMS = (
    *(("dates", form) for form in _DATES),
    ("times of day", re.compile(rf"(?P<sign>-)?{_CLOCK}{_HALF}")),
    ("durations", re.compile(rf"(?P<days>-?\d{{1,6}}) days?,? \+?{_CLOCK}")),
    ("durations", re.compile(rf"(?P<count>-?\d[\d.,]*(?:e[-+]?\d\d?)?) ?(?P<unit>{'|'.join(TIME.units)})")),
)
_LOOKS = (TWO_DIGIT_YEAR, _BESIDE_DATE, *(form for _, form in _FORMS))
_NUMBER = re.compile(r"[-+]?[.,]?\d[\d.,]*(?:[eE][-+]?\d+)?")
_SECONDS_IN_FULL = re.compile(r"([0-9]{1,10})\.([0-9]{1,9})")
_HHMMSS = re.compile(r"([01]?\d|2[0-3])[0-5]\d[0-5]\d([.,]\d+)?")
_LEAP = 40
"""What hhmmss gains at the turn of a minute, if it is taken for seconds."""
_TELLING_MINUTES = 4
"""Plain seconds would have run past 59 in this many hundreds."""


def is_time(cell: str, numbers: bool = True) -> bool:
    """Whether a cell has the look of a time, which tells a row from a title."""
    return bool(numbers and _NUMBER.fullmatch(cell)) or any(form.fullmatch(cell) for form in _LOOKS)


def is_number(cell: str) -> bool:
    return bool(_NUMBER.fullmatch(cell))


@dataclass
class FirstDay:
    """The first date or time of day that a run read, so that all its files count from one midnight."""

    time: int | None = None
    shift: int | None = 0
    """What dates gain to count from that midnight. None: it had no date, and no date has come since."""
    is_hhmmss: bool = False
    """Whether a file has shown that its numbers are times of day."""
    clock: Callable[[], int] | None = None
    """At a node, a time of day is the one nearest to this."""


class Times:
    """Reads one file's times as whole nanoseconds. The first one settles the form and the unit."""

    def __init__(
        self,
        place: Numbered,
        numbers: Numbers,
        unit: str | None,
        day: FirstDay | None = None,
        pattern: str | None = None,
        ahead: Ahead | None = None,
    ) -> None:
        """Live input has no `ahead`."""
        self._place = place
        self._numbers = numbers
        self._unit = unit
        self._guessed = unit is None
        self._day = day or FirstDay()
        self._pattern = TimeFormat(pattern) if pattern else None
        self._ahead = ahead
        self._calendar = Calendar(lambda: (date or cell for cell, date in ahead()) if ahead else ())
        self._is_hhmmss = False
        self._maybe_hhmmss: list[str] | None = None
        """The times of live input so far, for as long as they could be times of day."""
        self.uses_dates: bool | None = None
        """Whether a separate column of dates is joined to the times. None until a row has had both."""
        self._form = ""
        self._cells = ("", "")
        self._last = 0
        self._arrival = 0

    @property
    def parts(self) -> list[object]:
        """All the objects that reading a time can change."""
        return [self, self._calendar]

    def read(self, cell: str, date: str = "") -> int:
        if not self._form or (cell, date) != self._cells or self._place.live:
            form, time = self._parsed(cell, date)
            if self._form not in ("", form):
                raise BadCell(f"{quoted(cell)} mixes {form} with {self._form}. Write all times one way.")
            if abs(time) > limits.SECONDS * 1e9:
                raise BadCell(f"{quoted(cell)} is beyond ±{limits.SECONDS:g} seconds. Set --time-unit.")
            self._form = form
            self._cells = cell, date
            self._last = time
        return self._last

    def exact(self, cell: str) -> Decimal:
        """In nanoseconds, with any digits beyond them."""
        time = self.read(cell)
        if self._unit and self._form == "plain numbers":
            return self._decimal(cell) * _NANOSECONDS[self._unit]
        return Decimal(time)

    def _parsed(self, cell: str, date: str) -> tuple[str, int]:
        if self._has_plain_seconds and (found := _SECONDS_IN_FULL.fullmatch(cell)):
            return self._form, int(found[1] + found[2].ljust(9, "0"))
        if self._pattern:
            cell, date = self._by_pattern(self._pattern, cell, date)
        if is_number(cell):
            if not self._reads_hhmmss(cell, date):
                return "plain numbers", self._number(cell)
            cell = _with_colons(cell)
        if date and _BESIDE_DATE.fullmatch(cell) and (time := self._on_date(cell, date)) is not None:
            return "times of day", time
        return self._in_words(cell) or ("plain numbers", self._number(cell))

    @property
    def _has_plain_seconds(self) -> bool:
        """Whether earlier times have settled all that `_number` would look into."""
        is_settled = self._form == "plain numbers" and self._maybe_hhmmss is None and not self._pattern
        return is_settled and self._unit == "s" and self._numbers.mark == "."

    def _in_words(self, cell: str) -> tuple[str, int] | None:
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
        return None

    def _by_pattern(self, format: TimeFormat, cell: str, date: str) -> tuple[str, str]:
        """A file in ISO 8601 needs no pattern, so it may stand beside one that does."""
        if in_iso := format.in_iso(cell, date):
            return in_iso
        if _DATES[0].fullmatch(date or cell):
            return cell, date
        raise BadCell(
            f"{quoted(f'{date} {cell}'.strip())} does not match --time-format {quoted(format.pattern)}. "
            "Correct one, or give the option for another file alone: --time-format FILE:PATTERN."
        )

    def _on_date(self, cell: str, date: str) -> int | None:
        """None if the dates cannot be read and need not be, since the file has only one or comes in order."""
        if self.uses_dates is False:
            return None
        try:
            found = self._in_words(f"{date_part(date)} {cell}")
        except BadCell as error:
            dates = (own for _, own in self._ahead()) if self._ahead else ()
            if self.uses_dates or any(own not in ("", date) for own in dates):
                raise
            self.uses_dates = False
            self._place.note(
                f"the dates are not used, and times count from midnight: {error}", logging.WARNING
            )
            return None
        self.uses_dates = True
        return found and found[1]

    def _reads_hhmmss(self, cell: str, date: str) -> bool:
        if self._guessed and not self._form and _HHMMSS.fullmatch(cell):
            if self._ahead is None:
                self._maybe_hhmmss = []
            cells = (own for own, _ in self._ahead()) if self._ahead else [cell]
            shown = _shows_hhmmss(cells)
            is_likely = self._day.is_hhmmss or bool(date and len(_whole(cell)) == 6)
            self._is_hhmmss = is_likely if shown is None else shown
            if self._is_hhmmss:
                self._day.is_hhmmss = True
                self._place.note("times were read as hhmmss. If they are seconds, set --time-unit s.")
        if self._maybe_hhmmss is not None and not self._is_hhmmss:
            self._watch_for_hhmmss(self._maybe_hhmmss, cell)
        return self._is_hhmmss

    def _watch_for_hhmmss(self, seen: list[str], cell: str) -> None:
        """Live input has been read as seconds by the time that it shows otherwise."""
        seen.append(cell)
        del seen[:-_TELLING_MINUTES]
        if (shown := _shows_hhmmss(seen)) is not None:
            self._maybe_hhmmss = None
        if shown:
            self._place.note(
                "the times look like hhmmss, but are read as seconds. If they are times of day, "
                "start again with --time-format %H%M%S.",
                logging.WARNING,
            )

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
                "or ISO 8601 (2024-04-23T14:53:07), or give its pattern with --time-format."
            )
        return value

    def _number(self, cell: str) -> int:
        value = self._decimal(cell)
        digits = value.adjusted() if value else 0
        likely = next((unit for unit, least in _UNIX_EXPONENTS.items() if digits >= least), "s")
        if self._unit is None:
            self._unit = likely
            if digits >= 8:
                self._place.note(f"times were read as Unix {TIME_UNITS[likely]}. Set --time-unit if not.")
        elif self._guessed and likely != self._unit:
            raise BadCell(
                f"{quoted(cell)} does not look like {TIME_UNITS[self._unit]}, as earlier times do. "
                "Correct it, or set --time-unit."
            )
        return round(value * _NANOSECONDS[self._unit])

    def _date(self, parts: dict[str, str]) -> int:
        zone = parts["zone"]
        clock = f"{_hour(parts):02}:{parts['minute']:0>2}:{parts['second']:0>2}"
        seconds = self._calendar.seconds(parts, clock + ("Z" if zone in ("", "UTC") else zone))
        time = seconds * 10**9 + _fraction(parts)
        if not self._form:
            style = "ISO 8601 dates" if parts.get("month", "").isdigit() and not self._pattern else "dates"
            order = {None: "", True: " with the day first", False: " with the month first"}
            in_utc = "" if zone else ", in UTC since they name no zone"
            self._place.note(f"times were read as {style}{order[self._calendar.is_day_first]}{in_utc}.")
        day = self._day
        if day.time is None:
            day.time = time
        if day.shift is None:
            day.shift = round((day.time - time) / _DAY) * _DAY
        return time + day.shift

    def _duration(self, parts: dict[str, str]) -> int:
        if "count" in parts:
            return round(self._decimal(parts["count"]) * _NANOSECONDS[parts["unit"]])
        return int(parts["days"]) * _DAY + _since_midnight(parts)

    def _time_of_day(self, parts: dict[str, str]) -> int:
        """The day is the one that brings the time nearest to the time before it, or to the present."""
        time = _since_midnight(parts)
        if parts["sign"] or time >= _DAY:  # A stopwatch, which does not wrap.
            return -time if parts["sign"] else time
        if self._day.clock:
            return time + round((self._day.clock() - time) / _DAY) * _DAY
        if self._day.time is None:
            self._day.time = time
            self._day.shift = None
        before = self._last if self._form else self._day.time
        if self._place.live:  # However long it has been silent.
            now = self._place.arrival()
            before += now - self._arrival if self._form else 0
            self._arrival = now
        days = round((before - time) / _DAY)
        # A long wait within the first day is likelier than a row from the evening before.
        if days < 0 and self._form and before >= 0 and time - before < 23 * _HOUR:
            days = 0
        if days != before // _DAY:
            self._place.note("the times of day were taken to pass midnight. Add the dates if not.")
        return time + days * _DAY


def _whole(number: str) -> str:
    return re.split("[.,]", number)[0]


def _with_colons(hhmmss: str) -> str:
    whole = _whole(hhmmss)
    digits = whole.zfill(6)
    if not _HHMMSS.fullmatch(digits):
        raise BadCell(f"{quoted(hhmmss)} is not hhmmss, as earlier times are. Correct it.")
    return f"{digits[:2]}:{digits[2:4]}:{digits[4:]}{hhmmss[len(whole) :]}"


def _shows_hhmmss(cells: Iterable[str]) -> bool | None:
    """Whether numbers leap from 59 to 100 as if no time passed. None if they do not, but could."""
    minutes: dict[int, set[int]] = {}
    for cell in cells:
        if not (is_number(cell) and _HHMMSS.fullmatch(digits := _whole(cell).zfill(6))):
            return False
        minute = int(digits[:2]) * 60 + int(digits[2:4])
        minutes.setdefault(minute, set()).add(minute * 60 + int(digits[4:]))
        if len(minutes) > _TELLING_MINUTES:
            break
    seconds = sorted(itertools.chain(*minutes.values()))
    within = [b - a for a, b in itertools.pairwise(seconds) if a // 60 == b // 60]
    across = [b - a for a, b in itertools.pairwise(seconds) if a // 60 != b // 60]
    across += [seconds[0] + _DAY // 10**9 - seconds[-1]] if across else []  # Over midnight.
    usual = statistics.median(within or [1])
    return any(abs(gap - usual) < _LEAP / 2 for gap in across) or None


def _hour(parts: dict[str, str]) -> int:
    hour = int(parts["hour"] or 0)
    half = parts.get("half")
    return hour % 12 + 12 * (half in "Pp") if half else hour


def _fraction(parts: dict[str, str]) -> int:
    return round(Decimal(f"0.{parts['fraction']}0").scaleb(9))


def _since_midnight(parts: dict[str, str]) -> int:
    return (_hour(parts) * 3600 + int(parts["minute"]) * 60 + int(parts["second"])) * 10**9 + _fraction(parts)
