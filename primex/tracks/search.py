"""The search for a target that a filter cannot find or has lost.

A sensor whose readings cannot be linearised, or keep disagreeing, asks for a search. The request floods
the network with every sensor's last few raw readings, and each node solves the same small problem.
"""

from collections import defaultdict, deque
from collections.abc import Iterable
from functools import partial
from typing import Any
from weakref import WeakKeyDictionary

from primex.estimation.gaussian import Gaussian
from primex.estimation.innovation import Innovation
from primex.estimation.reading import Readings
from primex.fusion.plan import Plan
from primex.fusion.tick import Tick
from primex.health.report import Searches
from primex.methods.method import Method
from primex.tracks.doubt import Doubt
from primex.tracks.pool import Entry, Pool
from primex.tracks.verdict import Finding, Judge

_REMEMBERED_STEPS = 4
_OLDEST_STEP = 64
_LINGER_STEPS = 1
_AUDIT_EVERY = 4
_SILENCE = 3
"""A pause is long if it is this many times the span of the remembered readings."""
_RELAPSE_STEPS = 300
"""A track that is lost again this soon does not shorten the pauses between searches."""
_DISAGREES_SIGMAS = 5.0
# A linear filter with no outlier rule has no wrong track to settle on, so only gross errors count.
_LINEAR_DISAGREES_SIGMAS = 30.0


class Search:
    def __init__(self, plan: Plan) -> None:
        self._plan = plan
        self._counts = Searches()
        self.asked = -1
        """The latest step in which some node is known to have asked."""
        self.pool: Pool | None = None
        """None between searches."""
        self.is_open = False
        """True while the method's density will not do, and the readings fix no other."""
        self._judge: Judge | None = None
        self._recent: dict[int, deque[Entry]] = {}
        plain = plan.is_linear and plan.scenario.outlier_sigmas is None
        self._doubts: defaultdict[int | None, Doubt] = defaultdict(
            partial(Doubt, _LINEAR_DISAGREES_SIGMAS if plain else _DISAGREES_SIGMAS, plan.strayed)
        )
        """For each of the node's own sensors, and under None for those that it audits."""
        self._until = self._restarted = self._relapses_until = -1

    def outcome(self) -> Searches:
        return self._counts._replace(is_open=self.is_open)

    def begin_step(self, tick: Tick) -> None:
        if self.is_open:
            self.join(tick.step, tick.step)
        elif tick.step > self._until:
            self.pool = self._judge = None

    def observe(self, tick: Tick, sensor: int, readings: Readings, innovations: list[Innovation]) -> None:
        """Keep readings in case of a search, and ask for one if their innovations call for it."""
        if sensor not in self._recent:
            self._recent[sensor] = deque(maxlen=_REMEMBERED_STEPS)
        entry = Entry(sensor, tick.step, tick.time, readings)
        recent = self._recent[sensor]
        if len(recent) > 1 and tick.time - recent[-1].time > _SILENCE * (recent[-1].time - recent[0].time):
            self._doubts[sensor].note_silence()
        recent.append(entry)
        if self.pool:
            self.pool.add([entry])
        if innovations and self._doubts[sensor].asks_for_search(innovations):
            self.join(tick.step, tick.step)

    def audit(self, tick: Tick, method: Method[Any]) -> None:
        """Every few steps, check another sensor's readings, and ask for a search if they disagree."""
        plan = self._plan
        turn, rest = divmod(tick.step, _AUDIT_EVERY)
        if not (self.pool or rest) and (heard := method.readings_heard()):
            # The sensors take turns, so that one faulty sensor does not look like a lost track.
            sensor, readings = heard[turn % len(heard)]
            innovations = [
                plan.filter.innovation(plan.sensor_list[sensor], each, method.predicted) for each in readings
            ]
            if self._doubts[None].asks_for_search(innovations):
                self.join(tick.step, tick.step)
        if self.pool:
            self.pool.add(Entry(sensor, tick.step, tick.time, own) for sensor, own in method.readings_heard())

    def join(self, step: int, asked: int, entries: Iterable[Entry] = ()) -> None:
        """Take part in a search that was asked for, and take in its readings."""
        if asked > self.asked:
            self.asked = asked
            self._until = step + _LINGER_STEPS
            if not self.pool:
                self.pool = Pool()
                self.pool.add(e for own in self._recent.values() for e in own if e.step > step - _OLDEST_STEP)
        if self.pool:
            self.pool.add(entries)

    def conclude(self, tick: Tick, predicted: Gaussian, held: Gaussian) -> tuple[Gaussian, bool]:
        """At the end of a step: the density to report, and whether the filter must start again from it."""
        pool = self.pool
        if not pool:
            return held, False
        self._judge = self._judge or Judge(self._plan, tick, predicted, self._restarted)
        if not (self.is_open or (pool.has_grown and self.asked > self._restarted)):
            return held, False
        finding, density, is_ambiguous = self._judge.judge(tick, pool, held)
        pool.has_grown = False
        self.is_open = finding is Finding.OPEN
        counts = self._counts
        self._counts = counts._replace(
            steps_acquiring=counts.steps_acquiring + self.is_open,
            times_ambiguous=counts.times_ambiguous + is_ambiguous,
        )
        is_relapse = finding is Finding.LOST and tick.step < self._relapses_until
        if finding is Finding.LOST:
            self._relapses_until = tick.step + _RELAPSE_STEPS
            first_lost = counts.first_lost if counts.times_lost else tick.step
            self._counts = self._counts._replace(times_lost=counts.times_lost + 1, first_lost=first_lost)
        if restart := finding in (Finding.FOUND, Finding.LOST):
            self._judge = None
            self._restarted = tick.step
            # A faulty sensor will drag the track off again, and must not keep the search going for ever.
            if not is_relapse:
                for doubt in self._doubts.values():
                    doubt.reset()
        return density, restart


class SearchTotals:
    """What the searches of many tracks have come to, added up."""

    def __init__(self) -> None:
        self.searches = Searches()
        self._counted: WeakKeyDictionary[Search, Searches] = WeakKeyDictionary()

    def add(self, step: int, searches: Iterable[Search]) -> None:
        """At the end of a step, those of its tracks."""
        acquiring, lost, ambiguous, _, first_lost = self.searches
        is_open = False
        for search in searches:
            before = self._counted.get(search, Searches())
            after = search.outcome()
            self._counted[search] = after
            acquiring += after.steps_acquiring - before.steps_acquiring
            ambiguous += after.times_ambiguous - before.times_ambiguous
            if after.times_lost > before.times_lost:
                first_lost = first_lost if lost else step
                lost = lost + 1
            is_open |= bool(after.is_open and before.is_open)  # A new name's first search is no fault.
        self.searches = Searches(acquiring, lost, ambiguous, is_open, first_lost)
