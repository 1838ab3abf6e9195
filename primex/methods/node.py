"""The base of the methods that keep one density and publish it, and their message."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

from primex.bus.data import Codec, Publication
from primex.bus.frames import BadMessage
from primex.estimation.angles import turned_towards
from primex.estimation.filter import updated
from primex.estimation.gaussian import Gaussian
from primex.estimation.reading import NANOSECONDS, Readings
from primex.fusion.rules import blend, memoryless_weight
from primex.fusion.sensor_table import SensorTable
from primex.fusion.tick import Tick
from primex.fusion.translation import Translation
from primex.methods.method import Method
from primex.plan import Plan


@dataclass(slots=True)
class Message(Publication):
    """A node's density, with the code that says what is in it."""

    sender: str
    code: int
    density: Gaussian

    fixed_size = True

    def fields(self, codec: Codec, step: int) -> tuple[object, ...]:
        code = codec.pack_code(step, self.code) if codec.sends_code else b""
        return code, codec.densities.pack(self.density)

    @classmethod
    def from_fields(cls, codec: Codec, step: int, sender: str, fields: list[Any]) -> "Message":
        if len(fields) != 2:
            raise BadMessage("wrong shape")
        code, density = fields
        message = _Received.__new__(_Received)
        message.sender = sender
        message.codec = codec
        message.code = codec.unpack_code(step, code) if codec.sends_code or code != b"" else 0
        message.packed = codec.densities.check(density)
        return message

    def translated(self, to: Translation) -> "Message":
        return Message(self.sender, to.code(self.code), to.density(self.density))

    def contents(self, table: SensorTable, step: int) -> dict[str, Any]:
        return {"mean": self.density.mean.tolist(), "covariance": self.density.covariance.tolist()}


class _Received(Message):
    """Its density becomes an array only when it is read. Most bring no new bit, and never are."""

    __slots__ = ("codec", "packed")
    codec: Codec
    packed: bytes

    @property
    def density(self) -> Gaussian:  # type: ignore[override]
        return self.codec.gaussian(self.packed)


class Node(Method[Message]):
    """A fusion method that keeps one density. For a new `--method`, write `fuse` and `register` the class.

    The base class predicts, updates with the node's own readings, and transmits when the trigger fires.
    `density` is the node's estimate, and `code` is an int with a bit for each reading in it. Each
    message that `fuse` gets has a neighbour's `sender`, `code` and `density`.
    """

    publishes = Message
    absorbs_all: ClassVar[bool] = False
    """True if a neighbour takes in every bit that it is sent."""

    def __init__(self, name: str, plan: Plan) -> None:
        super().__init__(name, plan)
        self.density = plan.prior(self.code)
        self._time: int | None = None
        self._is_back = False

    def receive_late(self, messages: Sequence[Message], age: int) -> None:
        # Predict each old message to this step, as if its sender had heard nothing since.
        plan = self.plan
        dt = age * self.plan.scenario.period
        self.receive(
            [
                Message(
                    m.sender,
                    plan.codebook.advanced(m.code, age, self.step),
                    plan.filter.predict(m.density, dt),
                )
                for m in messages
            ]
        )

    def absorb(self, message: Message) -> None:
        """Fuse one `message` into `density` and `code`, by the paper's memoryless rule."""
        weight = memoryless_weight(self.code, message.code, self.count)
        self.density = blend(self.density, message.density, weight)
        self.code |= message.code

    def heard(self) -> list[Message]:
        """Return each neighbour's latest message of this step, in the topology's node order."""
        return [*filter(None, map(self.latest.get, self.sources))]

    def _aligned(self, message: Message) -> Message:
        density = turned_towards(message.density, self.density.mean, self._angles)
        return Message(message.sender, message.code, density)

    def _filter(self, tick: Tick, readings: Readings, missed: int) -> bool:
        since = tick.start if self._time is None else self._time
        self.density = self.predicted = self.plan.filter.predict(
            self.density, (tick.time - since) / NANOSECONDS
        )
        self._time = tick.time
        # After an absence the mean may be far off. Listen before linearising at it or passing it on.
        self._is_back = missed > 0
        if not readings or self._is_back:
            return False
        self._update(readings)
        return True

    def _update(self, readings: Readings) -> None:
        self.density = updated(
            self.density, [self.measurement_update(self.plan.sensors[self.name], readings)]
        )

    def _speak(self) -> Message | None:
        if self._is_back and self.round == 1:
            return None
        trigger = self.trigger
        if self.triggered and not (trigger.opens(self) if self.sent_density is None else trigger.fires(self)):
            return None
        self.sent_code = self.code
        self.sent_density = self.density
        return Message(self.name, self.code if self.sends_code else 0, self.density)

    def _held_by(self, listener: str) -> int:
        told = message.code if (message := self.latest.get(listener)) else 0
        return self._known.get(listener, 0) | told | (self.sent_code if self.absorbs_all else 0)
