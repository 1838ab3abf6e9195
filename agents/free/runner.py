"""The loop of a free-running node. It waits for nothing but its own clock."""

import logging
import math
import secrets
import time
from collections import Counter
from collections.abc import Callable, Sequence

import numpy as np

from agents.free.clocks import Clock
from agents.free.inbox import Inbox
from agents.free.station import Station
from primex.bus import free
from primex.bus.data import Publication
from primex.bus.likelihoods import pack_shares
from primex.bus.readings import pack_readings
from primex.errors import RunError, quoted
from primex.estimation.reading import NANOSECONDS, Readings
from primex.fusion.tick import Tick
from primex.health.statistics import health_of
from primex.inputs.steps import Step
from primex.runs.free_node import FARTHEST_AHEAD, FreeNode
from primex.runs.links import Links
from primex.runs.network import States, Turn
from primex.runs.outcome import Observer, Outcome
from primex.tracks.choice import free_tracks_for
from primex.tracks.track import Track

log = logging.getLogger(__name__)

_LONGEST_WAIT = 0.25


class Runner:
    def __init__(self, station: Station, clock: Clock, inbox: Inbox) -> None:
        self._station = station
        self._clock = clock
        self._inbox = inbox
        self._plan = station.plan
        self._observers: Sequence[Observer] = ()
        self._stopped: Callable[[], bool] = lambda: False
        self._links = Links(self._plan)
        self._links_step = -1
        self._messages = self._size = 0
        self._start_afresh()

    @property
    def rejected(self) -> Counter[str]:
        return self._station.peers.rejected + self.node.dropped

    @property
    def ignored(self) -> Counter[str]:
        # Copied in one go, since another thread may be counting.
        return Counter(dict(self._inbox.ignored)) + self.node.ignored

    def run(self, stopped: Callable[[], bool], observers: Sequence[Observer] = ()) -> None:
        """The `observers` get each finished step, and must not block."""
        station = self._station
        clock = self._clock
        inbox = self._inbox
        self._observers = observers
        self._stopped = stopped
        sockets = station.sockets
        subscriber = station.peers.socket
        deaf = sockets.poller(station.publisher, inbox.readable)
        listening = sockets.poller(station.publisher, inbox.readable, subscriber)
        while not stopped():
            node = self.node
            now = clock.now()
            # In a hold-off, messages are left to gather, which saves waking for each.
            is_deaf = now < node.deaf_until
            seconds = ((node.deaf_until if is_deaf else node.next_wake) - now) / NANOSECONDS / clock.pace
            wait = math.ceil(1000 * min(max(seconds, 0), _LONGEST_WAIT))
            ready = sockets.poll(deaf if is_deaf else listening, wait)
            now = self._checked_time()
            if station.publisher in ready:
                station.read_subscriptions()
            if inbox.readable in ready:
                for made, reading in inbox.take():
                    self.node.sense(made, reading)
            try:
                self._advance(now, is_deaf or subscriber in ready)
            except np.linalg.LinAlgError:
                self._break_down()
            station.tend(clock.now(), self.node.step)

    def publish(self, step: int, round: int, message: Publication) -> None:
        self._messages += 1
        self._size += self._station.publish(step, round, message)

    def finish(self, tick: Tick, taken: Readings) -> None:
        station = self._station
        track = self.node.track
        messages = self._messages
        size = self._size
        self._messages = self._size = 0
        if station.is_watched:
            health = track.report().message()
            estimates = self._estimates(tick.step)
            readings = [pack_readings(taken)] if taken else []
            counts = dict(self.rejected), dict(self.ignored)
            status = free.Status(
                track.name,
                self._life,
                estimates,
                readings,
                messages,
                size,
                health.searches,
                health.sums,
                *counts,
            )
            station.tell(status, tick.step)
        if self._observers and not self._stopped():
            place = self._plan.topology.index[track.name]
            states = States.of({place: track.held()})
            means, covariances = self._plan.estimates(states.blocks)
            if not (np.isfinite(means).all() and covariances.diagonal(0, -2, -1).min(initial=1) > 0):
                raise np.linalg.LinAlgError
            step = Step(tick.time, {track.name: taken} if taken else {})
            turn = Turn([place] * messages, size, states)
            for observer in self._observers:
                observer.record(Outcome(tick, step, [turn], states, means, covariances))

    def _estimates(self, step: int) -> list[free.Estimate]:
        """Those for the status. Named tracks are told now, in messages of their own."""
        station = self._station
        codec = self._station.codec
        track = self.node.track
        if not isinstance(track, Track):
            for rows in codec.pack_rows(track.held()):
                station.tell(free.Named(track.name, rows), step)
            return []
        shares = b"" if track.method.shares is None else pack_shares(track.method.shares)
        return [
            free.Estimate(
                codec.pack_code(step, track.method.code), codec.densities.pack(track.density), shares
            )
        ]

    def _advance(self, now: int, may_have_mail: bool) -> None:
        node = self.node
        # After a long stall, what has queued up is judged by the present step.
        if node.step_at(now) - node.step > FARTHEST_AHEAD:
            node.advance(now)
        own_time = now if self._clock.start is None else None
        if may_have_mail:
            for step, round, message in self._station.messages(own_time):
                if self._is_delivered(step, round, message):
                    node.hear(step, message)
        # After a short stall, every missed step is still taken.
        for step in range(node.step + 1, node.step_at(now)):
            node.advance(node.time_of(step))
        node.advance(now)

    def _is_delivered(self, step: int, round: int, message: Publication) -> bool:
        """False where --drop or a scenario's fault loses it."""
        if step != self._links_step:
            self._links_step = step
            self._links.begin_step(Tick(step, self.node.time_of(step), self.node.time_of(0)))
        return not self._links.are_faulty or bool(self._links.delivered([message], self._station.name, round))

    def _checked_time(self) -> int:
        now = self._clock.now()
        if abs(jump := self._clock.jump()) > self.node.period:
            log.warning(
                "The clock has jumped %s by %s s, so the track starts afresh.",
                "forward" if jump > 0 else "back",
                f"{abs(jump) / NANOSECONDS:,.1f}",
            )
            self._start_afresh()
            return self._clock.now()
        return now

    def _break_down(self) -> None:
        if self._clock.start is not None or time.monotonic() < self._born + 10 * self._plan.scenario.period:
            raise RunError(
                f"a covariance of {quoted(self._station.name)} is singular to rounding. "
                "Bring q and the sensors' sigmas closer in scale."
            )
        log.warning("A covariance is singular to rounding, so the track starts afresh.")
        self._start_afresh()

    def _start_afresh(self) -> None:
        name = self._station.name
        former = getattr(self, "node", None)
        track = free_tracks_for(name, self._plan, health_of(name, self._plan))
        self.node: FreeNode = FreeNode(track, self._plan, self, self._clock.start)
        self._life = secrets.token_bytes(4)
        self._born = time.monotonic()
        if former:
            self.node.dropped = former.dropped
            self.node.ignored = former.ignored
