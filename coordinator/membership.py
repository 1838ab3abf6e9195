"""Who is in the run: admitting agents, noting absences, and taking them back."""

import logging
import secrets
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Literal

from coordinator.server import ControlServer, Request
from primex.bus import control
from primex.bus.addresses import Address
from primex.bus.keys import node_holder
from primex.errors import InputError, quoted, unknown
from primex.runs.job import Job

log = logging.getLogger(__name__)

State = Literal["joining", "ready", "present", "absent"]
"""Welcomed; has answered, and gets its links before the next step; takes steps; failed to answer."""


@dataclass(eq=False)
class Member:
    name: str
    place: int
    identity: bytes
    address: str
    pid: int
    state: State = "joining"
    token: bytes = b""
    """New at each admission. Links that were made under another token are made again."""
    last_step: int = -1
    challenged: float | None = None
    """Since when a second agent with this name has been waiting for a sign of life from this one."""
    rivals: set[bytes] = field(default_factory=set)


class Membership:
    def __init__(self, job: Job, server: ControlServer, timeout: float, stopping: Callable[[], bool]) -> None:
        self._plan = job.plan
        self._feed = job.feed
        self._server = server
        self._timeout = timeout
        self._stopping = stopping
        self.members: dict[str, Member] = {}
        self.by_identity: dict[bytes, Member] = {}
        self.on_change: Callable[[Member], None] = lambda member: None

    def having(self, state: State) -> list[Member]:
        """In node order."""
        return [m for m in map(self.members.get, self._plan.topology.names) if m and m.state == state]

    def hello(self, request: Request, message: control.Hello) -> None:
        name = message.name
        address = message.address
        if request.identity in self.by_identity:
            return
        if problem := self._objection(request.holder, name, address):
            self._refuse(request.identity, problem)
            return
        if (holder := self.members.get(name)) and not self._gives_way(holder, request.identity):
            return
        member = Member(name, self._plan.topology.index[name], request.identity, address, message.pid)
        self.members[name] = self.by_identity[request.identity] = member
        welcome = control.Welcome(self._plan.document(name, self._feed.named))
        self._server.send(request.identity, self._server.frame(welcome))

    def heard(self, member: Member) -> None:
        """Any word from an agent shows that it lives."""
        for rival in member.rivals:
            self._refuse(rival, "an agent with this name is running. Stop it first, or use another --name.")
        member.rivals.clear()
        member.challenged = None
        if member.state in ("joining", "absent"):
            member.state = "ready"

    def mark(self, member: Member, state: State, cause: str = "") -> None:
        if state == "absent" and member.state != "absent" and not self._stopping():
            log.warning(
                "Node %s is absent from step %d: %s.", quoted(member.name), max(self._server.step, 0), cause
            )
        elif state == "present" and self._server.step > 0:
            log.info("Node %s is in the run from step %d.", quoted(member.name), self._server.step)
        if state == "present":
            member.token = secrets.token_bytes(8)
        if member.state != state:
            member.state = state
            self.on_change(member)

    def send(self, member: Member, frame: bytes) -> bool:
        if not self._server.send(member.identity, frame):
            self.mark(member, "absent", "its connection closed")
            return False
        return True

    def _objection(self, holder: str | None, name: str, address: str) -> str | None:
        if holder not in (None, node_holder(name)):
            return "this key belongs to another name."
        if name not in self._plan.topology.nodes:
            return unknown("node", name, self._plan.topology.nodes)
        try:
            Address.parse(address, "--advertise")
        except InputError as error:
            return str(error)
        return None

    def _gives_way(self, holder: Member, rival: bytes) -> bool:
        """A name passes to a newcomer only when its holder is gone, or leaves a ping unanswered."""
        holder.rivals.add(rival)
        holder.challenged = holder.challenged or time.monotonic()
        if (
            self.send(holder, self._server.frame(control.Ping()))
            and time.monotonic() - holder.challenged < self._timeout
        ):
            return False
        self._refuse(holder.identity, "it did not answer, and a new agent has taken its name.")
        self.mark(holder, "absent", "it was replaced")
        del self.by_identity[holder.identity]
        return True

    def _refuse(self, identity: bytes, reason: str) -> None:
        self._server.send(identity, self._server.frame(control.Refused(reason)))
