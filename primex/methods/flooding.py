"""The base of methods that pass on readings instead of densities. Codes show who still lacks which."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce
from operator import and_
from typing import Any, Generic

from primex import limits
from primex.bus.data import EXTENDED_TOPIC, TOPIC, Codec, Publication
from primex.bus.frames import BadMessage, require
from primex.bus.readings import pack_readings, unpack_readings
from primex.estimation.gaussian import Gaussian
from primex.estimation.reading import Readings, SensorReadings, are_plain
from primex.fusion.codes import bits
from primex.fusion.history import History, State
from primex.fusion.sensor_table import SensorTable
from primex.fusion.tick import Tick
from primex.fusion.translation import Translation
from primex.methods.method import Method
from primex.plan import Plan

# A backlog goes out newest first, in parcels that stay well under the limit on a message.
_VALUES_PER_PARCEL = limits.MESSAGE_BYTES // 32
_DETAILED_VALUES = 24
"""A reading with its own time, noise or pose is counted as this many values, which is ample."""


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
    base_age: int | None = None
    """Under a scope, the base may be from after the step of this age, where an acquisition put it."""

    @property
    def topic(self) -> bytes:
        return TOPIC if are_plain(itertools.chain(*self.readings.values())) else EXTENDED_TOPIC

    def fields(self, codec: Codec, step: int) -> tuple[object, ...]:
        pairs = [[bit, pack_readings(readings)] for bit, readings in self.readings.items()]
        base = self.base and codec.densities.pack(self.base)
        age = [] if self.base_age is None else [self.base_age]
        return codec.pack_code(step, self.code), pairs, self.wants_base, base, *age

    @classmethod
    def from_fields(cls, codec: Codec, step: int, sender: str, fields: list[Any]) -> "Parcel":
        base_age = None
        if codec.plan.settings.scope and len(fields) == 5:
            *fields, base_age = fields
            require(type(base_age) is int and 0 <= base_age < min(step + 1, codec.plan.settings.window))
        if len(fields) != 4 or type(fields[1]) is not list or type(fields[2]) is not bool:
            raise BadMessage("wrong shape")
        packed_code, pairs, wants_base, base = fields
        code = codec.unpack_code(step, packed_code)
        book = codec.table.codebook
        readings = {}
        for pair in pairs:
            if type(pair) is not list or len(pair) != 2 or type(bit := pair[0]) is not int:
                raise BadMessage("wrong shape")
            if not (book.priors <= bit < code.bit_length() and code >> bit & 1):
                raise BadMessage("wrong shape")
            readings[bit] = unpack_readings(pair[1], codec.table.sensor(book.source(bit)[1]))
        density = None if base is None else codec.gaussian(codec.densities.check(base))
        return cls(sender, code, readings, wants_base, density, base_age)

    def translated(self, to: Translation) -> "Parcel":
        code = to.code(self.code)
        readings = {own: each for bit, each in self.readings.items() if (own := to.bit(bit)) is not None}
        base = self.base and to.density(self.base)
        return Parcel(self.sender, code, readings, self.wants_base, base, self.base_age)

    def contents(self, table: SensorTable, step: int) -> dict[str, Any]:
        sources = {bit: table.codebook.source(bit) for bit in self.readings}
        return {
            "readings": [
                {"step": step - age, "sensor": table.sensor(sensor).name, **reading.described()}
                for bit, (age, sensor) in sources.items()
                for reading in self.readings[bit]
            ]
        }


class Flooding(Method[Parcel], Generic[State]):
    """Keeps a window of all readings, whatever is made of them."""

    publishes = Parcel

    def __init__(self, name: str, plan: Plan, history: History[State]) -> None:
        super().__init__(name, plan)
        self.history = history
        self.owes_base = False
        """True if a listener needs the state from before the window. The node then speaks."""
        self._remembers = True
        self._has_shown: set[str] = set()
        self._in_flight = 0
        self._has_spoken = self._lost_some = False
        # A listener on a one-way link cannot report what it missed. So if losses are expected, it is sent the
        # whole window in every step.
        lossy = plan.settings.drop or plan.scenario.faults or plan.settings.free_running
        self.one_way_listeners = set(self.listeners) - set(self.sources) if lossy else set()

    def begin_step_with(self, tick: Tick, readings: SensorReadings) -> None:
        self.begin_step(tick, readings.get(self.name, ()))
        for sensor in readings.keys() - {self.name}:
            self.history.add(0, self.plan.sensor_index[sensor], readings[sensor])
            self.code |= self.plan.fresh_code([sensor])

    def news(self) -> int:
        return self.unshared()

    def unshared(self) -> int:
        return self.code ^ reduce(and_, self._known.values(), self.code)

    def fuse(self, messages: Sequence[Parcel]) -> None:
        book = self.plan.codebook
        offered = 0
        for parcel in messages:
            if news := (parcel.code | self.code) ^ self.code:
                for bit in parcel.readings:
                    if news >> bit & 1:
                        self.history.add(*book.source(bit), parcel.readings[bit])
                        self.code |= 1 << bit
            if news or parcel.wants_base or parcel.base is not None:
                self._take_base(parcel)
            if parcel.sender in self._known:
                # The neighbour's code replaces what it was assumed to hold, so any reading that it lost is
                # sent again.
                self._known[parcel.sender] = parcel.code | self._in_flight
                offered |= parcel.code
        self._lost_some = bool(offered & ~self.code)

    def receive_late(self, messages: Sequence[Parcel], age: int) -> None:
        book = self.plan.codebook
        parcels = []
        for parcel in messages:
            code = book.advanced(parcel.code, age, self.step)
            readings = {}
            for bit, own in parcel.readings.items():
                its_age, sensor = book.source(bit)
                if its_age + age < book.window:
                    readings[book.bit(sensor, its_age + age)] = own
            # A late message's code lacks the readings that are still on their way to its sender. Sending
            # those again once in a step is enough.
            if parcel.sender in self._has_shown:
                code |= self._known.get(parcel.sender, 0)
            self._has_shown.add(parcel.sender)
            # Its base is from before an earlier window than this node's.
            parcels.append(Parcel(parcel.sender, code, readings, parcel.wants_base, None))
        self.receive(parcels)

    def _take_base(self, parcel: Parcel) -> None:
        """Take what the parcel says of the time before the window."""

    def _filter(self, tick: Tick, readings: Readings, missed: int) -> bool:
        times = [*([*tick.earlier][-missed:] if missed else ()), tick.time]
        for step, time in enumerate(times, tick.step + 1 - len(times)):
            self.history.open_step(step, time, tick.start)
        self._known |= dict.fromkeys(self.one_way_listeners, 0)
        self._lost_some |= missed > 0
        self._has_spoken = False
        self._has_shown.clear()
        if readings:
            self._update(readings)
        return bool(readings)

    def _update(self, readings: Readings) -> None:
        self.history.add(0, self.plan.sensor_index[self.name], readings)

    def _speak(self) -> Parcel | None:
        self._in_flight = 0
        # Even an empty parcel carries the code, which is how neighbours learn of a loss or a return.
        wanted = self.trigger.fires(self) if self._has_spoken else self.trigger.opens(self)
        if not (wanted or self._lost_some or self.owes_base):
            return None
        book = self.plan.codebook
        news = self.news()
        self._in_flight = news & book.prior_mask
        readings = {}
        size = 0
        for bit in bits(news & ~book.prior_mask):
            readings[bit] = self.history.readings(*book.source(bit))
            self._in_flight |= 1 << bit
            for each in readings[bit]:
                size += len(each.values) if each.is_plain else _DETAILED_VALUES
            if size > _VALUES_PER_PARCEL:
                break
        for name in self._known:
            self._known[name] |= self._in_flight
        self._has_spoken = True
        self.owes_base = False
        self.sent_code = self.code
        if self.trigger.reads_densities:
            self.sent_density = self.density
        return Parcel(self.name, self.code, readings, False, None)

    def _held_by(self, listener: str) -> int:
        return self._known.get(listener, 0)
