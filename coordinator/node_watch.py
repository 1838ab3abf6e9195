"""A monitor's events for nodes that run on their own, made from nothing but what those nodes publish."""

import contextlib
import itertools
import math
import queue
import threading
import time
from collections import Counter
from collections.abc import Callable, Iterator, Mapping

import numpy as np

from coordinator.collector import BACKLOG, ClosedStep, Collector
from coordinator.events import Reporter
from coordinator.survey import STRAGGLERS_SECONDS, Survey, take_survey
from primex.bus import free
from primex.bus.addresses import Address
from primex.bus.countdown import TICK_MS, Countdown
from primex.bus.descriptors import require_descriptors
from primex.bus.peers import Peers, addresses_of
from primex.bus.sockets import Sockets
from primex.bus.watching import Event
from primex.calibration.health.report import Report
from primex.calibration.scenes.monitor import monitor_for
from primex.estimation.reading import LONE, targets_of
from primex.inputs.logs.naming import NodeNaming
from primex.inputs.steps import Input, Step
from primex.networks.topology import Topology
from primex.runs.engine import breakdown
from primex.runs.recorder import Recorder
from primex.simulation.target import Circle, CirclingTarget
from primex.tracks.estimators import Estimators
from primex.tracks.factory import central_tracks
from primex.tracks.synchronous import RunClock

_WAITING = 100


def watch_nodes(topology: Topology, wait: float, sockets: Sockets) -> Iterator[Event | None]:
    """The events of `watch`, without end. A new snapshot follows when the nodes or their files change."""
    addresses = addresses_of(topology, topology.names)
    require_descriptors(len(addresses) + 32, f"watching {len(addresses):,} nodes")
    events: queue.Queue[Event | Exception] = queue.Queue(_WAITING)
    ended = threading.Event()

    def follow() -> None:
        try:
            with contextlib.closing(Sockets(sockets.keys)) as own:
                seconds = wait
                while survey := take_survey(own, topology, seconds, ended.is_set):
                    _Watch(own, addresses, survey, events.put, ended.is_set).run()
                    seconds = math.inf
        except Exception as error:
            events.put(error)

    # A recorder pushes its steps, but a monitor pulls them, so the recorder runs on a thread.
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


class _Watch:
    """Gives the nodes' finished steps to a recorder, and passes its reporter's events to the monitor."""

    snapshot: Callable[[], Event]

    def __init__(
        self,
        sockets: Sockets,
        addresses: Mapping[str, Address],
        survey: Survey,
        emit: Callable[[Event], None],
        ended: Callable[[], bool],
    ) -> None:
        self._plan = plan = survey.plan
        self._sockets = sockets
        self._emit = emit
        self._ended = ended
        self._sequence = 0
        self._first = 0
        """The nodes' number for the monitor's step 0."""
        self._target = CirclingTarget(plan, math.inf) if survey.simulated else None
        self._naming = NodeNaming()
        self._peers = Peers(sockets, [free.TERMS_TOPIC, free.TROUBLES_TOPIC, free.STATUS_TOPIC], rcvhwm=1000)
        self._poller = sockets.poller(self._peers.socket)
        self._collector = collector = Collector(plan, self._peers)
        for run, (theirs, names) in survey.runs.items():
            collector.expect(run, theirs, names)
        collector.on_terms = self._adopt_circle
        plan = plan.without_priors()  # The monitor joins when they no longer hold.
        self._clock = RunClock(plan)
        self._central = central_tracks(Estimators(plan))
        monitor = monitor_for(plan, self._central, self.reports, self.idle)
        monitor.is_quiet = True  # Its warnings come in the events.
        self._recorder = Recorder(
            plan,
            Input(),
            self,
            central=self._central,
            monitor=monitor,
            alerts=collector.alerts,
            is_endless=True,
        )
        reporter = Reporter(self._recorder, collector.members, self, collector.run, None)
        self._recorder.viewers = [reporter]
        collector.on_change = reporter.node_changed
        collector.on_beacon = self._compare_clocks
        collector.follow(addresses)

    @property
    def rejected(self) -> Counter[str]:
        return self._collector.rejected

    def ignored(self) -> Counter[str]:
        return self._collector.ignored

    def reports(self) -> Mapping[str, Report]:
        reports = {}
        for name, (counts, sensor) in self._collector.reports().items():
            first_lost = max(0, counts.first_lost - self._first)
            reports[name] = Report(counts._replace(first_lost=first_lost), sensor)
        return reports

    def idle(self, seconds: float) -> None:
        self._sockets.poll(self._poller, round(1000 * seconds))
        self._collector.read()

    def publish(self, build: Callable[[], Event]) -> None:
        event = build()
        self._emit({"type": event["type"], "sequence": self._sequence, **event})
        self._sequence += 1

    def run(self) -> None:
        """Until no node is left, one has new files, or most of their clocks have jumped."""
        collector = self._collector
        self.publish(self.snapshot)
        self._await_nodes()
        step = self._first = (collector.middle_step or 0) + 1
        while self._is_near(step) and not (self._ended() or collector.is_outdated):
            if not collector.is_complete(step):
                self.idle(TICK_MS / 1000)
                continue
            if closed := collector.close(step):
                self._record(step * collector.period, closed)
            step += 1
        if self._recorder.monitor:
            self._recorder.monitor.finish()
        self._sockets.close_socket(self._peers.socket)

    def _await_nodes(self) -> None:
        """Wait for one, and a moment more for the rest."""
        collector = self._collector
        countdown = Countdown(STRAGGLERS_SECONDS)
        while any(each.state == "joining" for each in collector.members.values()):
            if (
                self._ended()
                or collector.is_outdated
                or (collector.middle_step is not None and countdown.expired())
            ):
                return
            self.idle(TICK_MS / 1000)

    def _is_near(self, step: int) -> bool:
        middle = self._collector.middle_step
        return middle is not None and -self._collector.longest_lag < middle - step < BACKLOG

    def _record(self, now: int, closed: ClosedStep) -> None:
        for reading in itertools.chain(*closed.readings.values()):
            self._naming.note(bool(reading.target))
        associates = self._plan.associates
        labels = closed.states.labels
        lacks_lone = LONE not in labels and (any(labels) or not self._plan.settings.scope)
        is_named = not associates and (self._naming.named or lacks_lone)
        if is_named:
            step = Step(now, closed.readings, targets=targets_of(closed.readings.values()))
        else:
            step = Step(now, closed.readings, {LONE: self._target.truth(now)} if self._target else None)
        tick = self._clock.tick(now, step.targets)
        try:
            self._central.step(tick, step.readings)
            self._recorder.record(tick, step, [closed.turn(is_named or associates)])
        except np.linalg.LinAlgError:
            raise breakdown(tick.step) from None

    def _adopt_circle(self, terms: free.Terms) -> None:
        if self._target:
            self._target.adopt(Circle.checked(terms.circle))

    def _compare_clocks(self, beacon: free.Beacon) -> None:
        self._peers.compare_clocks(beacon, time.time_ns(), self._plan.scenario.period)
