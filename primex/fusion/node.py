"""The node: a state machine with no socket, clock or random state.

A driver (the simulator or an agent process) calls `begin_step`, then in each round `offer` on
every node and `receive` with what its neighbours offered.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, Generic, TypeVar

from primex.estimation.gaussian import Gaussian
from primex.estimation.sensor import Readings
from primex.fusion.chance import draw
from primex.fusion.message import NANOSECONDS, Message, Publication, Tick
from primex.fusion.plan import Plan
from primex.fusion.triggers import build_trigger
from primex.registry import Registered

Said = TypeVar("Said", bound=Publication)


class BaseNode(Registered, ABC, Generic[Said]):
    """Steps, rounds, the code and the simulated faults: what does not depend on the method."""

    role = "method"
    registry: ClassVar[dict[str, type[Any]]] = {}
    publishes: ClassVar[type[Publication]]
    batchable: ClassVar[bool] = False
    """True if no choice depends on a mean or on chance. Studies then carry many runs at once."""
    triggered: ClassVar[bool] = True
    """False if the method ignores `--trigger`."""
    sends_code: ClassVar[bool] = True
    """False if the method has no use for a neighbour's code. Messages then carry none, and cost less."""
    communicates: ClassVar[bool] = True
    """False if the method has no rounds."""

    density: Gaussian

    def __init__(self, name: str, plan: Plan) -> None:
        self.name, self.plan = name, plan
        self.sources, self.listeners = plan.topology.sources[name], plan.topology.listeners[name]
        self.code = plan.first_code(name)
        self.step, self.round = -1, 0
        self.count: Callable[[int], float] = (
            plan.codebook.reliability if plan.settings.weighted else int.bit_count
        )
        """The size of a code: its bits, each by its reliability under `--weighted`."""
        self.latest: dict[str, Said] = {}
        """Each neighbour's latest message of this step."""
        self.sent_code = 0
        self.sent_density: Gaussian | None = None
        """What this node held when it last transmitted in this step."""
        self.trigger = build_trigger(plan.settings)
        self._remembers = self.trigger.remembers
        self._known: dict[str, int] = {}
        self._cuts = [
            fault for fault in plan.scenario.faults if name in fault.nodes and len(fault.nodes) == 2
        ]
        self._cut_off: set[str] = set()

    def begin_step(self, tick: Tick, readings: Readings = ()) -> None:
        """Predict to the step's time, age the code, and update with this node's own readings."""
        missed = tick.step - self.step - 1
        advanced = self.plan.codebook.advanced
        self.code = advanced(self.code, missed + 1, tick.step)
        if self._remembers:
            self._known = {
                name: advanced(self._held_by(name), missed + 1, tick.step) for name in self.listeners
            }
        self.step, self.round = tick.step, 0
        self.latest.clear()
        self.sent_code, self.sent_density = 0, None
        if self._cuts:
            self._cut_off = {end for cut in self._cuts if cut.covers(tick.elapsed) for end in cut.nodes}
        if self._filter(tick, readings, missed):
            self.code |= self.plan.fresh_code([self.name])

    def offer(self) -> Said | None:
        """Start the next round: the message to publish, or None to stay silent."""
        self.round += 1
        return self._speak()

    def receive(self, messages: Sequence[Said]) -> None:
        """End the round with the neighbours' messages, in the topology's node order."""
        if self._cut_off or self.plan.settings.drop:
            messages = [message for message in messages if not self._is_lost(message.sender)]
        latest = self.latest
        for message in messages:
            latest[message.sender] = message
        self.fuse(messages)

    def news(self) -> int:
        """The bits that this node has not yet passed on."""
        return self.code & ~self.sent_code

    def unshared(self) -> int:
        """The bits that some out-neighbour is not known to hold."""
        held_by_all = self.code
        for name in self.listeners:
            held_by_all &= self._held_by(name)
        return self.code & ~held_by_all

    def chance(self, purpose: str) -> float:
        """A uniform number in [0, 1), fixed by the seed, this node, the step, the round and `purpose`."""
        return draw(self.plan.settings.seed, self.step, self.round, self.name, purpose)

    @abstractmethod
    def fuse(self, messages: Sequence[Said]) -> None:
        """Take this round's messages into `density` and `code`."""

    @abstractmethod
    def _filter(self, tick: Tick, readings: Readings, missed: int) -> bool:
        """Predict and update. Returns whether readings were used."""

    @abstractmethod
    def _speak(self) -> Said | None: ...

    @abstractmethod
    def _held_by(self, listener: str) -> int: ...

    def _is_lost(self, sender: str) -> bool:
        return sender in self._cut_off or self.chance(f"loss from {sender}") < self.plan.settings.drop


class Node(BaseNode[Message]):
    """A node that keeps one density and publishes it. Subclass and `register` this for a new method."""

    publishes = Message
    absorbs_all: ClassVar[bool] = False
    """True if a neighbour takes in every bit that it is sent."""

    def __init__(self, name: str, plan: Plan) -> None:
        super().__init__(name, plan)
        self.density = plan.prior(self.code)
        self._time: int | None = None
        self._catching_up = False

    def _filter(self, tick: Tick, readings: Readings, missed: int) -> bool:
        since = tick.start if self._time is None else self._time
        self.density = self.plan.filter.predict(self.density, (tick.time - since) / NANOSECONDS)
        self._time = tick.time
        # After an absence the mean may be far off. Listen before linearising at it or passing it on.
        self._catching_up = missed > 0
        if not readings or self._catching_up:
            return False
        self.density = self.plan.filter.update(self.density, [(self.plan.sensors[self.name], readings)])
        return True

    def _speak(self) -> Message | None:
        if self._catching_up and self.round == 1:
            return None
        trigger = self.trigger
        if self.triggered and not (trigger.opens(self) if self.sent_density is None else trigger.fires(self)):
            return None
        self.sent_code, self.sent_density = self.code, self.density
        return Message(self.name, self.code if self.sends_code else 0, self.density)

    def _held_by(self, listener: str) -> int:
        told = self.latest[listener].code if listener in self.latest else 0
        return self._known.get(listener, 0) | told | (self.sent_code if self.absorbs_all else 0)
