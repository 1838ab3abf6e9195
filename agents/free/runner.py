"""The loop of a free-running node. It waits for nothing but its own clock."""

import logging
import math
import secrets
import time
from collections import Counter
from collections.abc import Callable

import numpy as np

from agents.free.clocks import Clock
from agents.free.inbox import Inbox
from agents.free.node_sockets import NodeSockets
from agents.free.vitals import Punctuality
from primex.bus import free
from primex.bus.data import Publication
from primex.bus.likelihoods import pack_shares
from primex.bus.readings import pack_readings
from primex.calibration.health.report import HealthStatistics, Report
from primex.drivers.free_node import FARTHEST_AHEAD, OLDEST_READING, FreeNode
from primex.drivers.network import States, Turn
from primex.errors import RunError, quoted
from primex.estimation.reading import LONE, NANOSECONDS, Readings
from primex.fusion.tick import Tick
from primex.fusion.translation import TranslationByName
from primex.inputs.steps import Step
from primex.runs.recorder import Recorder
from primex.simulation.links import Links
from primex.tracks.base import TrackEstimate
from primex.tracks.estimators import Estimators
from primex.tracks.factory import free_running_tracks, portable_tracks
from primex.tracks.portable import estimates_by_file

log = logging.getLogger(__name__)

_LONGEST_WAIT = 0.25
"""In seconds, between two looks at a request to stop."""
_YOUNG_STEPS = 10
"""A covariance that is singular this soon after a start ends the node. Later, the track starts afresh."""
_UNUSED = {
    "late": f"came over {OLDEST_READING} steps late, or while the node was held up",
    "too many": "were more than a step can take",
    "unfixed": "fix no position, and no track took them",
    "outside the region": "lie outside the scenario's region",
}


class Runner:
    def __init__(
        self, node_sockets: NodeSockets, clock: Clock, inbox: Inbox, punctuality: Punctuality | None = None
    ) -> None:
        self._node_sockets = node_sockets
        self._punctuality = punctuality
        self._clock = clock
        self._inbox = inbox
        self._plan = node_sockets.plan
        self._estimators = Estimators(self._plan)
        self._recorder: Recorder | None = None
        self._told: Counter[str] = Counter()
        self._stopped: Callable[[], bool] = lambda: False
        self._links = Links(self._plan)
        self._links_step = -1
        self._is_named = node_sockets.expects_names
        """Under a scope, a step in which it holds nothing is of the same kind as the last."""
        self._messages = self._size = 0
        self._start_afresh()

    @property
    def rejected(self) -> Counter[str]:
        return self._node_sockets.peers.rejected + self.node.dropped

    def ignored(self) -> Counter[str]:
        return self.node.ignored + self.node.tracks.ignored

    def report(self) -> Report:
        return self._health.report(self._node_sockets.name)

    def reports(self) -> dict[str, Report]:
        return {self._node_sockets.name: self.report()}

    def idle(self, seconds: float) -> None:
        time.sleep(seconds)

    def run(self, stopped: Callable[[], bool], recorder: Recorder | None = None) -> None:
        """The `recorder` gets each finished step, and its observers must not block."""
        node_sockets = self._node_sockets
        clock = self._clock
        inbox = self._inbox
        self._recorder = recorder
        self._stopped = stopped
        sockets = node_sockets.sockets
        subscriber = node_sockets.peers.socket
        deaf = sockets.poller(node_sockets.publisher, inbox.readable)
        listening = sockets.poller(node_sockets.publisher, inbox.readable, subscriber)
        while not stopped():
            node = self.node
            now = clock.now()
            # In a hold-off, messages are left to gather, which saves waking for each.
            is_deaf = now < node.deaf_until
            seconds = ((node.deaf_until if is_deaf else node.next_wake) - now) / NANOSECONDS / clock.pace
            wait = math.ceil(1000 * min(max(seconds, 0), _LONGEST_WAIT))
            ready = sockets.poll(deaf if is_deaf else listening, wait)
            now = self._checked_time()
            if node_sockets.publisher in ready:
                node_sockets.read_subscriptions()
            if inbox.readable in ready or not inbox.is_urgent:
                inbox.is_urgent = True  # From before it is emptied, so that no reading is overlooked.
                for made, reading in inbox.take():
                    self.node.sense(made, reading)
            try:
                self._advance(now, is_deaf or subscriber in ready)
            except np.linalg.LinAlgError:
                self._break_down()
            inbox.is_urgent = self.node.takes_readings
            node_sockets.tend(clock.now(), self.node.step)

    def publish(self, step: int, round: int, message: Publication) -> None:
        self._messages += 1
        self._size += self._node_sockets.publish(step, round, message)

    def finish(self, tick: Tick, taken: Readings) -> None:
        tracks = self.node.tracks
        place = self._plan.topology.index[tracks.name]
        estimates = tracks.estimates()
        states = States.of({place: estimates})._replace(
            fixes=[tracks.is_fix(each.label) for each in estimates],
            leads=[tracks.leads(each.label) for each in estimates],
            table=tracks.plan.table,
        )
        turn = Turn([place] * self._messages, self._size, states)
        self._messages = self._size = 0
        if self._node_sockets.is_watched:
            self._tell_status(tick.step, taken, turn)
        if self._recorder and not self._stopped():
            if any(states.labels) or tracks.lone or not self._plan.settings.scope:
                self._is_named = not (tracks.lone or self._plan.associates)
            step = Step(
                tick.time, {tracks.name: taken} if taken else {}, targets=() if self._is_named else (LONE,)
            )
            self._recorder.record(tick, step, [turn])
            self._warn_of_unused()

    def _tell_status(self, step: int, taken: Readings, turn: Turn) -> None:
        """The tracks that have a label go first, in messages of their own."""
        node_sockets = self._node_sockets
        tracks = self.node.tracks
        estimates = estimates_by_file(tracks, self._plan.table)
        lone = [] if self._plan.settings.scope else [each for each in estimates if each.label == LONE]
        for rows in node_sockets.codec.pack_rows(each for each in estimates if each.label or not lone):
            node_sockets.tell(free.Named(node_sockets.name, rows), step)
        health = self.report().message()
        status = free.Status(
            node_sockets.name,
            self._life,
            [self._packed(step, each) for each in lone],
            [pack_readings(taken)] if taken else [],
            len(turn.senders),
            turn.size,
            health.searches,
            health.sums,
            dict(self.rejected),
            # The inbox's are copied in one go, since another thread may be counting.
            dict(Counter(dict(self._inbox.ignored)) + self.node.ignored),
        )
        node_sockets.tell(status, step)

    def _warn_of_unused(self) -> None:
        for cause, count in self.ignored().items():
            if count >= 10 * self._told[cause]:
                self._told[cause] = count
                name = quoted(self._node_sockets.name)
                why = _UNUSED[cause]
                log.warning(
                    "Readings of sensor %s %s, and are not used (%s so far).", name, why, f"{count:,}"
                )

    def _packed(self, step: int, lone: TrackEstimate) -> free.Estimate:
        codec = self._node_sockets.codec
        tracks = self.node.tracks
        shares = tracks.lone.method.shares if tracks.lone else None
        if shares is not None:
            shares = TranslationByName(tracks.plan.table, self._plan.table).shares(shares)
        packed = b"" if shares is None else pack_shares(shares)
        return free.Estimate(codec.pack_code(step, lone.code), codec.densities.pack(lone.density), packed)

    def _advance(self, now: int, may_have_mail: bool) -> None:
        node = self.node
        steps_due = node.step_at(now) - node.step
        if self._punctuality and steps_due > 0 and node.step >= 0:
            lateness = (now - node.time_of(node.step + 1)) / NANOSECONDS
            self._punctuality.note(lateness, steps_due - 1 if steps_due > FARTHEST_AHEAD else 0)
        # After a long stall, what has queued up is judged by the present step.
        if steps_due > FARTHEST_AHEAD:
            node.advance(now)
        is_held_up = bool(self._punctuality and self._punctuality.is_held_up)
        own_time = now if self._clock.start is None else None
        if may_have_mail:
            for step, round, message in self._node_sockets.messages(own_time, is_held_up):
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
        return not self._links.are_faulty or bool(
            self._links.delivered([message], self._node_sockets.name, round)
        )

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
        is_young = time.monotonic() < self._born + _YOUNG_STEPS * self._plan.scenario.period
        if self._clock.start is not None or is_young:
            raise RunError(
                f"a covariance of {quoted(self._node_sockets.name)} is singular to rounding. "
                "Bring q and the sensors' sigmas closer in scale."
            )
        log.warning("A covariance is singular to rounding, so the track starts afresh.")
        self._start_afresh()

    def _start_afresh(self) -> None:
        name = self._node_sockets.name
        former = getattr(self, "node", None)
        self._health = HealthStatistics(self._plan, [name])
        make = portable_tracks if self._node_sockets.has_own_files else free_running_tracks
        tracks = make(name, self._estimators, self._health, self._node_sockets.expects_names)
        self.node: FreeNode = FreeNode(tracks, self._plan, self, self._clock.start)
        self._life = secrets.token_bytes(4)
        self._born = time.monotonic()
        if former:
            self.node.dropped = former.dropped
            self.node.ignored = former.ignored
            tracks.ignored.update(former.tracks.ignored)
