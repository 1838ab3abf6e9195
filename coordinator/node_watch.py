"""A monitor's events for nodes that run on their own, made from nothing but what those nodes publish."""

import contextlib
import math
import queue
import threading
import time
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Set

from coordinator.collector import BACKLOG, Collector
from coordinator.events import Reporter
from primex.bus import control, free
from primex.bus.addresses import Address
from primex.bus.countdown import TICK_MS, Countdown
from primex.bus.descriptors import require_descriptors
from primex.bus.frames import BadMessage
from primex.bus.peers import Peers, addresses_of
from primex.bus.sockets import Sockets
from primex.bus.watching import Event
from primex.errors import InputError, RunError, listed, quoted
from primex.estimation.reading import targets_of
from primex.fusion.plan import Plan
from primex.fusion.tick import Tick
from primex.health.report import Report
from primex.inputs.steps import Feed, Step
from primex.networks.topology import Topology
from primex.runs.engine import Engine
from primex.runs.job import Job
from primex.runs.network import Turn
from primex.runs.orbit import Orbit

_STRAGGLERS_SECONDS = 1.0
_WAITING = 100


def watch_nodes(topology: Topology, wait: float, sockets: Sockets) -> Iterator[Event | None]:
    """The events of `watch`, without end. When all nodes have gone and others start, a snapshot follows."""
    addresses = addresses_of(topology, topology.names)
    require_descriptors(len(addresses) + 32, f"watching {len(addresses):,} nodes")
    events: queue.Queue[Event | Exception] = queue.Queue(_WAITING)
    ended = threading.Event()

    def follow() -> None:
        try:
            with contextlib.closing(Sockets(sockets.keys)) as own:
                seconds = wait
                while found := _ask_for_plan(own, addresses, seconds, ended.is_set):
                    _NodeFeed(own, addresses, *found, events.put, ended.is_set).run()
                    seconds = math.inf
        except Exception as error:
            events.put(error)

    # The engine pushes its steps, but a monitor pulls them, so the engine runs on a thread.
    thread = threading.Thread(target=follow, daemon=True)
    poller = sockets.poller()
    thread.start()
    try:
        while True:
            sockets.poll(poller, 0)
            try:
                event = events.get(timeout=TICK_MS / 1000)
            except queue.Empty:
                yield None
                continue
            if isinstance(event, Exception):
                raise event
            yield event
    finally:
        ended.set()
        thread.join(1)


def _ask_for_plan(
    sockets: Sockets, addresses: Mapping[str, Address], wait: float, ended: Callable[[], bool]
) -> tuple[Plan, bool] | None:
    """The plan that most nodes have, and whether they make up their readings."""
    peers = Peers(sockets, [free.PLAN_TOPIC], maxmsgsize=control.LIMIT, rcvhwm=2)
    peers.follow(addresses)
    poller = sockets.poller(peers.socket)
    countdown = Countdown(wait)
    runs: dict[str, str] = {}
    setups: dict[str, free.Setup] = {}
    simulated = True
    while len(runs) < len(addresses) and not (countdown.expired() or ended()):
        sockets.poll(poller, TICK_MS)
        for frame in peers.frames():
            with contextlib.suppress(BadMessage):
                envelope = free.decode(frame)
                if (
                    isinstance(setup := envelope.message, free.Setup)
                    and setup.name in addresses.keys() - runs
                ):
                    countdown = countdown if runs else Countdown(_STRAGGLERS_SECONDS)
                    runs[setup.name] = envelope.run
                    setups[envelope.run] = setup
                    simulated &= setup.simulated
        peers.tend()
    sockets.close_socket(peers.socket)
    if ended():
        return None
    if not runs:
        raise RunError(
            f"no node has answered in {wait:g} s, at {listed(map(str, addresses.values()), 3)}. "
            "Check the addresses, and that all use the same --keys, or none."
        )
    setup = setups[Counter(runs.values()).most_common(1)[0][0]]
    plan = Plan.from_document(setup.plan, f"the plan of node {quoted(setup.name)}")
    if strays := addresses.keys() ^ plan.topology.nodes.keys():
        raise InputError(
            f"--topology: the nodes run another one, which differs in {listed(map(quoted, sorted(strays)))}. "
            "Give the file that they use."
        )
    return plan, simulated


class _NodeFeed(Feed):
    """Feeds the nodes' finished steps to an engine, and passes its reporter's events to the monitor."""

    def __init__(
        self,
        sockets: Sockets,
        addresses: Mapping[str, Address],
        plan: Plan,
        simulated: bool,
        emit: Callable[[Event], None],
        ended: Callable[[], bool],
    ) -> None:
        super().__init__()
        self._plan = plan
        self._sockets = sockets
        self._emit = emit
        self._ended = ended
        self._peers = Peers(sockets, [free.STATUS_TOPIC], rcvhwm=1000)
        self._poller = sockets.poller(self._peers.socket)
        self._collector = collector = Collector(plan, self._peers)
        self._orbit = Orbit(plan) if simulated else None
        self._schedule = _FinishedSteps(collector, self._listen)
        self._engine = Engine(Job(plan.without_priors(), self, None), self._schedule, stop_requested=ended)
        self._reporter = Reporter(self._engine, collector.members, self, collector.run)
        self._sequence = 0
        collector.on_change = self._reporter.node_changed
        collector.on_beacon = lambda beacon: self._peers.compare_clocks(
            beacon, time.time_ns(), plan.scenario.period
        )
        collector.follow(addresses)

    snapshot: Callable[[], Event]

    def wants_trace(self) -> bool:
        return False

    def publish(self, build: Callable[[], Event]) -> None:
        event = build()
        self._emit({"type": event["type"], "sequence": self._sequence, **event})
        self._sequence += 1

    def run(self) -> None:
        """Until no node is left, or most of their clocks have jumped."""
        self.publish(self.snapshot)
        self._engine.run(viewers=[self._reporter])
        self._sockets.close_socket(self._peers.socket)

    def __iter__(self) -> Iterator[Step | None]:
        collector = self._collector
        countdown = Countdown(_STRAGGLERS_SECONDS)
        while any(each.state == "joining" for each in collector.members.values()) and (
            collector.middle_step is None or not countdown.expired()
        ):
            self._listen(TICK_MS / 1000)
            yield None
        step = self._schedule.first = (collector.middle_step or 0) + 1
        while (
            middle := collector.middle_step
        ) is not None and -collector.longest_lag < middle - step < BACKLOG:
            if not collector.is_complete(step):
                self._listen(TICK_MS / 1000)
                yield None
                continue
            if closed := collector.close(step):
                moment = step * collector.period
                self._schedule.turn = closed[1]
                self._engine.job.plan.named = self._plan.named
                truth = self._orbit.truth(moment) if self._orbit else None
                yield Step(moment, closed[0], truth, targets=targets_of(closed[0].values()))
            step += 1

    def _listen(self, seconds: float) -> None:
        self._sockets.poll(self._poller, round(1000 * seconds))
        self._collector.read()


class _FinishedSteps:
    """The network and schedule of steps that are over before the engine hears of them."""

    turn: Turn

    def __init__(self, collector: Collector, idle: Callable[[float], None]) -> None:
        self._collector = collector
        self._idle = idle
        self.first = 0
        """The nodes' number for the monitor's step 0."""

    @property
    def rejected(self) -> Counter[str]:
        return self._collector.rejected

    def ignored(self) -> Counter[str]:
        return self._collector.ignored

    def reports(self) -> Mapping[str, Report]:
        return {
            name: Report(searches._replace(first_lost=max(0, searches.first_lost - self.first)), sensor)
            for name, (searches, sensor) in self._collector.reports().items()
        }

    def idle(self, seconds: float) -> None:
        self._idle(seconds)

    def run_step(self, tick: Tick, step: Step, down: Set[str], traced: bool) -> list[list[Turn]]:
        return [[self.turn]]

    def finish(self) -> list[list[Turn]]:
        return []
