"""The message of an acquisition: a request for raw readings, with those that the sender has."""

from dataclasses import dataclass
from typing import Any

from primex import limits
from primex.acquisition.buffer import MOST_SENSORS, MOST_STEPS, BufferEntry
from primex.bus.data import ACQUISITION_TOPIC, Codec, Publication
from primex.bus.frames import BadMessage, require, shaped
from primex.bus.readings import pack_readings, unpack_readings
from primex.estimation.reading import NANOSECONDS
from primex.fusion.sensor_table import SensorTable
from primex.fusion.translation import Translation


@dataclass(slots=True)
class AcquisitionMessage(Publication):
    sender: str
    asked: int
    """The latest step in which some node asked for an acquisition."""
    entries: list[BufferEntry]
    enclosed: Publication | None
    """What the method had to say in this round, since a node sends one frame at most."""

    @property
    def code(self) -> int:  # type: ignore[override]
        return self.enclosed.code if self.enclosed else 0

    @property
    def topic(self) -> bytes:
        return ACQUISITION_TOPIC

    def fields(self, codec: Codec, step: int) -> tuple[object, ...]:
        entries = [[*entry[:3], pack_readings(entry.readings)] for entry in self.entries]
        return self.asked, entries, self.enclosed and self.enclosed.fields(codec, step)

    @classmethod
    def from_fields(cls, codec: Codec, step: int, sender: str, fields: list[Any]) -> "AcquisitionMessage":
        require([*map(type, fields)] in ([int, list, list], [int, list, type(None)]))
        asked, entries, enclosed = fields
        require(0 <= asked <= step and len(entries) <= MOST_SENSORS * MOST_STEPS)
        message = None if enclosed is None else codec.publishes.from_fields(codec, step, sender, enclosed)
        return cls(sender, asked, [_entry(each, codec.table, step) for each in entries], message)

    def translated(self, to: Translation) -> "AcquisitionMessage":
        numbers = [to.number(entry.sensor) for entry in self.entries]
        entries = [
            BufferEntry(number, *entry[1:])
            for number, entry in zip(numbers, self.entries, strict=True)
            if number is not None
        ]
        enclosed = self.enclosed and self.enclosed.translated(to)
        return AcquisitionMessage(self.sender, self.asked, entries, enclosed)

    def contents(self, table: SensorTable, step: int) -> dict[str, Any]:
        readings = [
            {"step": entry.step, "sensor": table.sensor(entry.sensor).name, **reading.described()}
            for entry in self.entries
            for reading in entry.readings
        ]
        enclosed = self.enclosed.contents(table, step) if self.enclosed else {"readings": []}
        return enclosed | {"search": {"asked": self.asked, "readings": readings}}


def _entry(fields: object, table: SensorTable, now: int) -> BufferEntry:
    if type(fields) is not list or len(fields) != 4:
        raise BadMessage("wrong shape")
    sensor, step, time = shaped(fields[:3], int, int, int)
    readings = fields[3]
    require(
        0 <= sensor < table.codebook.sensors
        and 0 <= step <= now
        and abs(time) <= limits.SECONDS * NANOSECONDS
    )
    return BufferEntry(sensor, step, time, unpack_readings(readings, table.sensor(sensor)))
