"""The frames that nodes publish to each other. Decoding checks every field."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from primex import limits
from primex.bus.frames import VERSION, BadMessage, pack, unpack
from primex.estimation.gaussian import Array, Gaussian
from primex.estimation.sensor import Readings
from primex.fusion.message import Message, Parcel, Publication
from primex.fusion.methods import method_of
from primex.fusion.plan import Plan

TOPIC = b"d"
RUN_ID_LENGTH = 8

_FLOAT = np.dtype("<f8")
_LARGEST = 1e100


class Codec:
    """Turns one run's publications into frames and back."""

    def __init__(self, plan: Plan, run: str = "0" * RUN_ID_LENGTH) -> None:
        self._plan, self._run = plan, run
        self._parcels = method_of(plan.settings).publishes is Parcel
        n = len(plan.origin)
        # On the wire a density is Y's upper triangle by rows, then y.
        rows, columns = np.triu_indices(n)
        self._gather = np.concatenate([rows * (n + 1) + columns, np.arange(n) * (n + 1) + n])
        self._scatter = np.empty((n, n + 1), dtype=np.intp)
        self._scatter[rows, columns] = self._scatter[columns, rows] = np.arange(len(rows))
        self._scatter[:, n] = len(rows) + np.arange(n)
        self.density_size = len(self._gather) * _FLOAT.itemsize

    def encode(self, step: int, round: int, message: Publication) -> bytes:
        """The frame of a message. Where means carry many runs, it is that of the first."""
        fields: list[Any] = [
            VERSION,
            self._run,
            step,
            round,
            message.sender,
            self.pack_code(step, message.code),
        ]
        if isinstance(message, Message):
            fields.append(self.pack_density(message.density))
        else:
            readings = [[bit, pack_readings(values)] for bit, values in message.readings.items()]
            fields += [readings, message.wants_base, message.base and self.pack_density(message.base)]
        return TOPIC + pack(fields)

    def size(self, step: int, round: int, messages: Sequence[Publication]) -> int:
        """The bytes that these messages of one round take on the wire."""
        return sum(len(self.encode(step, round, message)) for message in messages)

    def open(self, frame: bytes) -> tuple[int, int, str, list[Any]]:
        """A frame's step, round and sender, and the body that `message` decodes."""
        if frame[:1] != TOPIC:
            raise BadMessage("malformed")
        fields = unpack(frame[1:])
        if type(fields[4]) is not str:
            raise BadMessage("malformed")
        if fields[1] != self._run:
            raise BadMessage("other run")
        return fields[2], fields[3], fields[4], fields[5:]

    def message(self, step: int, sender: str, body: list[Any]) -> Publication:
        if len(body) != (4 if self._parcels else 2):
            raise BadMessage("wrong shape")
        code = self.unpack_code(step, body[0])
        if not self._parcels:
            return Message(sender, code, self._density(body[1]))
        _, pairs, wants_base, base = body
        if type(pairs) is not list or type(wants_base) is not bool:
            raise BadMessage("wrong shape")
        readings = dict(self._readings(code, pair) for pair in pairs)
        return Parcel(sender, code, readings, wants_base, None if base is None else self._density(base))

    def pack_code(self, step: int, code: int) -> bytes:
        return code.to_bytes((self._plan.codebook.length(step) + 7) // 8, "little")

    def unpack_code(self, step: int, packed: object) -> int:
        length = self._plan.codebook.length(step)
        if type(packed) is not bytes or len(packed) != (length + 7) // 8:
            raise BadMessage("wrong shape")
        code = int.from_bytes(packed, "little")
        if code.bit_length() > length:
            raise BadMessage("wrong shape")
        return code

    def pack_density(self, density: Gaussian) -> bytes:
        return (
            density.block[:, : len(density.block) + 1].take(self._gather).astype(_FLOAT, copy=False).tobytes()
        )

    def unpack_densities(self, packed: Sequence[object]) -> Array:
        """Stacked blocks (k, n, n + 1), if all are finite and positive definite."""
        for one in packed:
            if type(one) is not bytes or len(one) != self.density_size:
                raise BadMessage("wrong shape")
        values = _finite(b"".join(packed), _LARGEST).reshape(len(packed), len(self._gather))  # type: ignore[arg-type]
        blocks = values.take(self._scatter, axis=1)
        try:
            np.linalg.cholesky(blocks[:, :, :-1])
        except np.linalg.LinAlgError:
            raise BadMessage("not positive definite") from None
        return blocks

    def _density(self, packed: object) -> Gaussian:
        return Gaussian(self.unpack_densities([packed])[0], self._plan.origin)

    def _readings(self, code: int, pair: object) -> tuple[int, Readings]:
        book = self._plan.codebook
        if type(pair) is not list or len(pair) != 2 or type(pair[0]) is not int:
            raise BadMessage("wrong shape")
        bit, packed = pair
        if not (book.priors <= bit < code.bit_length() and code >> bit & 1):
            raise BadMessage("wrong shape")
        return bit, unpack_readings(packed, len(self._plan.sensor_list[book.source(bit)[1]].columns))


def pack_readings(readings: Readings) -> bytes:
    return b"".join([z[:, 0].astype(_FLOAT, copy=False).tobytes() for z in readings])


def unpack_readings(packed: object, columns: int) -> Readings:
    if type(packed) is not bytes or not packed or len(packed) % (columns * _FLOAT.itemsize):
        raise BadMessage("wrong shape")
    return tuple(_finite(packed, limits.MAGNITUDE).reshape(-1, columns, 1))


def _finite(packed: bytes, largest: float) -> Array:
    values: Array = np.frombuffer(packed, _FLOAT)
    if not np.abs(values).max(initial=0.0) <= largest:
        raise BadMessage("non-finite")
    return values
