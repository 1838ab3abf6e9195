"""A network of agent processes, driven step by step and round by round."""

import logging
import time
from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Set
from typing import Any

from coordinator.membership import Member, Membership
from coordinator.monitors import Monitors
from coordinator.server import ControlServer, Request
from primex.bus import control
from primex.bus.countdown import Countdown
from primex.bus.data import Codec, pack_readings
from primex.bus.frames import BadMessage
from primex.errors import listed, quoted
from primex.estimation.sensor import Readings
from primex.fusion.message import Tick
from primex.fusion.plan import Plan
from primex.runs.engine import Stopped
from primex.runs.network import States, Turn

log = logging.getLogger(__name__)

_FIRST_LINKS_SECONDS = 10.0


class RemoteNetwork:
    def __init__(
        self, plan: Plan, server: ControlServer, timeout: float, stop_requested: Callable[[], bool]
    ) -> None:
        """An agent that takes more than `timeout` seconds over a turn is absent until it speaks again."""
        self._plan, self._server, self._timeout, self._stop_requested = plan, server, timeout, stop_requested
        self.membership, self.monitors = Membership(plan, server, timeout, stop_requested), Monitors(server)
        self._codec = Codec(plan, server.run)
        self._next_heartbeat = 0.0
        self._active: list[Member] = []
        self._down: Set[str] = set()
        self._senders: list[int] = []
        self._round = 0
        self._traced = False

    @property
    def rejected(self) -> Counter[str]:
        return self._server.rejected

    def begin(
        self, tick: Tick, readings: Mapping[str, Readings], down: Set[str], last: bool, traced: bool
    ) -> Turn:
        server = self._server
        server.step, self._round, self._traced = tick.step, 0, traced
        self.idle(0)
        # A node that was down by schedule rejoins like any other, with fresh links and no backlog.
        for member in filter(None, map(self.membership.members.get, self._down - down)):
            if member.state == "present":
                member.state = "ready"
        self._down = down
        self.link_newcomers()
        self._active = [member for member in self.membership.having("present") if member.name not in down]
        plain = server.frame("step", tick.time, tick.start, [], b"", last, traced)
        for member in self._active:
            own, frame = readings.get(member.name), plain
            behind = member.last_step != tick.step - 1
            if own or behind:
                earlier = list(tick.earlier) if behind else []
                frame = server.frame(
                    "step", tick.time, tick.start, earlier, pack_readings(own or ()), last, traced
                )
            self.membership.send(member, frame)
        return self._turn(last)

    def fuse(self, last: bool) -> Turn:
        self._round += 1
        mask = sum(1 << place for place in self._senders).to_bytes(
            len(self._plan.topology.names) // 8 + 1, "little"
        )
        frame = self._server.frame("round", mask, last, round=self._round)
        for member in self._active:
            self.membership.send(member, frame)
        return self._turn(last)

    def idle(self, seconds: float) -> None:
        # Bounded, so that a flood of requests cannot hold up the steps.
        for _ in range(4 * len(self._plan.topology.names)):
            if not self._server.wait(seconds):
                break
            seconds = 0
            if request := self._server.receive():
                self._dispatch(request)
        self._heartbeat()

    def link_newcomers(self) -> None:
        """Give fresh links to the agents that have joined or woken, and to their neighbours."""
        membership, topology = self.membership, self._plan.topology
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
            lists = (
                [[m.name, m.place, m.address, m.token] for m in sources],
                [[m.name, m.token] for m in listeners],
            )
            membership.send(member, self._server.frame("links", member.token, *lists, link_timeout, wait))
        for member, (missing,) in self._collect(affected, "linked", wait + link_timeout).items():
            if missing:
                log.warning(
                    "%s could not reach node %s at %s. Check its --advertise address.",
                    listed(map(quoted, missing)),
                    quoted(member.name),
                    member.address,
                )

    def stop_agents(self) -> None:
        frame = self._server.frame("stop")
        for member in self.membership.members.values():
            for identity in (member.identity, *member.rivals):
                self._server.send(identity, frame)

    def _turn(self, last: bool) -> Turn:
        full = last or self._traced
        replies = self._collect(self._active, "state" if full else "report", self._timeout)
        if self._stop_requested():  # The signal may have ended some agents too.
            raise Stopped
        self._active = [member for member in self._active if member in replies]
        self._senders = [member.place for member in self._active if replies[member][0] > 0]
        size = sum([reply[0] for reply in replies.values()])
        return Turn(self._senders, size, self._states(replies) if full else None)

    def _states(self, replies: Mapping[Member, list[Any]]) -> States:
        codec, step = self._codec, self._server.step
        places, densities, codes = [], [], []
        for member in self._active:
            _, packed_code, packed_density, rejected = replies[member]
            try:
                code, density = codec.unpack_code(step, packed_code), codec.densities.check(packed_density)
            except BadMessage as error:
                self.rejected[error.reason] += 1
                self.membership.mark(member, "absent", f"its estimate was rejected ({error.reason})")
                continue
            places.append(member.place)
            densities.append(density)
            codes.append(code)
            member.last_step = step
            for reason, count in rejected.items():
                if type(reason) is str and reason.isprintable() and type(count) is int:
                    self.rejected[reason[:32]] += count
        return States(places, codec.densities.blocks(densities), codes)

    def _collect(self, members: Iterable[Member], kind: str, timeout: float) -> dict[Member, list[Any]]:
        """Each member's reply for this step and round. One that gives none in time is marked absent."""
        awaited = {member.identity: member for member in members if member.state == "present"}
        replies: dict[Member, list[Any]] = {}
        wanted = (kind, self._server.run, self._server.step, self._round)
        countdown = Countdown(timeout)
        while awaited:
            request = self._server.receive()
            if request and request.message[:4] == wanted and request.identity in awaited:
                replies[awaited.pop(request.identity)] = request.message.body
                continue
            if request:
                self._dispatch(request)
            elif self._stop_requested():
                raise Stopped
            else:
                self._server.wait(0)
            self._heartbeat()
            if countdown.expired():
                for member in awaited.values():
                    self.membership.mark(member, "absent", f"no answer in {timeout:g} s")
            awaited = {identity: member for identity, member in awaited.items() if member.state == "present"}
        return replies

    def _dispatch(self, request: Request) -> None:
        kind, member = request.message.kind, self.membership.by_identity.get(request.identity)
        if kind == "hello":
            self.membership.hello(request)
        elif kind == "watch":
            self.monitors.watch(request)
        elif member is None:
            self.rejected["unknown sender"] += 1
        elif kind == "failed":
            self.membership.mark(member, "absent", f"it failed with {request.message.body[0]!r}")
        else:
            self.membership.heard(member)

    def _heartbeat(self) -> None:
        """Ping everyone once a second. It also finds closed connections before the time-out does."""
        if time.monotonic() >= self._next_heartbeat:
            self._next_heartbeat = time.monotonic() + control.HEARTBEAT_SECONDS
            frame = self._server.frame("ping")
            for member in self.membership.members.values():
                self.membership.send(member, frame)
