"""Telling readings from the other records that a device writes beside them, such as its status."""

from dataclasses import dataclass, field

from primex.errors import InputError, is_worth_telling, quoted
from primex.inputs.logs.row_reader import RowReader
from primex.inputs.text.cells import OtherRecord
from primex.inputs.text.header import Column, Header
from primex.inputs.text.table import OTHER_RECORDS, Cells, Table

_TYPE_KEYS = ("_type", "msg_type", "message_type")
"""Not `type` or `class`, by which detectors tell cars from people."""


@dataclass
class Seen:
    """What a source has shown so far. A node's is read by one table after another."""

    has_readings: bool = False
    types: dict[str, str] = field(default_factory=dict)
    """The first value of each key that names a type."""


class RecordTypes:
    """A record of another type has no key of a reading's values, and some key that a log does not know.

    One that has a time and a sensor still says that this sensor read nothing.
    """

    def __init__(self, table: Table, reader: RowReader, seen: Seen) -> None:
        self._table = table
        self._reader = reader
        self._header: Header | None = None
        self._values: set[int] = set()
        self._type_columns: list[Column] = []
        self._seen = seen
        self._first_other = ""

    @property
    def may_hold_readings(self) -> bool:
        return not self._table.is_keyed or not self._table.header.titles or bool(self._value_positions())

    def check(self, cells: Cells) -> None:
        """Raises `OtherRecord`."""
        if not self._table.is_keyed:
            return
        given = self._table.given()
        if not given.isdisjoint(self._value_positions()):
            self._seen.has_readings = True
            self._compare_types(cells)
        elif self._is_foreign(given):
            self._tell_of(given)
            raise OtherRecord

    def finish(self) -> None:
        if self._first_other and not self._seen.has_readings:
            raise InputError(f"{self._table.source}: no record has a reading. {self._first_other}")

    def _value_positions(self) -> set[int]:
        if self._table.header is not self._header:
            self._header = self._table.header
            self._values = self._reader.value_positions()
            self._type_columns = [column for key in _TYPE_KEYS for column in self._header.matches(key)]
        return self._values

    def _positions(self, names: list[str]) -> set[int]:
        return {column.position for name in names for column in self._table.header.matches(name)}

    def _is_foreign(self, given: set[int]) -> bool:
        if given & self._positions(["time"]) and given & self._positions(["sensor"]):
            return False
        known = ["time", "sensor", "target", *self._table.place.added_keys, *self._reader.may_be_used]
        return bool(given - self._positions(known))

    def _tell_of(self, given: set[int]) -> None:
        table = self._table
        name = self._reader.values[0]
        remedy = f"If one is the reading, name it, as in {table.renaming(name)}."
        said = f"Its keys are {table.titles(given)}. {remedy}"
        self._first_other = self._first_other or said.replace("Its keys are", "The first has the keys")
        count = table.place.ignored[OTHER_RECORDS] + 1
        if self._seen.has_readings:
            table.note_once("records that have no reading are taken to be of another type, and are counted.")
        elif table.place.live and is_worth_telling(count):
            table.place.warn(
                f"a record has no reading, so it counts as of another type ({count:,} so far). {said}"
            )

    def _compare_types(self, cells: Cells) -> None:
        """A waypoint has a place too, and is no reading."""
        for column in self._type_columns:
            key = column.name
            kind = cells[column.position]
            if kind != (first := self._seen.types.setdefault(key, kind)) and not self._table.selects_by(key):
                self._table.warn_once(
                    f"records of the {key} {quoted(first)} and {quoted(kind)} both count as readings. "
                    f"If only one kind is, add --where {key}=KIND.",
                    key,
                )
