"""The frames that nodes publish to each other. Decoding checks every field."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from primex import limits
from primex.bus.densities import FLOAT, DensityFormat
from primex.bus.frames import VERSION, BadMessage, pack, unpack
from primex.estimation.gaussian import Gaussian
from primex.estimation.sensor import Readings
from primex.fusion.message import Message, Parcel, Publication
from primex.fusion.methods import method_of
from primex.fusion.plan import Plan

TOPIC = b"d"
RUN_ID_LENGTH = 8


class Codec:
    """Turns one run's publications into frames and back."""

    def __init__(self, plan: Plan, run: str = "0" * RUN_ID_LENGTH) -> None:
        self._plan, self._run = plan, run
        method = method_of(plan.settings)
        self._parcels, self._sends_code = method.publishes is Parcel, method.sends_code
        self.densities = DensityFormat(len(plan.origin))
        self._name_sizes = {name: len(pack(name)) for name in plan.topology.names}
        self._code_step, self._code_bits, self._code_bytes = -1, 0, 0

    def encode(self, step: int, round: int, message: Publication) -> bytes:
        code = self.pack_code(step, message.code) if self._sends_code else b""
        head = VERSION, self._run, step, round, message.sender, code
        if isinstance(message, Message):
            return TOPIC + pack((*head, self.densities.pack(message.density)))
        readings = [[bit, pack_readings(values)] for bit, values in message.readings.items()]
        base = message.base and self.densities.pack(message.base)
        return TOPIC + pack((*head, readings, message.wants_base, base))

    def size(self, step: int, round: int, messages: Sequence[Publication]) -> int:
        """The bytes that these messages of one round take on the wire."""
        if self._parcels or not messages:
            return sum(len(self.encode(step, round, message)) for message in messages)
        # Frames of densities differ in size only by the sender's name.
        names = [self._name_sizes[message.sender] for message in messages]
        return sum(names) + len(names) * (len(self.encode(step, round, messages[0])) - names[0])

    def open(self, frame: bytes) -> list[Any]:
        """The fields of a frame of this run: version, run id, step, round, sender, and the body."""
        if frame[:1] != TOPIC:
            raise BadMessage("malformed")
        fields = unpack(frame[1:])
        if fields[1] != self._run:
            raise BadMessage("other run")
        return fields

    def message(self, fields: list[Any]) -> Publication:
        """The message in opened fields. Their step and sender must have been accepted."""
        if len(fields) != (9 if self._parcels else 7):
            raise BadMessage("wrong shape")
        if self._parcels:
            return self._parcel(fields)
        _, _, step, _, sender, code, density = fields
        message = _Received.__new__(_Received)
        message.sender, message.codec = sender, self
        message.code = self.unpack_code(step, code) if self._sends_code or code != b"" else 0
        message.packed = self.densities.check(density)
        return message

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
        if code >> self._code_bits:
            raise BadMessage("wrong shape")
        return code

    def gaussian(self, checked: bytes) -> Gaussian:
        return Gaussian(self.densities.block(checked), self._plan.origin)

    def _measure_codes(self, step: int) -> None:
        self._code_step, self._code_bits = step, self._plan.codebook.length(max(step, 0))
        self._code_bytes = (self._code_bits + 7) // 8

    def _parcel(self, fields: list[Any]) -> Parcel:
        _, _, step, _, sender, packed_code, pairs, wants_base, base = fields
        if type(pairs) is not list or type(wants_base) is not bool:
            raise BadMessage("wrong shape")
        code = self.unpack_code(step, packed_code)
        readings = dict(self._readings(code, pair) for pair in pairs)
        density = None if base is None else self.gaussian(self.densities.check(base))
        return Parcel(sender, code, readings, wants_base, density)

    def _readings(self, code: int, pair: object) -> tuple[int, Readings]:
        book = self._plan.codebook
        if type(pair) is not list or len(pair) != 2 or type(pair[0]) is not int:
            raise BadMessage("wrong shape")
        bit, packed = pair
        if not (book.priors <= bit < code.bit_length() and code >> bit & 1):
            raise BadMessage("wrong shape")
        return bit, unpack_readings(packed, len(self._plan.sensor_list[book.source(bit)[1]].columns))


class _Received(Message):
    """Its density becomes an array only when it is read. Most bring no new bit, and never are."""

    __slots__ = ("codec", "packed")
    codec: Codec
    packed: bytes

    @property
    def density(self) -> Gaussian:  # type: ignore[override]
        return self.codec.gaussian(self.packed)


def pack_readings(readings: Readings) -> bytes:
    return b"".join([z[:, 0].astype(FLOAT, copy=False).tobytes() for z in readings])


def unpack_readings(packed: object, columns: int) -> Readings:
    if type(packed) is not bytes or not packed or len(packed) % (columns * FLOAT.itemsize):
        raise BadMessage("wrong shape")
    values = np.frombuffer(packed, FLOAT)
    for value in values.tolist():
        if not abs(value) <= limits.MAGNITUDE:
            raise BadMessage("non-finite")
    return tuple(values.reshape(-1, columns, 1))
