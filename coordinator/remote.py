"""A network of agent processes, driven step by step and round by round."""

import logging
import time
from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Set
from typing import TypeVar

from coordinator.membership import Member, Membership
from coordinator.monitors import Monitors
from coordinator.reports import Reports, counts_of
from coordinator.server import ControlServer, Request
from primex.bus import control
from primex.bus.countdown import Countdown
from primex.bus.frames import BadMessage
from primex.bus.likelihoods import unpack_shares
from primex.bus.readings import pack_readings
from primex.calibration.health.report import Report
from primex.drivers.network import States, Turn
from primex.errors import listed, quoted
from primex.estimation.reading import LONE, SensorReadings
from primex.estimation.stacks import Array
from primex.fusion.tick import Tick
from primex.runs.engine import Stopped
from primex.runs.job import Job
from primex.tracks.base import TrackEstimate
from primex.tracks.factory import codec_of

log = logging.getLogger(__name__)

_FIRST_LINKS_SECONDS = 10.0
# All nodes solve an acquisition at once, and under `launch` they share one machine.
_BUSY_TIMEOUTS = 10
_TARGETS_PER_TIMEOUT = 500

_Reply = TypeVar("_Reply", bound=control.Control)


class RemoteNetwork:
    def __init__(
        self, job: Job, server: ControlServer, timeout: float, stop_requested: Callable[[], bool]
    ) -> None:
        """An agent that takes more than `timeout` seconds over a turn is absent until it speaks again."""
        self._plan = plan = job.plan
        self._server = server
        self._timeout = timeout
        self._stop_requested = stop_requested
        self.membership = Membership(job, server, timeout, stop_requested)
        self.monitors = Monitors(server)
        self._codec = codec_of(plan, server.run)
        self._reports = Reports(plan)
        self._next_heartbeat = 0.0
        self._active: list[Member] = []
        self._down: Set[str] = set()
        self._senders: list[int] = []
        self._shares: dict[int, Array] = {}
        self._rows: dict[Member, list[control.Row]] = {}
        self._announcer = Announcer()
        self._spoken = set[str]()
        self._round = 0
        self._traced = False
        self._has_rows = False
        self._turn_timeout = timeout

    @property
    def rejected(self) -> Counter[str]:
        return self._server.rejected

    def ignored(self) -> Counter[str]:
        return Counter()

    def reports(self) -> Mapping[str, Report]:
        return self._reports.latest

    def begin(self, tick: Tick, readings: SensorReadings, down: Set[str], last: bool, traced: bool) -> Turn:
        server = self._server
        server.step = tick.step
        self._round = 0
        self._traced = traced
        is_scoped = bool(self._plan.settings.scope)
        self._has_rows = tick.names is not None or self._plan.associates or is_scoped
        self._turn_timeout = self._timeout * (1 + len(tick.tracks) // _TARGETS_PER_TIMEOUT)
        self.idle(0)
        # A node that was down by schedule rejoins like any other, with fresh links and no backlog.
        for member in filter(None, map(self.membership.members.get, self._down - down)):
            if member.state == "present":
                member.state = "ready"
        self._down = down
        self.link_newcomers()
        self._active = [member for member in self.membership.having("present") if member.name not in down]
        plain = server.frame(control.Step(tick.time, tick.start, [], b"", last, traced))
        for member in self._active:
            own = readings.get(member.name)
            frame = plain
            behind = member.last_step != tick.step - 1
            if tick.names is not None and not is_scoped:
                self.membership.send(member, server.frame(self._announcer.targets(member.name, tick, behind)))
            if own or behind:
                earlier = list(tick.earlier) if behind else []
                packed = pack_readings(own or ())
                if not isinstance(packed, bytes):
                    self.membership.send(member, server.frame(control.Details(packed)))
                    packed = b""
                frame = server.frame(control.Step(tick.time, tick.start, earlier, packed, last, traced))
            self.membership.send(member, frame)
        return self._turn(last)

    def fuse(self, last: bool) -> Turn:
        self._round += 1
        mask = sum(1 << place for place in self._senders).to_bytes(
            len(self._plan.topology.names) // 8 + 1, "little"
        )
        frame = self._server.frame(control.Round(mask, last), self._round)
        spoke = self._spoken and self._server.frame(control.Spoke([*self._spoken]), self._round)
        for member in self._active:
            if spoke:
                self.membership.send(member, spoke)
            self.membership.send(member, frame)
        return self._turn(last)

    def idle(self, seconds: float) -> None:
        for request in self._server.waiting(4 * len(self._plan.topology.names), seconds):
            self._dispatch(request)
            self._heartbeat()  # Welcoming hundreds takes longer than the first of them will wait.
        self._heartbeat()

    def link_newcomers(self) -> None:
        """Give fresh links to the agents that have joined or woken, and to their neighbours."""
        membership = self.membership
        topology = self._plan.topology
        if not (newcomers := membership.having("ready")):
            return
        for member in newcomers:
            membership.mark(member, "present")
        present = {member.name: member for member in membership.having("present")}
        near = {
            name
            for m in newcomers
            for name in (m.name, *topology.sources[m.name], *topology.listeners[m.name])
        }
        affected = [member for name, member in present.items() if name in near]
        # Agents give up on a neighbour in half the time, so that they are not taken for absent themselves.
        link_timeout = self._timeout / 2
        wait = link_timeout if self._server.step >= 0 else max(link_timeout, _FIRST_LINKS_SECONDS)
        for member in affected:
            sources = filter(None, map(present.get, topology.sources[member.name]))
            listeners = filter(None, map(present.get, topology.listeners[member.name]))
            links = control.Links(
                member.token,
                [control.Source(m.name, m.place, m.address, m.token) for m in sources],
                [control.Listener(m.name, m.token) for m in listeners],
                link_timeout,
                wait,
            )
            membership.send(member, self._server.frame(links))
        for member, linked in self._collect(affected, control.Linked, wait + link_timeout).items():
            if linked.missing:
                log.warning(
                    "%s could not reach node %s at %s. Check its --advertise address.",
                    listed(map(quoted, linked.missing)),
                    quoted(member.name),
                    member.address,
                )

    def stop_agents(self) -> None:
        frame = self._server.frame(control.Stop())
        for member in self.membership.members.values():
            for identity in (member.identity, *member.rivals):
                self._server.send(identity, frame)

    def _turn(self, last: bool) -> Turn:
        self._spoken = set()
        if last or self._traced:
            self._shares = {}
            self._rows = {}
            states = self._collect(self._active, control.State, self._turn_timeout)
            turn = Turn(*self._transmissions(states), self._states(states))
            if last:
                self._reports.end_step()
            return turn
        return Turn(
            *self._transmissions(self._collect(self._active, control.Report, self._turn_timeout)), None
        )

    def _transmissions(
        self, replies: Mapping[Member, control.Report | control.State]
    ) -> tuple[list[int], int]:
        """Who published, and how many bytes. Those that gave no reply are out of this step."""
        if self._stop_requested():  # The signal may have ended some agents too.
            raise Stopped
        self._active = [member for member in self._active if member in replies]
        self._senders = [member.place for member in self._active if replies[member].size > 0]
        return self._senders, sum([reply.size for reply in replies.values()])

    def _states(self, replies: Mapping[Member, control.State]) -> States:
        codec = self._codec
        step = self._server.step
        held = {}
        for member in self._active:
            state = replies[member]
            try:
                if self._has_rows:
                    held[member.place] = [
                        TrackEstimate(*codec.unpack_row(row)) for row in self._rows.get(member, ())
                    ]
                else:
                    code = codec.unpack_code(step, state.code)
                    density = codec.densities.check(state.density)
                    held[member.place] = [TrackEstimate(LONE, codec.gaussian(density), code)]
            except BadMessage as error:
                self.rejected[error.reason] += 1
                self.membership.mark(member, "absent", f"its estimate was rejected ({error.reason})")
                continue
            member.last_step = step
            if state.rejected:
                self.rejected.update(counts_of(state.rejected))
        return States.of(held)._replace(shares=self._shares)

    def _collect(self, members: Iterable[Member], kind: type[_Reply], timeout: float) -> dict[Member, _Reply]:
        """Each member's reply for this step and round. One that gives none in time is marked absent."""
        awaited = {member.identity: member for member in members if member.state == "present"}
        replies: dict[Member, _Reply] = {}
        step = self._server.step
        round = self._round
        countdown = Countdown(timeout)
        extension = Countdown(_BUSY_TIMEOUTS * timeout)
        busy = set[bytes]()
        while awaited:
            request = self._server.receive()
            if request:
                envelope = request.envelope
                due = envelope.step == step and envelope.round == round and request.identity in awaited
                if due and isinstance(envelope.message, kind):
                    replies[awaited.pop(request.identity)] = envelope.message
                    continue
                if due and isinstance(envelope.message, control.Busy):
                    busy.add(request.identity)
                elif due and isinstance(envelope.message, control.Rows):
                    self._rows.setdefault(awaited[request.identity], []).extend(envelope.message.tracks)
                elif due and isinstance(envelope.message, control.Spoke):
                    self._spoken.update(label for label in envelope.message.labels if type(label) is str)
                self._dispatch(request)
            elif self._stop_requested():
                raise Stopped
            else:
                self._server.wait(0)
            self._heartbeat()
            if extension.expired():
                busy.clear()
            if countdown.expired():
                for identity, member in awaited.items():
                    if identity not in busy:
                        self.membership.mark(member, "absent", f"no answer in {timeout:g} s")
            awaited = {identity: member for identity, member in awaited.items() if member.state == "present"}
        return replies

    def _dispatch(self, request: Request) -> None:
        message = request.envelope.message
        member = self.membership.by_identity.get(request.identity)
        if isinstance(message, control.Hello):
            self.membership.hello(request, message)
        elif isinstance(message, control.Watch):
            self.monitors.watch(request, message)
        elif member is None:
            self.rejected["unknown sender"] += 1
        elif isinstance(message, control.Failed):
            self.membership.mark(member, "absent", f"it failed with {message.reason!r}")
        else:
            self.membership.heard(member)
            try:
                if isinstance(message, control.Health):
                    self._reports.receive(member, message)
                elif isinstance(message, control.Shares):
                    self._shares[member.place] = unpack_shares(message.packed, len(self._plan.sensors))
            except BadMessage as error:
                self.rejected[error.reason] += 1

    def _heartbeat(self) -> None:
        """Ping everyone once a second. It also finds closed connections before the time-out does."""
        if time.monotonic() >= self._next_heartbeat:
            self._next_heartbeat = time.monotonic() + control.HEARTBEAT_SECONDS
            frame = self._server.frame(control.Ping())
            for member in self.membership.members.values():
                self.membership.send(member, frame)


class Announcer:
    def __init__(self) -> None:
        self._back_at: dict[str, int] = {}
        """The time at which each node that has missed steps last came back."""

    def targets(self, node: str, tick: Tick, is_behind: bool) -> control.Targets:
        """A track's earlier times go only to a node that may have missed the last of them."""
        if is_behind:
            self._back_at[node] = tick.time
        back_at = self._back_at.get(node)
        targets = []
        for label, own in tick.tracks.items():
            missed = back_at is not None and own.earlier and own.earlier[-1] < back_at
            targets.append(control.Target(label, own.step, own.start, [*own.earlier] if missed else []))
        return control.Targets(targets)
