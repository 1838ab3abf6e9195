"""What `launch` does for free-running nodes: give them a start, play their sensors, collect their steps."""

import logging
import time
from collections import Counter, deque
from collections.abc import Callable, Iterator, Mapping, Set
from dataclasses import replace

from coordinator.collector import Collector
from coordinator.events import Reporter
from coordinator.membership import Member
from coordinator.monitors import Monitors
from coordinator.server import Request
from coordinator.service import Service
from primex.bus import control, free
from primex.bus.addresses import Address
from primex.bus.countdown import TICK_MS, Countdown
from primex.bus.keys import node_holder
from primex.bus.peers import Peers, addresses_of
from primex.bus.readings import pack_readings
from primex.bus.sockets import Sockets
from primex.calibration.health.report import Report
from primex.drivers.network import Turn
from primex.errors import RunError, listed, quoted
from primex.estimation.reading import NANOSECONDS
from primex.fusion.tick import Tick
from primex.inputs.steps import Step
from primex.runs.engine import Engine, Stopped
from primex.runs.job import Job

log = logging.getLogger(__name__)

_START_IN_SECONDS = 0.3
_AHEAD_SECONDS = 3.0
_AHEAD_STEPS = 100
"""Readings are played this far ahead, so that a launcher that is held up does not make them late."""


class ReplayService(Service):
    """It is the engine's network and its schedule. Call `gather` first."""

    def __init__(
        self,
        job: Job,
        bind: Address,
        sockets: Sockets,
        stop_requested: Callable[[], bool],
        any_alive: Callable[[], bool],
    ) -> None:
        super().__init__(bind, sockets, stop_requested)
        server = self._server
        self._any_alive = any_alive
        self._plan = job.plan
        self._feed = job.feed
        self._pace = job.pace or 1.0
        self._monitors = Monitors(server)
        self._peers = Peers(server.sockets, [free.STATUS_TOPIC], rcvhwm=1000)
        self._poller = server.sockets.poller(server.socket, self._peers.socket)
        self._collector = Collector(job.plan, self._peers, self._pace)
        self._collector.on_change = self._node_changed
        self.engine = Engine(replace(job, pace=None), self, stop_requested=stop_requested)
        self.reporter = Reporter(
            self.engine.recorder, self._collector.members, self._monitors, self._collector.run, job.steps
        )
        self._hellos: dict[str, control.Hello] = {}
        self._identities: dict[str, bytes] = {}
        self._linked: set[bytes] = set()
        self._start: free.Start | None = None
        self._given: deque[tuple[int, Set[str]]] = deque()
        """The steps that are not yet finished, each with the nodes that are down in it."""
        self._has_missed = False

    @property
    def pids(self) -> dict[str, int]:
        return {name: self._hellos[name].pid for name in self._plan.topology.names if name in self._hellos}

    @property
    def rejected(self) -> Counter[str]:
        return self._server.rejected + self._collector.rejected

    def ignored(self) -> Counter[str]:
        return self._collector.ignored

    def reports(self) -> Mapping[str, Report]:
        return self._collector.reports()

    def gather(self, seconds: float, check: Callable[[], None] = lambda: None) -> None:
        """Tell the nodes each other's addresses, and wait until all are linked."""
        names = self._plan.topology.names
        countdown = Countdown(seconds)

        def wait_for(missing: Callable[[], list[str]]) -> bool:
            while missing() and not self._stop_requested():
                if countdown.expired():
                    raise RunError(f"{listed(map(quoted, missing()))} did not come up in {seconds:g} s.")
                check()
                self.idle(TICK_MS / 1000)
            return not missing()

        if wait_for(lambda: [name for name in names if name not in self._hellos]):
            document = self._plan.document(named=self._feed.named)
            nodes = document["topology"]["nodes"]
            for name, hello in self._hellos.items():
                nodes[name] = {**nodes[name], "address": hello.address}
            self._tell_all(control.Welcome(document))
            self._collector.follow(addresses_of(replace(self._plan.topology, nodes=nodes), names))
            wait_for(
                lambda: self._peers.unheard() or [n for n in names if self._identities[n] not in self._linked]
            )

    def idle(self, seconds: float) -> None:
        server = self._server
        server.sockets.poll(self._poller, round(1000 * seconds))
        for request in server.waiting(4 * len(self._plan.topology.names)):
            self._dispatch(request)
        self._collector.read()

    def run_step(self, tick: Tick, step: Step, down: Set[str], traced: bool) -> Iterator[list[Turn]]:
        if not self._start:
            moment = time.monotonic_ns() + round(_START_IN_SECONDS * NANOSECONDS)
            self._start = free.Start(tick.start, moment, self._pace)
            self._tell_all(self._start)
        for name, readings in step.readings.items():
            played = free.Sensed(tick.time, [pack_readings(readings)])
            self._server.send(self._identities[name], self._server.frame(played))
        self._given.append((tick.step, down))
        period = self._plan.scenario.period / self._pace
        next_step = self._start.moment / NANOSECONDS + (tick.step + 1) * period
        due = next_step - min(_AHEAD_SECONDS, _AHEAD_STEPS * period)
        return self._collect(lambda: due - time.monotonic())

    def finish(self) -> Iterator[list[Turn]]:
        return self._collect(lambda: float(bool(self._given)))

    def _dismiss(self) -> None:
        self._tell_all(control.Stop())

    def _collect(self, seconds_left: Callable[[], float]) -> Iterator[list[Turn]]:
        """The steps that are finished meanwhile. One that no node took has no turns."""
        while True:
            self.idle(min(max(seconds_left(), 0), TICK_MS / 1000))
            while self._given and self._collector.is_complete(*self._given[0]):
                self._server.step = self._given.popleft()[0]
                closed = self._collector.close(self._server.step)
                if not (closed or self._has_missed):
                    self._has_missed = True
                    log.warning(
                        "No node took step %d, and such steps are left out. If the machine is too busy, "
                        "lower --pace.",
                        self._server.step,
                    )
                yield [closed.turn(self._feed.named or self._plan.associates)] if closed else []
            if seconds_left() <= 0:
                return
            if self._stop_requested():
                raise Stopped
            if self._collector.middle_step is None and not self._any_alive():
                raise RunError("no node is left running. The steps so far are complete.")

    def _dispatch(self, request: Request) -> None:
        match request.envelope.message:
            case control.Watch() as watch:
                self._monitors.watch(request, watch)
            case control.Linked():
                self._linked.add(request.identity)
            case control.Hello(name=name) as hello:
                is_own = name in self._plan.topology.nodes and request.holder in (None, node_holder(name))
                if is_own and self._identities.setdefault(name, request.identity) == request.identity:
                    self._hellos[name] = hello
                else:
                    refusal = control.Refused("these nodes run freely, and only the launcher starts them.")
                    self._server.send(request.identity, self._server.frame(refusal))

    def _tell_all(self, message: control.Control) -> None:
        frame = self._server.frame(message)
        for identity in self._identities.values():
            self._server.send(identity, frame)

    def _node_changed(self, member: Member) -> None:
        self.reporter.node_changed(member)
        if self._start and member.state == "absent":
            log.warning("Node %s is absent: it has fallen silent. The others go on.", quoted(member.name))
        elif self._start:
            log.info("Node %s is back.", quoted(member.name))
