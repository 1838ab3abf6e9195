"""A method: the state machine of one track at one node, with no socket, clock or random state.

A schedule calls `begin_step`, and then `offer` whenever the node may speak and `receive` with
whatever its links delivered. The method knows nothing of when that is, or of what was lost.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, Generic, TypeVar

from primex.bus.data import Publication
from primex.estimation.filter import MeasurementUpdate
from primex.estimation.gaussian import Gaussian
from primex.estimation.reading import Readings, SensorReadings
from primex.estimation.sensor import Sensor
from primex.estimation.stacks import Array
from primex.fusion.chance import draw
from primex.fusion.tick import Tick
from primex.fusion.triggers import build_trigger
from primex.plan import Plan
from primex.registry import Registered

MessageType = TypeVar("MessageType", bound=Publication)


class Method(Registered, ABC, Generic[MessageType]):
    """What all methods share: the step, the code, and what the neighbours are known to hold."""

    role = "method"
    registry: ClassVar[dict[str, type[Any]]] = {}
    publishes: ClassVar[type[Publication]]
    batchable: ClassVar[bool] = False
    """True if no choice depends on a mean or on chance. Studies then carry many runs at once."""
    codes_only: ClassVar[bool] = False
    """True if no choice depends on a covariance either, and a density may be a stack. It is not inherited."""
    triggered: ClassVar[bool] = True
    """False if the method ignores `--trigger`."""
    sends_code: ClassVar[bool] = True
    """False if the method has no use for a neighbour's code. Messages then carry none, and cost less."""
    schedule: ClassVar[str] = "rounds"
    """How a step is run: in `rounds`, `alone` with no messages, or at a `centre` that has every reading."""
    needs_rounds: ClassVar[bool] = False
    """True if the method is sound only where all nodes speak and fuse in step."""
    needs_two_way_links: ClassVar[bool] = False
    """True if every node must hear those that hear it. Any other network is then refused."""
    variants: ClassVar[tuple[str, ...]] = ()
    """Options, as a study writes them, under which `--method all` compares the method once more."""
    relays_readings: ClassVar[bool] = False
    """True if a node filters the raw readings of other sensors itself."""

    density: Gaussian
    predicted: Gaussian
    """The density of this step before any of its readings."""
    shares: Array | None = None
    """How much the density holds of each sensor's reading in this step, if the method knows."""

    def __init__(self, name: str, plan: Plan) -> None:
        self.name = name
        self.plan = plan
        self.sources = plan.topology.sources[name]
        self.listeners = plan.topology.listeners[name]
        self.code = plan.first_code(name)
        self.step = -1
        self.round = 0
        self.count: Callable[[int], float] = (
            plan.codebook.reliability if plan.settings.weighted else int.bit_count
        )
        """Returns the number of bits in a code or, under `--weighted`, the sum of their reliabilities."""
        self.latest: dict[str, MessageType] = {}
        """Each neighbour's latest message of this step."""
        self.sent_code = 0
        self.sent_density: Gaussian | None = None
        """What this node held when it last transmitted in this step."""
        self.trigger = build_trigger(plan.settings)
        self._remembers = self.trigger.remembers
        self._known: dict[str, int] = {}
        self._angles = plan.scenario.motion.angle_rows
        self._measurement_updates: dict[Sensor, MeasurementUpdate] = {}

    @classmethod
    def can_run_freely(cls) -> bool:
        """A method that speaks at every chance would never fall silent without rounds."""
        return cls.schedule != "rounds" or (cls.triggered and not cls.needs_rounds)

    def begin_step_with(self, tick: Tick, readings: SensorReadings) -> None:
        """`begin_step`, given the readings by their sensor. A node has only its own, and the centre all."""
        self.begin_step(tick, readings.get(self.name, ()))

    def begin_step(self, tick: Tick, readings: Readings = ()) -> None:
        """Predict to the step's time, age the code, and update with this node's own readings."""
        missed = tick.step - self.step - 1
        advanced = self.plan.codebook.advanced
        self.code = advanced(self.code, missed + 1, tick.step)
        if self._remembers:
            self._known = {
                name: advanced(self._held_by(name), missed + 1, tick.step) for name in self.listeners
            }
        self.step = tick.step
        self.round = 0
        self.latest.clear()
        self._measurement_updates.clear()
        self.sent_code = 0
        self.sent_density = None
        if self._filter(tick, readings, missed):
            self.code |= self.plan.fresh_code([self.name])

    def measure(self, readings: Readings) -> None:
        """Update with readings that came after the step began. A step has one set of readings at most."""
        self._update(readings)
        self.code |= self.plan.fresh_code([self.name])

    def measurement_update(
        self, sensor: Sensor, readings: Readings, predicted: Gaussian | None = None
    ) -> MeasurementUpdate:
        """A sensor's readings of this step against the prediction. It is worked out once."""
        predicted = predicted or self.predicted
        update = self._measurement_updates.get(sensor)
        if update is None or update.predicted is not predicted:
            update = MeasurementUpdate(self.plan.filter, predicted, sensor, readings)
            self._measurement_updates[sensor] = update
        return update

    def offer(self, silent: bool = False) -> MessageType | None:
        """Take the next chance to speak: the message to publish, or None to stay silent."""
        self.round += 1
        return None if silent else self._speak()

    def request(self) -> MessageType | None:
        """In place of `offer`, at the edge of a scope: a message only if it must ask for something."""
        return None

    def receive(self, messages: Sequence[MessageType]) -> None:
        """Take in the neighbours' messages, which come in the topology's node order."""
        if self._angles:
            messages = [*map(self._aligned, messages)]
        latest = self.latest
        for message in messages:
            latest[message.sender] = message
        self.fuse(messages)

    def receive_late(self, messages: Sequence[MessageType], age: int) -> None:
        """Take in messages that were sent `age` periods ago. A method that needs rounds gets none."""
        raise NotImplementedError

    def restart(self, density: Gaussian) -> None:
        """Between steps: go on from this density, whatever was held before."""
        self.density = density

    def readings_heard(self) -> list[tuple[int, Readings]]:
        """The other sensors' raw readings of this step, by their slot."""
        return []

    def news(self) -> int:
        """Return a code of the bits that this node has not yet transmitted in this step."""
        return self.code & ~self.sent_code

    def unshared(self) -> int:
        """Return a code of this node's bits that at least one of its listeners is not known to hold."""
        held_by_all = self.code
        for name in self.listeners:
            held_by_all &= self._held_by(name)
        return self.code & ~held_by_all

    def chance(self, purpose: str) -> float:
        """Return a uniform number in [0, 1), fixed by the seed, node, step, round and `purpose`."""
        return draw(self.plan.settings.seed, self.step, self.round, self.name, purpose)

    @abstractmethod
    def fuse(self, messages: Sequence[MessageType]) -> None:
        """Fuse the `messages` of one round by assigning a new `density` and `code`. Returns nothing.

        They come in the topology's node order. A neighbour that stayed silent has none.
        """

    def _aligned(self, message: MessageType) -> MessageType:
        """The message with its angles on this node's side of the wrap. Any rule can then fuse it."""
        return message

    @abstractmethod
    def _filter(self, tick: Tick, readings: Readings, missed: int) -> bool:
        """Predict and update. Returns whether readings were used."""

    def _update(self, readings: Readings) -> None:
        """Take in the node's own readings. A method that needs rounds may leave that to `_filter`."""
        raise NotImplementedError

    @abstractmethod
    def _speak(self) -> MessageType | None: ...

    @abstractmethod
    def _held_by(self, listener: str) -> int: ...
