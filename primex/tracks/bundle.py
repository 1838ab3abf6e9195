"""All that a node's tracks have to say at one time, by label. A lone target's message goes bare."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from primex import limits
from primex.bus.data import BUNDLE_TOPIC, PORTABLE_TOPIC, Codec, Publication
from primex.bus.frames import BadMessage, in_frames, pack, require, shaped
from primex.estimation.reading import LONE
from primex.fusion.sensor_table import SensorTable


class Part(NamedTuple):
    label: str
    step: int
    """The track's own, to which its code refers."""
    message: Publication
    hops: int = 0
    """Under a scope: how far the sender is from a sensor that reads the target."""


@dataclass(slots=True)
class Bundle(Publication):
    sender: str
    parts: list[Part]
    to_come: int = 0

    code = 0

    @property
    def topic(self) -> bytes:
        return BUNDLE_TOPIC

    def fields(self, codec: Codec, step: int) -> tuple[object, ...]:
        return self.to_come, [self.part_fields(part, codec, step) for part in self.parts]

    def pieces(self, codec: Codec, step: int) -> list[Publication]:
        groups = in_frames(self.parts, lambda part: len(pack(self.part_fields(part, codec, step))))
        return [type(self)(self.sender, group, len(groups) - k) for k, group in enumerate(groups, 1)]

    def joined(self, rest: Publication) -> "Bundle":
        if not (isinstance(rest, type(self)) and rest.to_come == self.to_come - 1):
            raise BadMessage("repeated")
        return type(self)(self.sender, self.parts + rest.parts, rest.to_come)

    @classmethod
    def from_fields(cls, codec: Codec, step: int, sender: str, fields: list[Any]) -> "Bundle":
        to_come, parts = shaped(fields, int, list)
        require(0 <= to_come < limits.FRAMES_PER_MESSAGE)
        return cls(sender, [cls.read_part(each, codec, step, sender) for each in parts], to_come)

    @staticmethod
    def part_fields(part: Part, codec: Codec, step: int) -> tuple[object, ...]:
        return part.label, part.step, part.message.topic, part.message.fields(codec, part.step)

    @staticmethod
    def read_part(fields: object, codec: Codec, step: int, sender: str) -> Part:
        label, own_step, topic, body = shaped(fields, str, int, bytes, list)
        require(
            topic not in (BUNDLE_TOPIC, PORTABLE_TOPIC) and topic in codec.kinds and 0 <= own_step <= step
        )
        return Part(label, own_step, codec.kinds[topic].from_fields(codec, own_step, sender, body))

    def contents(self, table: SensorTable, step: int) -> dict[str, Any]:
        tracks = [
            {"target": label, "step": own, "code": f"{message.code:x}", **message.contents(table, own)}
            for label, own, message, _ in self.parts
        ]
        return {"tracks": tracks}


def bundled(sender: str, parts: Sequence[tuple[str, int, Publication]]) -> Publication | None:
    """The one message for these labels, steps and messages."""
    if len(parts) == 1 and parts[0][0] == LONE:
        return parts[0][2]
    return Bundle(sender, [Part(*each) for each in parts]) if parts else None


def parts_of(message: Publication, step: int) -> list[Part]:
    return message.parts if isinstance(message, Bundle) else [Part(LONE, step, message)]


def unbundled(messages: Sequence[Publication], step: int) -> Mapping[tuple[str, int], Sequence[Publication]]:
    """The tracks' own messages by their label and step, from messages of this `step`."""
    if Bundle not in map(type, messages):
        return {(LONE, step): messages}
    heard: dict[tuple[str, int], list[Publication]] = {}
    for message in messages:
        for part in parts_of(message, step):
            heard.setdefault((part.label, part.step), []).append(part.message)
    return heard


def labels_in(messages: Iterable[Publication | None]) -> set[str]:
    """The names that these messages speak of."""
    return {part.label for message in messages if type(message) is Bundle for part in message.parts}
