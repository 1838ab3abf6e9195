"""`primex-exact`: PRIMEX with memory, for a moving target.

Nodes pass on measurements instead of densities, and the codes say who still lacks which. Each
node equals a central filter over all that has reached it.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from primex import limits
from primex.bus.data import EXTENDED_TOPIC, TOPIC, Codec, Publication
from primex.bus.frames import BadMessage
from primex.bus.readings import pack_readings, unpack_readings
from primex.estimation.gaussian import Gaussian
from primex.estimation.reading import Readings
from primex.fusion.codes import bits
from primex.fusion.history import History
from primex.fusion.plan import Plan
from primex.fusion.tick import Tick
from primex.methods.method import Method
from primex.registry import register

# A backlog goes out newest first, in parcels that stay well under the limit on a message.
_VALUES_PER_PARCEL = limits.MESSAGE_BYTES // 32
_DETAILED_VALUES = 24


@dataclass(slots=True)
class Parcel(Publication):
    """A node's code, and the readings that a neighbour may lack."""

    sender: str
    code: int
    readings: dict[int, Readings]
    """By their bit."""
    wants_base: bool
    """The sender has been away, and asks for the density from before the window."""
    base: Gaussian | None

    @property
    def topic(self) -> bytes:
        plain = all(reading.is_plain for readings in self.readings.values() for reading in readings)
        return TOPIC if plain else EXTENDED_TOPIC

    def fields(self, codec: Codec, step: int) -> tuple[object, ...]:
        pairs = [[bit, pack_readings(readings)] for bit, readings in self.readings.items()]
        base = self.base and codec.densities.pack(self.base)
        return codec.pack_code(step, self.code), pairs, self.wants_base, base

    @classmethod
    def from_fields(cls, codec: Codec, step: int, sender: str, fields: list[Any]) -> "Parcel":
        if len(fields) != 4 or type(fields[1]) is not list or type(fields[2]) is not bool:
            raise BadMessage("wrong shape")
        packed_code, pairs, wants_base, base = fields
        code, book, readings = codec.unpack_code(step, packed_code), codec.plan.codebook, {}
        for pair in pairs:
            if type(pair) is not list or len(pair) != 2 or type(bit := pair[0]) is not int:
                raise BadMessage("wrong shape")
            if not (book.priors <= bit < code.bit_length() and code >> bit & 1):
                raise BadMessage("wrong shape")
            readings[bit] = unpack_readings(pair[1], codec.plan.sensor_list[book.source(bit)[1]])
        density = None if base is None else codec.gaussian(codec.densities.check(base))
        return cls(sender, code, readings, wants_base, density)

    def contents(self, plan: Plan, step: int) -> dict[str, Any]:
        sources = {bit: plan.codebook.source(bit) for bit in self.readings}
        return {
            "readings": [
                {"step": step - age, "sensor": plan.topology.sensors[sensor], **reading.described()}
                for bit, (age, sensor) in sources.items()
                for reading in self.readings[bit]
            ]
        }


@register("primex-exact")
class Exact(Method[Parcel]):
    publishes = Parcel
    batchable = codes_only = relays_readings = True

    def __init__(self, name: str, plan: Plan) -> None:
        super().__init__(name, plan)
        self._history = History(plan, plan.prior(self.code))
        self._remembers = True
        self._has_shown: set[str] = set()
        self._in_flight = self._present_for = 0
        self._has_spoken = self._wants_base = self._owes_base = self._lost_some = False
        # A one-way listener cannot say what it missed, so a run with losses repeats the window to it.
        lossy = plan.settings.drop or plan.scenario.faults or plan.settings.free_running
        self._mute = set(self.listeners) - set(self.sources) if lossy else set()

    @property
    def density(self) -> Gaussian:  # type: ignore[override]
        return self._history.density

    @property
    def predicted(self) -> Gaussian:  # type: ignore[override]
        return self._history.predicted

    def restart(self, density: Gaussian) -> None:
        self._history.restart(density)

    def readings_heard(self) -> list[tuple[int, Readings]]:
        own = self.plan.sensor_index.get(self.name)
        return [heard for heard in self._history.latest() if heard[0] != own]

    def news(self) -> int:
        return self.unshared()

    def fuse(self, messages: Sequence[Parcel]) -> None:
        book = self.plan.codebook
        offered = 0
        for parcel in messages:
            for bit, readings in parcel.readings.items():
                if not self.code >> bit & 1:
                    self._history.add(*book.source(bit), readings)
                    self.code |= 1 << bit
            self._take_base(parcel)
            if parcel.sender in self._known:
                # Its code replaces what was assumed, so whatever it lost goes out again.
                self._known[parcel.sender] = parcel.code | self._in_flight
                self._owes_base |= parcel.wants_base and not self._wants_base
                offered |= parcel.code
        self._lost_some = bool(offered & ~self.code)

    def receive_late(self, messages: Sequence[Parcel], age: int) -> None:
        book, parcels = self.plan.codebook, []
        for parcel in messages:
            code, shift = book.advanced(parcel.code, age, self.step), age * book.sensors
            readings = {bit + shift: own for bit, own in parcel.readings.items() if code >> bit + shift & 1}
            # An old code lacks what is still on its way. Sending that again once in a step is enough.
            if parcel.sender in self._has_shown:
                code |= self._known.get(parcel.sender, 0)
            self._has_shown.add(parcel.sender)
            # Its base is from before an earlier window than this node's.
            parcels.append(Parcel(parcel.sender, code, readings, parcel.wants_base, None))
        self.receive(parcels)

    def _take_base(self, parcel: Parcel) -> None:
        book = self.plan.codebook
        if book.holds_first_step(self.step):
            # Every node has the priors' values from the plan, so a prior's bit carries it.
            if priors := parcel.code & book.prior_mask & ~self.code:
                self.code |= priors
                self._history.rebase(self.plan.prior(self.code))
        elif self._wants_base and parcel.base is not None:
            self._history.rebase(parcel.base)
            self._wants_base = False

    def _filter(self, tick: Tick, readings: Readings, missed: int) -> bool:
        book = self.plan.codebook
        for time in [*tick.earlier][-missed:] if missed else ():
            self._history.open_step(time, tick.start)
        self._history.open_step(tick.time, tick.start)
        self._wants_base |= missed > 0 and not book.holds_first_step(tick.step)
        # After a whole window the answer would add nothing. If all nodes are new, none comes.
        self._present_for = 0 if missed else self._present_for + 1
        self._wants_base &= self._present_for <= book.window
        self._known |= dict.fromkeys(self._mute, 0)
        self._lost_some |= missed > 0
        self._has_spoken = False
        self._has_shown.clear()
        if readings:
            self._update(readings)
        return bool(readings)

    def _update(self, readings: Readings) -> None:
        self._history.add(0, self.plan.sensor_index[self.name], readings)

    def _speak(self) -> Parcel | None:
        self._in_flight = 0
        # Even an empty parcel carries the code, which is how neighbours learn of a loss or a return.
        wanted = self.trigger.fires(self) if self._has_spoken else self.trigger.opens(self)
        if not (wanted or self._lost_some or self._owes_base):
            return None
        book = self.plan.codebook
        news = self.news()
        self._in_flight = news & book.prior_mask
        readings, size = {}, 0
        for bit in bits(news & ~book.prior_mask):
            readings[bit] = self._history.readings(*book.source(bit))
            self._in_flight |= 1 << bit
            size += sum(len(each.values) if each.is_plain else _DETAILED_VALUES for each in readings[bit])
            if size > _VALUES_PER_PARCEL:
                break
        for name in self._known:
            self._known[name] |= self._in_flight
        base = self._history.base if self._owes_base else None
        self._has_spoken, self._owes_base = True, False
        self.sent_code = self.code
        if self.trigger.reads_densities:
            self.sent_density = self.density
        return Parcel(self.name, self.code, readings, self._wants_base, base)

    def _held_by(self, listener: str) -> int:
        return self._known.get(listener, 0)
