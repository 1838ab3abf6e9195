"""The free-running schedule of one node. It has no socket or clock: a driver tells it the time.

Step k begins k periods after the start, on the node's own clock. The node then takes the readings made
up to that time. It fuses whatever arrives, and speaks when it has news, at most once in a hold-off time.
"""

from collections import Counter
from typing import NamedTuple, Protocol

from primex import limits
from primex.bus.data import Publication
from primex.estimation.reading import NANOSECONDS, Reading, Readings, latest_of_each
from primex.fusion.tick import Tick
from primex.plan import Plan
from primex.tracks.base import Tracks

OLDEST_READING = 4
FARTHEST_AHEAD = 4
"""In steps: an older reading is not used, and a message from further ahead is not kept."""
_WAITING_PER_SOURCE = 64
"""Messages. A neighbour whose clock is ahead cannot fill the memory."""


class Driver(Protocol):
    def publish(self, step: int, round: int, message: Publication) -> None: ...

    def finish(self, tick: Tick, taken: Readings) -> None:
        """The step is over, and the node's tracks hold their estimates. `taken` are its own readings."""


class _Heard(NamedTuple):
    step: int
    place: int
    message: Publication


class FreeNode:
    def __init__(self, tracks: Tracks, plan: Plan, driver: Driver, start: int | None) -> None:
        """`start` is the time of step 0, when the prior holds. Times are in nanoseconds.

        With None, steps count from time 0, and the node joins whenever it likes and so has no prior.
        """
        self.tracks = tracks
        self._plan = plan
        self._driver = driver
        self.period = plan.scenario.period_ns
        self._hold_off = round(plan.hold_off * NANOSECONDS)
        self._origin = start or 0
        self._start = start
        self._places = {name: place for place, name in enumerate(plan.topology.sources[tracks.name])}
        self._outages = [fault for fault in plan.scenario.faults if fault.nodes == (tracks.name,)]
        self.step = -1
        self.dropped: Counter[str] = Counter()
        """Messages that were not fused, by cause."""
        self.ignored: Counter[str] = Counter()
        """Readings that were not used, by cause."""
        self._tick: Tick | None = None
        """None while the node is down, and before its first step."""
        self._last_step = -1
        self._readings: list[tuple[int, Reading]] = []
        self._taken: Readings = ()
        self._heard: list[_Heard] = []
        self._waiting: Counter[int] = Counter()
        self._may_measure = self._has_work = False
        self._quiet_until = -(2**63)

    def time_of(self, step: int) -> int:
        return self._origin + step * self.period

    def step_at(self, now: int) -> int:
        return (now - self._origin) // self.period

    def sense(self, time: int, reading: Reading) -> None:
        """Take note of one of the node's own readings, made at this time."""
        room = limits.READINGS_PER_SENSOR_AND_STEP + (limits.TARGETS if reading.target else 0)
        if len(self._readings) >= OLDEST_READING * room:
            self.ignored["too many"] += 1
        else:
            self._readings.append((time, reading))
            self._has_work |= self._may_measure and time <= self.time_of(self.step)

    def hear(self, step: int, message: Publication) -> None:
        """Take note of a source's message. One from a step ahead waits for that step."""
        place = self._places[message.sender]
        if not -self._plan.settings.window < step - self.step <= FARTHEST_AHEAD:
            self.dropped["out of step"] += 1
        elif self._waiting[place] >= _WAITING_PER_SOURCE:
            self.dropped["too many"] += 1
        else:
            self._waiting[place] += 1
            self._heard.append(_Heard(step, place, message))
            self._has_work |= step <= self.step

    @property
    def has_readings_waiting(self) -> bool:
        return bool(self._readings)

    @property
    def takes_readings(self) -> bool:
        """False once its sensor's bit of this step is spent."""
        return self._may_measure

    @property
    def deaf_until(self) -> int:
        """Before this time nothing that arrives is acted on, so a driver need not wake for it."""
        return min(self._quiet_until, self.time_of(self.step + 1))

    @property
    def next_wake(self) -> int:
        """When `advance` must next be called, even if nothing more arrives."""
        if self._tick and self._has_work:
            return self.deaf_until
        return self._overdue if self._tick and not self.tracks.round else self.time_of(self.step + 1)

    @property
    def _overdue(self) -> int:
        """A node that has had no news by now speaks all the same, so that its code shows what it lacks."""
        return self.time_of(self.step) + self.period // 2

    def advance(self, now: int) -> None:
        """Do all that is due at this time."""
        if (step := self.step_at(now)) > self.step:
            self.end_step()
            self._begin_step(step)
        self._has_work |= not self.tracks.round and now >= self._overdue
        if self._tick and self._has_work and now >= self._quiet_until:
            self._take_in(self._tick)
            message = self.tracks.offer()
            # A method may have more to fuse or to say after it has spoken, or after a first silence.
            self._has_work = message is not None or self.tracks.may_speak_unprompted()
            if message:
                self._driver.publish(self.step, self.tracks.round, message)
                self._quiet_until = now + self._hold_off

    def end_step(self) -> None:
        """Give out the step's estimate. `advance` does this when the next step begins."""
        if tick := self._tick:
            if self._has_work:
                self._take_in(tick)
            self.tracks.end_step()
            self._tick = None
            self._driver.finish(tick, self._taken)

    def _begin_step(self, step: int) -> None:
        self.step = step
        self._may_measure = False
        earlier = range(
            self.time_of(max(0, step - self._plan.settings.window)), self.time_of(step), self.period
        )
        if self._start is None:
            self._start = earlier.start
            self.tracks.forget()
        tick = Tick(step, self.time_of(step), self._start, earlier)
        if any(fault.covers(tick.elapsed) for fault in self._outages):
            self._readings = []
            self._heard = []
            self._waiting = Counter()
            return
        # Back from an absence, a node listens for a step. Its readings wait for the next.
        self._may_measure = step == self._last_step + 1
        self._last_step = step
        is_back = not self._may_measure
        self._tick = tick
        self._taken = ()
        readings = self._due_readings(tick)
        self.tracks.begin_step(tick, {self.tracks.name: readings} if readings else {})
        self._has_work = is_back or bool(self._taken or self._heard or self.tracks.is_acquiring())

    def _due_readings(self, tick: Tick) -> Readings:
        """A sensor has one bit in each step, so it takes readings once: at the start, or when some come."""
        if not (self._may_measure and self._readings):
            return ()
        due = sorted((each for each in self._readings if each[0] <= tick.time), key=lambda each: each[0])
        self._readings = [each for each in self._readings if each[0] > tick.time]
        fresh = [each for each in due if each[0] > tick.time - OLDEST_READING * self.period]
        timed = [reading._replace(delay=time - tick.time) for time, reading in fresh]
        kept = self._taken = latest_of_each(timed, limits.READINGS_PER_SENSOR_AND_STEP)
        self.ignored += Counter({"late": len(due) - len(fresh), "too many": len(fresh) - len(kept)})
        self._may_measure = not kept
        return self._taken

    def _take_in(self, tick: Tick) -> None:
        if readings := self._due_readings(tick):
            self.tracks.measure(readings)
        by_age: dict[int, list[Publication]] = {0: []}
        heard = sorted(self._heard, key=lambda each: each[:2])
        self._heard = []
        for each in heard:
            if (age := tick.step - each.step) < 0:
                self._heard.append(each)
                continue
            self._waiting[each.place] -= 1
            if age < self._plan.settings.window:
                by_age.setdefault(age, []).append(each.message)
            else:
                self.dropped["out of step"] += 1
        for age in sorted(by_age, reverse=True):
            self.tracks.receive(by_age[age], age)
