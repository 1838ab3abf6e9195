"""Messages that name their own sensors, so that neighbours need not count them alike.

A node with a scope knows only the sensors near it, and one that runs by itself may have another file than
its neighbours. Each counts the sensors in a table of its own, and translates all that it sends and hears.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from primex import limits
from primex.bus.data import BUNDLE_TOPIC, PORTABLE_TOPIC, Codec, Publication
from primex.bus.frames import BadMessage, require, shaped
from primex.estimation.reading import Readings, SensorReadings
from primex.fusion.sensor_table import MessageTable, SensorTable
from primex.fusion.tick import Tick
from primex.fusion.translation import Translation, TranslationByName
from primex.networks.directory import KEY_BYTES
from primex.tracks.base import TrackEstimate, Tracks
from primex.tracks.bundle import Bundle, Part, parts_of
from primex.tracks.track import Track


class UnknownSensors(BadMessage):
    """The frame can be read once these keys have been described."""

    def __init__(self, keys: list[int]) -> None:
        super().__init__("unknown sensor")
        self.keys = keys


@dataclass(slots=True)
class PortablePart:
    label: str
    hops: int
    table: MessageTable
    message: Publication
    """In the terms of `table`."""


@dataclass(slots=True)
class PortableBundle(Bundle):
    parts: list[PortablePart]  # type: ignore[assignment]

    @property
    def topic(self) -> bytes:
        return PORTABLE_TOPIC

    @classmethod
    def of(cls, message: Publication, own: SensorTable) -> "PortableBundle":
        """From a message in the terms of the sender's `own` table."""
        parts = []
        for label, _, inner, hops in parts_of(message, 0):
            table = MessageTable(own, [], own.codebook.priors)
            if translated := inner.translated(Translation(own, table)):
                parts.append(PortablePart(label, hops, table, translated))
        return cls(message.sender, parts)

    def in_terms_of(self, table: SensorTable, step: int) -> Bundle:
        parts = []
        for part in self.parts:
            if translated := part.message.translated(Translation(part.table, table)):
                parts.append(Part(part.label, step, translated, part.hops))
        return Bundle(self.sender, parts)

    @staticmethod
    def part_fields(part: Any, codec: Codec, step: int) -> tuple[object, ...]:
        table = part.table
        keys = b"".join([key.to_bytes(KEY_BYTES, "little") for key in table.keys])
        body = part.message.fields(codec.within(table), step)
        return part.label, part.hops, table.codebook.priors, keys, part.message.topic, body

    @staticmethod
    def read_part(fields: object, codec: Codec, step: int, sender: str) -> Any:
        label, hops, priors, packed, topic, body = shaped(fields, str, int, int, bytes, bytes, list)
        keys = [int.from_bytes(packed[k : k + KEY_BYTES], "little") for k in range(0, len(packed), KEY_BYTES)]
        require(len({*keys}) * KEY_BYTES == len(packed) and hops >= 0 and 0 <= priors <= limits.NODES + 1)
        require(topic not in (BUNDLE_TOPIC, PORTABLE_TOPIC) and topic in codec.kinds and step >= 0)
        if unknown := [key for key in keys if key not in codec.table.directory]:
            raise UnknownSensors(unknown)
        table = MessageTable(codec.table, keys, priors)
        message = codec.kinds[topic].from_fields(codec.within(table), step, sender, body)
        return PortablePart(label, hops, table, message)

    def contents(self, table: SensorTable, step: int) -> dict[str, Any]:
        tracks = [
            {
                "target": part.label,
                "step": step,
                "hops": part.hops,
                "sensors": [sensor.name for sensor in part.table.sensors],
                "code": f"{part.message.code:x}",
                **part.message.contents(part.table, step),
            }
            for part in self.parts
        ]
        return {"tracks": tracks}


def estimates_by_file(tracks: Tracks, file: SensorTable) -> list[TrackEstimate]:
    """With codes as a monitor reads them. Under a scope they hold only this step, and so stay short."""
    own = tracks.plan.table
    if own is file:
        return tracks.estimates()
    to = TranslationByName(own, file)
    shortened = own.codebook.fresh if tracks.plan.settings.scope else int
    return [each._replace(code=to.code(shortened(each.code))) for each in tracks.estimates()]


class PortableTracks(Tracks):
    """Any table of tracks whose plan is one node's own, behind portable messages."""

    def __init__(self, inner: Tracks) -> None:
        self.name = inner.name
        self.ignored = inner.ignored
        self._inner = inner
        self._table = inner.plan.table
        self._step = -1
        self.plan = inner.plan

    @property
    def round(self) -> int:  # type: ignore[override]
        return self._inner.round

    @property
    def lone(self) -> Track | None:  # type: ignore[override]
        return self._inner.lone

    def offer(self) -> PortableBundle | None:
        message = self._inner.offer()
        return PortableBundle.of(message, self._table) if message else None

    def receive(self, messages: Sequence[Publication], age: int = 0) -> None:
        step = self._step - age
        own = [each.in_terms_of(self._table, step) for each in messages if isinstance(each, PortableBundle)]
        self._inner.receive(own, age)

    def begin_step(self, tick: Tick, readings: SensorReadings) -> None:
        self._step = tick.step
        self._inner.begin_step(tick, readings)

    def measure(self, readings: Readings) -> None:
        self._inner.measure(readings)

    def end_step(self) -> None:
        self._inner.end_step()

    def estimates(self) -> list[TrackEstimate]:
        return self._inner.estimates()

    def count(self) -> int:
        return self._inner.count()

    def is_fix(self, label: str) -> bool:
        return self._inner.is_fix(label)

    def leads(self, label: str) -> bool:
        return self._inner.leads(label)

    def forget(self) -> None:
        self._inner.forget()

    def may_speak_unprompted(self) -> bool:
        return self._inner.may_speak_unprompted()

    def is_acquiring(self) -> bool:
        return self._inner.is_acquiring()
