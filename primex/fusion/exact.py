"""`primex-exact`: PRIMEX with memory, for a moving target.

Nodes pass on measurements instead of densities, and the codes say who still lacks which. Each
node equals a central filter over all that has reached it.
"""

from collections.abc import Sequence

from primex import limits
from primex.estimation.gaussian import Gaussian
from primex.estimation.sensor import Readings
from primex.fusion.codes import bits
from primex.fusion.history import History
from primex.fusion.message import Parcel, Tick
from primex.fusion.node import BaseNode
from primex.fusion.plan import Plan
from primex.registry import register

# A backlog goes out newest first, in parcels that stay well under the limit on a message.
_VALUES_PER_PARCEL = limits.MESSAGE_BYTES // 32


@register("primex-exact")
class Exact(BaseNode[Parcel]):
    publishes = Parcel
    batchable = True

    def __init__(self, name: str, plan: Plan) -> None:
        super().__init__(name, plan)
        self._history = History(plan, plan.prior(self.code))
        self._remembers = True
        self._in_flight = 0
        self._has_spoken = self._wants_base = self._owes_base = self._lost_some = False
        # A one-way listener cannot say what it missed, so a run with losses repeats the window to it.
        lossy = plan.settings.drop or plan.scenario.faults
        self._mute = set(self.listeners) - set(self.sources) if lossy else set()

    @property
    def density(self) -> Gaussian:  # type: ignore[override]
        return self._history.density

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
        self._known |= dict.fromkeys(self._mute, 0)
        self._lost_some |= missed > 0
        self._has_spoken = False
        if readings:
            self._history.add(0, self.plan.sensor_index[self.name], readings)
        return bool(readings)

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
            size += len(readings[bit]) * len(readings[bit][0])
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
