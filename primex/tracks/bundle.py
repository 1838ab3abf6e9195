"""All that a node's tracks have to say at one time, by label. A lone target's message goes bare."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from primex import limits
from primex.bus.data import BUNDLE_TOPIC, Codec, Publication
from primex.bus.frames import BadMessage, in_frames, pack, require, shaped
from primex.estimation.reading import LONE
from primex.plan import Plan


class Part(NamedTuple):
    label: str
    step: int
    """The track's own, to which its code refers."""
    message: Publication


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
        return self.to_come, [_fields(part, codec) for part in self.parts]

    def pieces(self, codec: Codec) -> list[Publication]:
        groups = in_frames(self.parts, lambda part: len(pack(_fields(part, codec))))
        return [Bundle(self.sender, group, len(groups) - k) for k, group in enumerate(groups, 1)]

    def joined(self, rest: Publication) -> "Bundle":
        if not (isinstance(rest, Bundle) and rest.to_come == self.to_come - 1):
            raise BadMessage("repeated")
        return Bundle(self.sender, self.parts + rest.parts, rest.to_come)

    @classmethod
    def from_fields(cls, codec: Codec, step: int, sender: str, fields: list[Any]) -> "Bundle":
        to_come, parts = shaped(fields, int, list)
        require(0 <= to_come < limits.FRAMES_PER_MESSAGE)
        return cls(sender, [_part(each, codec, step, sender) for each in parts], to_come)

    def contents(self, plan: Plan, step: int) -> dict[str, Any]:
        tracks = [
            {"target": label, "step": own, "code": f"{message.code:x}", **message.contents(plan, own)}
            for label, own, message in self.parts
        ]
        return {"tracks": tracks}


def bundled(sender: str, parts: Sequence[tuple[str, int, Publication]]) -> Publication | None:
    """The one message for these labels, steps and messages."""
    if len(parts) == 1 and parts[0][0] == LONE:
        return parts[0][2]
    return Bundle(sender, [*map(Part._make, parts)]) if parts else None


def unbundled(messages: Sequence[Publication], step: int) -> Mapping[tuple[str, int], Sequence[Publication]]:
    """The tracks' own messages by their label and step, from messages of this `step`."""
    if Bundle not in map(type, messages):
        return {(LONE, step): messages}
    heard: dict[tuple[str, int], list[Publication]] = {}
    for message in messages:
        parts = message.parts if isinstance(message, Bundle) else [Part(LONE, step, message)]
        for part in parts:
            heard.setdefault((part.label, part.step), []).append(part.message)
    return heard


def labels_in(messages: Iterable[Publication | None]) -> set[str]:
    """The names that these messages speak of."""
    return {part.label for message in messages if isinstance(message, Bundle) for part in message.parts}


def _fields(part: Part, codec: Codec) -> tuple[object, ...]:
    return part.label, part.step, part.message.topic, part.message.fields(codec, part.step)


def _part(fields: object, codec: Codec, now: int, sender: str) -> Part:
    label, step, topic, body = shaped(fields, str, int, bytes, list)
    require(topic != BUNDLE_TOPIC and topic in codec.kinds and 0 <= step <= now)
    return Part(label, step, codec.kinds[topic].from_fields(codec, step, sender, body))
