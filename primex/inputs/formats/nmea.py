"""NMEA 0183: the fixes of a GNSS receiver."""

import contextlib
import datetime
from collections.abc import Iterator
from typing import Any

import pynmea2

from primex.errors import InputError, is_worth_telling
from primex.inputs.formats.source import Request
from primex.inputs.text.binary import NMEA_SENTENCE
from primex.inputs.text.cells import BadCell
from primex.inputs.text.flattening import Record
from primex.inputs.text.keyed_rows import RecordSource
from primex.inputs.text.lines import Lines
from primex.inputs.text.table import OTHER_RECORDS

_FIXES = ("GLL", "RMC", "GNS", "GGA")
"""The sentences that give a position, from the one that says least."""
_FIELDS = {"alt": "altitude", "hdop": "horizontal_dil", "quality": "gps_qual", "satellites": "num_sats"}
_DAMAGED = "the sentence is cut, or fails its checksum."
_NO_FIX = (None, 0, 6)
"""The qualities in GGA that give none: absent, void and dead reckoning."""
_LOOK_AHEAD = 200
"""Lines. A receiver sends each of its sentences within a few seconds."""


class Receiver:
    """A receiver repeats each fix in several sentences. Only the fullest kind so far gives a record.

    The record has `time`, `lat` and `lon`, and whichever it knows of `date` and the `_FIELDS`.
    """

    def __init__(self) -> None:
        self.checks = True
        self._fullest = 0
        self._dated: datetime.datetime | None = None
        self._last: datetime.time | None = None

    def preview(self, line: str) -> None:
        """Learn of the date, and of the kinds of sentence, from a line that is yet to come."""
        dated = self._dated
        self._note(self._parsed(line))
        self._dated = dated or self._dated

    def record(self, line: str) -> Record | None:
        """None for a sentence that has no fix of its own. Raises `BadCell`."""
        sentence = self._parsed(line)
        self._note(sentence)
        if _kind(sentence) != _FIXES[self._fullest]:
            return None
        time = sentence.timestamp
        if not isinstance(time, datetime.time) or time == self._last:
            return None
        self._last = time
        record = {
            "time": f"{time:%H:%M:%S.%f}Z" if self._dated else f"{time:%H:%M:%S.%f}",
            "lat": "",
            "lon": "",
        }
        if self._dated:
            record["date"] = str(self._date_of(time, self._dated))
        if _is_valid(sentence):
            record["lat"] = sentence.lat + sentence.lat_dir
            record["lon"] = sentence.lon + sentence.lon_dir
        fields = {ours: getattr(sentence, theirs, None) for ours, theirs in _FIELDS.items()}
        if _kind(sentence) in ("GGA", "GNS"):
            record["alt"] = ""
        return record | {key: value for key, value in fields.items() if value is not None}

    def _parsed(self, line: str) -> Any:
        """None for a whole sentence of a kind that the library does not know."""
        if not (found := NMEA_SENTENCE.match(line)):
            raise BadCell(_DAMAGED)
        if found[1] == "!":  # AIS.
            return None
        try:
            return pynmea2.parse(line if self.checks else line.partition("*")[0], check=self.checks)
        except pynmea2.SentenceTypeError:
            return None
        except (ValueError, LookupError):
            raise BadCell(_DAMAGED) from None

    def _note(self, sentence: Any) -> None:
        kind = _kind(sentence)
        if kind in _FIXES:
            self._fullest = max(self._fullest, _FIXES.index(kind))
        # Until it has a fix, a receiver's calendar may stand at its maker's default.
        if kind == "ZDA" or (kind == "RMC" and _is_valid(sentence)):
            with contextlib.suppress(TypeError, ValueError):
                self._dated = datetime.datetime.combine(sentence.datestamp, sentence.timestamp, datetime.UTC)

    def _date_of(self, time: datetime.time, dated: datetime.datetime) -> datetime.date:
        """The sentence that gave the date may be from the other side of midnight."""
        ahead = datetime.datetime.combine(dated, time, datetime.UTC) - dated
        return dated.date() - datetime.timedelta(days=round(ahead / datetime.timedelta(days=1)))


def _kind(sentence: Any) -> str:
    return str(getattr(sentence, "sentence_type", ""))


def _is_valid(sentence: Any) -> bool:
    """A receiver without a fix may still repeat its last position, or its dead reckoning."""
    if _kind(sentence) == "GNS":
        return bool(set(sentence.mode_indicator) - set("NE"))
    return sentence.gps_qual not in _NO_FIX if _kind(sentence) == "GGA" else sentence.status == "A"


class Sentences(RecordSource):
    unit = "line"
    added_keys = ("date", *_FIELDS)

    def __init__(self, lines: Lines, request: Request) -> None:
        super().__init__(lines.source, lines.live)
        self._lines = lines

    def __iter__(self) -> Iterator[Record]:
        receiver = self._previewed([] if self.live else self._lines.peek(_LOOK_AHEAD))
        damaged = 0
        fixes = 0
        for line in self._lines:
            self.number = self._lines.number
            try:
                record = receiver.record(line)
            except BadCell:
                self.ignored["bad"] += 1
                if is_worth_telling(damaged := damaged + 1):
                    self.warn(f"{_DAMAGED} Such lines are skipped ({damaged:,} so far).")
                continue
            if record:
                fixes += 1
                yield record
            else:
                self.ignored[OTHER_RECORDS] += 1
        if not fixes:
            raise InputError(
                f"{self.source}: no sentence has a time and a position. Have the receiver send GGA or RMC. "
                "Decode AIS to a table first."
            )

    def _previewed(self, lines: list[str]) -> Receiver:
        """Where most sentences fail their checksums, that is an editor's work and not a cable's."""
        for checks in (True, False):
            receiver = Receiver()
            receiver.checks = checks
            whole = 0
            for line in lines:
                with contextlib.suppress(BadCell):
                    receiver.preview(line)
                    whole += 1
            if 2 * whole >= len(lines):
                break
        if not receiver.checks:
            self.warn(
                "most sentences lack the right checksum, so none is checked. Damage would go unnoticed.", 1
            )
        return receiver
