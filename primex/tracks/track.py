"""One target at one node, as a schedule drives it: the method, with the search around it."""

from collections.abc import Sequence, Set

from primex.bus.data import Publication
from primex.estimation.gaussian import Gaussian
from primex.estimation.innovation import Innovation
from primex.estimation.reading import Readings
from primex.fusion.plan import Plan
from primex.fusion.tick import Tick
from primex.health.report import Report
from primex.health.statistics import SensorHealth
from primex.methods import method_of
from primex.tracks.request import Request
from primex.tracks.search import Search
from primex.tracks.tracks import Held


class Track:
    """One target's method and search at one node. In a one-target run it serves as the node's `Tracks`."""

    def __init__(self, name: str, plan: Plan, health: SensorHealth | None = None) -> None:
        """`health` is that of the node's own sensor, which all its tracks share."""
        self.name = name
        self._plan = plan
        self._health = health
        self._own: list[Innovation] = []
        self._was_present = self._was_settled = False
        self.method = method_of(plan.settings)(name, plan)
        self.search = Search(plan)
        self._tick = Tick(-1, 0, 0)
        self._provisional: Gaussian | None = None
        self._told = -1

    @property
    def density(self) -> Gaussian:
        """The node's estimate. While a search is open, it covers every place that the readings allow."""
        return self._provisional or self.method.density

    def held(self) -> list[Held]:
        return [Held("", self.density, self.method.code)]

    @property
    def round(self) -> int:
        return self.method.round

    def may_speak_unprompted(self) -> bool:
        return self.method.round == 1

    def is_searching(self) -> bool:
        return bool(self.search.pool)

    def note_speakers(self, labels: Set[str]) -> None:
        pass

    def report(self) -> Report:
        return Report(self.search.outcome(), self._health)

    def begin_step(self, tick: Tick, readings: Readings = ()) -> None:
        was_present = tick.step == self._tick.step + 1
        self._tick = tick
        self._provisional = None
        self.method.begin_step(tick, readings)
        self._was_present = was_present
        self._was_settled = was_present and not self.search.is_open
        if self.search.pool:
            self.search.begin_step(tick)
        self._own = []
        if readings:
            self._check_readings(readings)

    def measure(self, readings: Readings) -> None:
        """Take readings that came after a step began without any."""
        self.method.measure(readings)
        self._check_readings(readings)

    def forget(self) -> None:
        """Before the first step: start with no prior."""
        self.method.restart(Gaussian.from_moments(*self._plan.unknown_start(), self._plan.origin))

    def offer(self) -> Publication | None:
        search = self.search
        method = self.method
        if not (pool := search.pool):
            return method.offer()
        # A density that the search has found too vague or wrong is not sent to the neighbours.
        message: Publication | None = method.offer(silent=search.is_open)
        # Once in each step the whole pool goes out, which makes up for lost messages.
        entries = [entry for entry in pool.entries() if method.round == 1 or entry[:2] in pool.unsent]
        pool.unsent.clear()
        if not entries and search.asked == self._told:
            return message
        self._told = search.asked
        return Request(self.name, search.asked, entries, message)

    def receive(self, messages: Sequence[Publication], age: int = 0) -> None:
        """`age` is how many steps ago they were sent."""
        for message in messages:
            if type(message) is Request:
                messages = self._join_searches(messages)
                break
        if age:
            self.method.receive_late(messages, age)
        else:
            self.method.receive(messages)

    def end_step(self) -> None:
        method = self.method
        search = self.search
        # A method that filters others' readings itself can lose the track where no sensor does.
        if method.relays_readings and self._plan.acquires:
            search.audit(self._tick, method)
        restart = False
        if search.pool:
            density, restart = search.conclude(self._tick, method.predicted, method.density)
            if restart:
                method.restart(density)
            elif search.is_open:
                self._provisional = density
        if self._health and self._own:
            self._health.observe(self._own, self._was_settled and not (restart or search.is_open), id(self))

    def _join_searches(self, messages: Sequence[Publication]) -> list[Publication]:
        """Returns the method's own messages, with those that the requests enclose."""
        for request in messages:
            if isinstance(request, Request):
                self.search.join(self._tick.step, request.asked, request.entries)
        return [*filter(None, (m.enclosed if isinstance(m, Request) else m for m in messages))]

    def _check_readings(self, readings: Readings) -> None:
        plan = self._plan
        predicted = self.method.predicted
        if self._health or plan.acquires:
            self._own = [
                plan.filter.innovation(plan.sensors[self.name], each, predicted) for each in readings
            ]
        if plan.acquires:
            # Back from an absence, a node hears its neighbours before it doubts anything.
            judged = self._own if self._was_present else []
            self.search.observe(self._tick, plan.sensor_index[self.name], readings, judged)
