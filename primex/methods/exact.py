"""`primex-exact`: PRIMEX with memory, for a moving target.

Nodes pass on measurements instead of densities, and the codes say who still lacks which. Each
node equals a central filter over all that has reached it.
"""

from collections.abc import Mapping

from primex.estimation.filter import updated
from primex.estimation.gaussian import Gaussian
from primex.estimation.reading import Readings
from primex.fusion.history import History
from primex.fusion.tick import Tick
from primex.methods.flooding import Flooding, Parcel
from primex.plan import Plan
from primex.registry import register

_NEW_FOR = 2
"""In steps. At the edge of a scope a node asks for a base only so long: a young track has none."""


@register("primex-exact")
class Exact(Flooding[Gaussian]):
    batchable = codes_only = relays_readings = True

    def __init__(self, name: str, plan: Plan) -> None:
        prior = plan.prior(plan.first_code(name))
        super().__init__(name, plan, History(plan.settings.window, prior, plan.filter.predict, self._updated))
        self._wants_base = False
        self._present_for = 0
        self._is_scoped = bool(plan.settings.scope)
        self._has_requested = False

    @property
    def density(self) -> Gaussian:  # type: ignore[override]
        return self.history.state

    @property
    def predicted(self) -> Gaussian:  # type: ignore[override]
        return self.history.predicted

    def restart(self, density: Gaussian) -> None:
        self.history.restart(density)
        self._wants_base &= not self._is_scoped

    def request(self) -> Parcel | None:
        is_new = self._wants_base and self._present_for <= _NEW_FOR
        if self._has_requested or not (is_new or self._lost_some):
            return None
        self._has_requested = True
        return Parcel(self.name, self.code, {}, self._wants_base, None)

    def readings_heard(self) -> list[tuple[int, Readings]]:
        own = self.plan.sensor_index.get(self.name)
        return [heard for heard in self.history.latest() if heard[0] != own]

    def _updated(
        self, predicted: Gaussian, step: int, time: int, readings: Mapping[int, Readings]
    ) -> Gaussian:
        sensors = self.plan.sensor_list
        if step != self.step:
            return self.plan.filter.update(predicted, [(sensors[k], readings[k]) for k in sorted(readings)])
        # The checks on this step's readings have worked out their innovations already.
        return updated(
            predicted, [self.measurement_update(sensors[k], readings[k], predicted) for k in sorted(readings)]
        )

    def _take_base(self, parcel: Parcel) -> None:
        book = self.plan.codebook
        # Every node has the priors' values from the plan, so a prior's bit carries it.
        if book.holds_first_step(self.step) and (priors := parcel.code & book.prior_mask & ~self.code):
            self.code |= priors
            self.history.rebase(self.plan.prior(self.code))
        if self._wants_base and parcel.base is not None:
            self._wants_base = False
            if parcel.base_age is None:
                self.history.rebase(parcel.base)
            else:
                self.history.restart(parcel.base, parcel.base_age)
        if parcel.wants_base and not self._wants_base and parcel.sender in self._known:
            self.owes_base = True

    def _filter(self, tick: Tick, readings: Readings, missed: int) -> bool:
        book = self.plan.codebook
        self._has_requested = False
        self._wants_base |= missed > 0 and (self._is_scoped or not book.holds_first_step(tick.step))
        # Stop asking after a whole window. By then the answer would add nothing, and if all nodes are new,
        # none can give one.
        self._present_for = 0 if missed else self._present_for + 1
        self._wants_base &= self._present_for <= book.window
        return super()._filter(tick, readings, missed)

    def _speak(self) -> Parcel | None:
        owes_base = self.owes_base
        if parcel := super()._speak():
            parcel.wants_base = self._wants_base
            if owes_base and self._is_scoped:
                parcel.base, parcel.base_age = self.history.last_start()
            elif owes_base:
                parcel.base = self.history.base
        return parcel
