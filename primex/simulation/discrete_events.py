"""Free-running nodes in one process, as seeded discrete events."""

import heapq
import itertools
import time
from collections import Counter, defaultdict
from collections.abc import Set
from dataclasses import dataclass, field

from primex.bus.data import Publication
from primex.calibration.health.report import HealthStatistics, Report
from primex.drivers.free_node import FreeNode
from primex.drivers.network import States, Turn
from primex.estimation.reading import NANOSECONDS, Readings
from primex.fusion.chance import draw
from primex.fusion.tick import Tick
from primex.inputs.steps import Step
from primex.simulation.links import Links
from primex.tracks.base import TrackEstimate, Tracks
from primex.tracks.estimators import Estimators
from primex.tracks.factory import codec_of, free_running_tracks


@dataclass
class _Tally:
    """What the nodes have done in one step."""

    senders: list[int] = field(default_factory=list)
    size: int = 0
    readings: int = 0
    states: dict[int, list[TrackEstimate]] = field(default_factory=dict)


class FreeSimulator:
    """It is its own schedule: a step is finished only once the slowest clock has passed its end."""

    def __init__(self, estimators: Estimators, keeps_health: bool = True) -> None:
        self.plan = plan = estimators.plan
        self._estimators = estimators
        self.codec = codec_of(plan)
        self._health = {name: HealthStatistics(plan, [name]) for name in plan.topology.names if keeps_health}
        self.now = 0
        """The true time, in nanoseconds."""
        self.tallies: defaultdict[int, _Tally] = defaultdict(_Tally)
        self.hosts: dict[str, _Host] = {}
        self._wakes: list[tuple[int, int, str]] = []
        self._links: dict[int, Links] = {}
        self._start = self._given = self._finished = self._untaken = 0
        self._has_ended = False

    @property
    def rejected(self) -> Counter[str]:
        return sum((host.node.dropped for host in self.hosts.values()), Counter())

    def ignored(self) -> Counter[str]:
        counts = sum((host.node.ignored for host in self.hosts.values()), Counter[str]())
        # The rest were held by a node when it went down, or when the run ended.
        return counts + Counter({"not taken": self._untaken - counts.total() if self._has_ended else 0})

    def reports(self) -> dict[str, Report]:
        return {name: health.report(name) for name, health in self._health.items()}

    def idle(self, seconds: float) -> None:
        if seconds:  # Even a sleep of 0 is a system call.
            time.sleep(seconds)

    def run_step(self, tick: Tick, step: Step, down: Set[str], traced: bool) -> list[list[Turn]]:
        if not self.hosts:
            self._start = tick.start
            for name in self.plan.topology.names:
                tracks = free_running_tracks(name, self._estimators, self._health.get(name), step.is_named)
                host = self.hosts[name] = _Host(self, tracks, tick.start)
                self.wake(host, tick.start - host.offset)
        self._run_until(tick.time)
        for name, readings in step.readings.items():
            host = self.hosts[name]
            self._untaken += len(readings)
            for reading in readings:
                host.node.sense(tick.time + reading.delay, reading)
            self.wake(host, max(tick.time, host.node.next_wake - host.offset))
        self._given += 1
        return self._finished_steps()

    def finish(self) -> list[list[Turn]]:
        if self.hosts:
            self._run_until(max(h.node.time_of(self._given) - h.offset for h in self.hosts.values()) + 1)
        self._has_ended = True
        return self._finished_steps()

    def wake(self, host: "_Host", moment: int) -> None:
        if host.due is None or moment < host.due:
            host.due = moment
            heapq.heappush(self._wakes, (moment, host.place, host.node.tracks.name))

    def links_in(self, step: int, period: int) -> Links:
        if step not in self._links:
            self._links[step] = Links(self.plan)
            self._links[step].begin_step(Tick(step, self._start + step * period, self._start))
        return self._links[step]

    def _run_until(self, end: int) -> None:
        while self._wakes[0][0] < end:
            moment, _, name = heapq.heappop(self._wakes)
            if (host := self.hosts[name]).due == moment:
                self.now = moment
                host.due = None
                self.wake(host, host.advance())

    def _finished_steps(self) -> list[list[Turn]]:
        steps = range(self._finished, min(self._given, *(host.node.step for host in self.hosts.values())))
        self._finished += len(steps)
        return [[self._turn(step)] for step in steps]

    def _turn(self, step: int) -> Turn:
        tally = self.tallies.pop(step, _Tally())
        self._links.pop(step, None)
        self._untaken -= tally.readings
        return Turn(tally.senders, tally.size, States.of(tally.states))


class _Host:
    """One node with its clock, and the messages on their way to it."""

    def __init__(self, world: FreeSimulator, tracks: Tracks, start: int) -> None:
        plan = world.plan
        self._world = world
        self._name = tracks.name
        self.place = plan.topology.index[tracks.name]
        self.node = FreeNode(tracks, plan, self, start)
        spread = 2 * draw(plan.settings.seed, tracks.name, "clock") - 1
        self.offset = round(spread * plan.settings.clock_offset * NANOSECONDS)
        """How far its clock is ahead."""
        self.due: int | None = None
        self._inbox: list[tuple[int, int, int, Publication]] = []
        self._last_arrival: dict[str, int] = {}
        self._count = itertools.count()

    def advance(self) -> int:
        """Do what is due, and return the true time at which there is more."""
        now = self._world.now
        node = self.node
        inbox = self._inbox
        while inbox and inbox[0][0] <= now:
            node.hear(*heapq.heappop(inbox)[2:])
        node.advance(now + self.offset)
        due = node.next_wake - self.offset
        return max(now, min(due, self._acts_on(inbox[0][0])) if inbox else due)

    def publish(self, step: int, round: int, message: Publication) -> None:
        world = self._world
        tally = world.tallies[step]
        links = world.links_in(step, self.node.period)
        tally.senders.append(self.place)
        tally.size += world.codec.size(step, round, [message])
        for name in world.plan.topology.listeners[self._name]:
            if not links.are_faulty or links.delivered([message], name, round):
                world.hosts[name].post(world.now + links.delay(self._name, name, round), step, message)

    def post(self, arrival: int, step: int, message: Publication) -> None:
        # A link keeps its messages in order, as TCP does.
        arrival = max(arrival, self._last_arrival.get(message.sender, arrival))
        self._last_arrival[message.sender] = arrival
        heapq.heappush(self._inbox, (arrival, next(self._count), step, message))
        self._world.wake(self, self._acts_on(arrival))

    def finish(self, tick: Tick, taken: Readings) -> None:
        tally = self._world.tallies[tick.step]
        tally.readings += len(taken)
        tally.states[self.place] = self.node.tracks.estimates()

    def _acts_on(self, arrival: int) -> int:
        return max(arrival, self.node.deaf_until - self.offset)
