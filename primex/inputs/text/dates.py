"""Calendar dates: their written forms, the order of day and month, and the pattern of `--time-format`."""

import re
from collections.abc import Callable, Iterable
from datetime import UTC, datetime, timedelta

from primex.errors import InputError, quoted
from primex.inputs.text.cells import BadCell

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_SERIAL_EPOCH = datetime(1899, 12, 30)
SERIAL_DAYS = range(36_526, 73_051)
"""The years from 2000 to 2099, as spreadsheets count days."""
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_MONTH_NAME = f"(?P<month>(?i:{'|'.join(_MONTHS)}))"

DATE_FORMS = (
    r"(?P<year>\d{4})[-/.](?P<month>\d\d?)[-/.](?P<day>\d\d?)",
    rf"(?P<day>\d\d?)[- ]{_MONTH_NAME}[- ](?P<year>\d{{4}})",
    r"(?P<first>\d\d?)(?P<mark>[-/.])(?P<other>\d\d?)(?P=mark)(?P<year>\d{4})",
)
_UNORDERED = re.compile(DATE_FORMS[-1])
_LEADING_DATES = [re.compile(rf"{form}(?!\d)") for form in DATE_FORMS]
_COMPACT_DATE = re.compile(r"((?:19|20)\d\d)(\d\d)(\d\d)")
TWO_DIGIT_YEAR = re.compile(r"\d\d?([-/.])\d\d?\1\d\d(?!\d)[ T,].*")

_FRACTION = re.compile(r"(?<=\d)[.,](\d+)(?=\s*(?:[AaPp][Mm])?\s*(?:Z|[+-][\d:]+)?$)")
_LEAP_YEAR = "1972"
"""For a pattern that has a day and no year."""


def date_part(cell: str) -> str:
    """The cell of a column of dates, without the midnight that a spreadsheet adds."""
    if found := _COMPACT_DATE.fullmatch(cell):
        return "-".join(found.groups())
    if cell.isdecimal() and len(cell) == 5 and int(cell) in SERIAL_DAYS:
        return str(_SERIAL_EPOCH + timedelta(int(cell)))[:10]
    for form in _LEADING_DATES:
        if found := form.match(cell):
            return found[0]
    raise BadCell(
        f"{quoted(cell)} is not a date that can be read in only one way. Write it as 2024-04-23, "
        "or give its pattern, as in --time-format %d/%m/%y."
    )


class Calendar:
    """Reads one file's dates. A day above 12, anywhere in the file, settles whether days come first."""

    def __init__(self, cells_ahead: Callable[[], Iterable[str]]) -> None:
        self._cells_ahead = cells_ahead
        self.is_day_first: bool | None = None

    def seconds(self, parts: dict[str, str], clock: str) -> int:
        """The Unix time of a date in one of the `DATE_FORMS`, at an ISO 8601 time of day with its zone."""
        if "first" in parts:
            day, month = self._day_and_month(parts)
        else:
            day = int(parts["day"])
            month = (
                int(parts["month"]) if parts["month"].isdigit() else _MONTHS.index(parts["month"].lower()) + 1
            )
        moment = datetime.fromisoformat(f"{parts['year']}-{month:02}-{day:02}T{clock}")
        return (moment - _EPOCH) // timedelta(seconds=1)

    def _day_and_month(self, parts: dict[str, str]) -> tuple[int, int]:
        first = int(parts["first"])
        other = int(parts["other"])
        if self.is_day_first is None and first != other:
            self.is_day_first = first > 12 if max(first, other) > 12 else self._order_ahead(parts)
        return (first, other) if self.is_day_first else (other, first)

    def _order_ahead(self, parts: dict[str, str]) -> bool:
        for found in filter(None, map(_UNORDERED.match, self._cells_ahead())):
            if max(int(found["first"]), int(found["other"])) > 12:
                return int(found["first"]) > 12
        mark = parts["mark"]
        raise BadCell(
            f"{quoted(mark.join(parts[name] for name in ('first', 'other', 'year')))} could have its day or "
            f"its month first, and no other date settles it. Add --time-format %d{mark}%m{mark}%Y or "
            f"--time-format %m{mark}%d{mark}%Y."
        )


class TimeFormat:
    """A `strptime` pattern for the whole time, for its date alone, or for its time of day alone."""

    def __init__(self, pattern: str) -> None:
        self.pattern = pattern
        directives = set(re.findall("%(.)", pattern))
        self._has_date = bool(directives & set("djcx"))
        self._has_clock = bool(directives & set("HIMcX"))
        self._year = "%Y " * (self._has_date and not directives & set("Yycx"))
        try:
            self._parsed(datetime(2024, 4, 23, 14, 53, 7, tzinfo=UTC).strftime(pattern), pattern)
            if not (self._has_date or self._has_clock):
                raise ValueError
        except (ValueError, re.error):
            raise InputError(
                f"--time-format: {quoted(pattern)} is not a pattern of a date or a time of day. "
                'Write it as for strptime, as in "%d/%m/%Y %H:%M:%S" or %H%M%S.'
            ) from None

    def in_iso(self, cell: str, date: str) -> tuple[str, str] | None:
        """A time and its separate date, with the part that the pattern covers in ISO 8601."""
        if not self._has_clock:
            text, rest = (date, cell) if date else self._split(cell)
            found = self._moment(text)
            return found and (rest or "00:00:00", found[0].date().isoformat())
        if "%H%M%S" in self.pattern.split()[-1][:6]:  # As a number, it has lost its leading zeros.
            cell = re.sub(r"(?<![\d.,:/-])\d{1,5}(?=([.,]\d+)?$)", lambda digits: digits[0].zfill(6), cell)
        for text in (f"{date} {cell}", cell) if date and self._has_date else (cell,):
            if found := self._moment(text):
                moment, fraction = found
                clock = f"{moment:%H:%M:%S}.{fraction or f'{moment:%f}'}"
                return (f"{moment.date()}T{clock}{moment:%z}", "") if self._has_date else (clock, date)
        return None

    def _split(self, cell: str) -> tuple[str, str]:
        """The date has as many words as the pattern."""
        words = re.sub(r"(?<=\d)(T|,? )(?=\d\d?:)", " ", cell).split()
        count = len(self.pattern.split())
        return " ".join(words[:count]), " ".join(words[count:])

    def _moment(self, text: str) -> tuple[datetime, str] | None:
        """With the digits of a fraction that the pattern lacks, or that has more than `strptime` takes."""
        attempts = [(text, self.pattern, "")]
        if "%S" in self.pattern and (fraction := _FRACTION.search(text)):
            attempts.append((_FRACTION.sub("", text), re.sub("[.,]%f", "", self.pattern), fraction[1]))
        elif re.search("[.,]%f", self.pattern):
            attempts.append((text, re.sub("[.,]%f", "", self.pattern), ""))
        for text, pattern, digits in attempts:
            try:
                return self._parsed(text, pattern), digits
            except ValueError:
                continue
        return None

    def _parsed(self, text: str, pattern: str) -> datetime:
        return datetime.strptime(f"{_LEAP_YEAR} " * bool(self._year) + text, self._year + pattern)
