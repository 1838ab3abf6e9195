"""The frames that nodes publish to each other. Decoding checks every field."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property
from typing import Any, ClassVar

from primex import limits
from primex.bus.control import Row
from primex.bus.densities import DensityFormat
from primex.bus.frames import VERSION, BadMessage, in_frames, pack, unpack
from primex.estimation.gaussian import Gaussian
from primex.fusion.sensor_table import SensorTable
from primex.fusion.translation import Translation
from primex.plan import Plan

TOPIC = b"d"
EXTENDED_TOPIC = b"e"
"""A frame that version 1 of the protocol first described goes under `d`, and any other under `e`."""
ACQUISITION_TOPIC = b"a"
"""The frames with which nodes acquire a target."""
BUNDLE_TOPIC = b"b"
"""The frames of a run with several targets."""
SCANS_TOPIC = b"c"
"""The frames that flood the scans of unnamed targets."""
PORTABLE_TOPIC = b"f"
"""The frames that name their own sensors."""
FILE_TOPICS = (ACQUISITION_TOPIC, BUNDLE_TOPIC, TOPIC, EXTENDED_TOPIC, SCANS_TOPIC)
"""The frames that count the sensors as a file does, which sender and receiver must share."""
TOPICS = (*FILE_TOPICS, PORTABLE_TOPIC)
RUN_ID_LENGTH = 8
_UNMEASURED = -2
"""In place of a step, until a codec has measured the codes of one."""


class Publication(ABC):
    """A message between nodes, which knows its own wire form. Receivers may share one, so none is changed."""

    __slots__ = ()
    sender: str
    code: int
    fixed_size: ClassVar[bool] = False
    """True if the frames of one step differ in size only by their round and their sender's name."""
    to_come = 0
    """How many more frames follow with the rest of this message."""

    @property
    def topic(self) -> bytes:
        return TOPIC

    def pieces(self, codec: "Codec", step: int) -> list["Publication"]:
        """A message that is too long for a frame, as several that fit, if it can be split."""
        return [self]

    def joined(self, rest: "Publication") -> "Publication":
        """This piece with the next."""
        raise BadMessage("repeated")

    def translated(self, to: Translation) -> "Publication | None":
        """In another party's terms, or None if it means nothing there. Methods that need rounds lack this."""
        raise NotImplementedError

    @abstractmethod
    def fields(self, codec: "Codec", step: int) -> tuple[object, ...]:
        """What follows the sender in the frame."""

    @classmethod
    @abstractmethod
    def from_fields(cls, codec: "Codec", step: int, sender: str, fields: list[Any]) -> "Publication":
        """The inverse of `fields`. It raises BadMessage for anything that is not sound."""

    @abstractmethod
    def contents(self, table: SensorTable, step: int) -> dict[str, Any]:
        """What `monitor --tap` shows of it, besides the code."""


class Codec:
    """Turns one run's publications into frames and back."""

    def __init__(
        self,
        plan: Plan,
        publishes: type[Publication],
        sends_code: bool,
        run: str,
        others: Mapping[bytes, type[Publication]],
    ) -> None:
        self.plan = plan
        self.table = plan.table
        self.sends_code = sends_code
        self.publishes = publishes
        self.run = run
        self.kinds = {TOPIC: publishes, EXTENDED_TOPIC: publishes, **others}
        self.densities = DensityFormat(len(plan.origin))
        self._code_step = _UNMEASURED
        self._code_bytes = 0
        self._sized_step = -1
        self._shared_size = 0

    def within(self, table: SensorTable) -> "Codec":
        """For messages in the terms of another table."""
        # Several times quicker than `copy`, and each part of a frame needs one.
        codec = object.__new__(Codec)
        codec.__dict__ = self.__dict__ | {"table": table, "_code_step": _UNMEASURED}
        return codec

    def encode(self, step: int, round: int, message: Publication) -> bytes:
        return message.topic + pack(
            (VERSION, self.run, step, round, message.sender, *message.fields(self, step))
        )

    def frames(self, step: int, round: int, message: Publication) -> list[bytes]:
        """The message in as few frames as the size limit allows."""
        if len(frame := self.encode(step, round, message)) <= limits.MESSAGE_BYTES:
            return [frame]
        return [self.encode(step, round, piece) for piece in message.pieces(self, step)]

    def size(self, step: int, round: int, messages: Sequence[Publication]) -> int:
        """The bytes that these messages of one round take on the wire."""
        if not (self.publishes.fixed_size and {*map(type, messages)} == {self.publishes}):
            return sum(len(frame) for message in messages for frame in self.frames(step, round, message))
        names = self._name_sizes
        first = messages[0]
        if step != self._sized_step:
            self._sized_step = step
            self._shared_size = len(self.encode(step, round, first)) - names[first.sender] - len(pack(round))
        shared = self._shared_size + len(pack(round))
        return len(messages) * shared + sum([names[message.sender] for message in messages])

    def open(self, frame: bytes) -> list[Any]:
        """The fields of a frame of this run: version, run id, step, round, sender, and the body."""
        fields = self.opened(frame)
        if fields[1] != self.run:
            raise BadMessage("other run")
        return fields

    def opened(self, frame: bytes) -> list[Any]:
        """The same, of any run."""
        if frame[:1] not in self.kinds:
            raise BadMessage("malformed")
        return unpack(frame[1:])

    def message(self, frame: bytes, fields: list[Any]) -> Publication:
        """The message in an opened frame. Their step and sender must have been accepted."""
        return self.kinds[frame[:1]].from_fields(self, fields[2], fields[4], fields[5:])

    def pack_code(self, step: int, code: int) -> bytes:
        if step != self._code_step:
            self._measure_codes(step)
        return code.to_bytes(self._code_bytes, "little")

    def unpack_code(self, step: int, packed: object) -> int:
        if step != self._code_step:
            self._measure_codes(step)
        if type(packed) is not bytes or len(packed) != self._code_bytes:
            raise BadMessage("wrong shape")
        code = int.from_bytes(packed, "little")
        if not self.table.codebook.fits(code, max(step, 0)):
            raise BadMessage("wrong shape")
        return code

    def pack_rows(self, tracks: Iterable[tuple[str, Gaussian, int]]) -> list[list[Row]]:
        """In groups that fit a frame each."""
        rows = (
            Row(label, code.to_bytes((code.bit_length() + 7) // 8, "little"), self.densities.pack(density))
            for label, density, code in tracks
        )
        return in_frames(rows, lambda row: len(pack(row)))

    def unpack_row(self, row: Row) -> tuple[str, Gaussian, int]:
        return row.label, self.gaussian(self.densities.check(row.density)), int.from_bytes(row.code, "little")

    def gaussian(self, checked: bytes) -> Gaussian:
        return Gaussian(self.densities.block(checked), self.table.origin)

    def _measure_codes(self, step: int) -> None:
        self._code_step = step
        self._code_bytes = (self.table.codebook.length(max(step, 0)) + 7) // 8

    @cached_property
    def _name_sizes(self) -> dict[str, int]:
        return {name: len(pack(name)) for name in self.plan.topology.names}
