"""The coordinator's life: listen, gather the agents, run the steps, and dismiss everyone."""

import logging
from abc import ABC, abstractmethod
from collections.abc import Callable
from types import TracebackType
from typing import Self

from coordinator.events import Reporter
from coordinator.membership import Member
from coordinator.remote import RemoteNetwork
from coordinator.server import ControlServer
from primex.bus.addresses import Address
from primex.bus.countdown import TICK_MS, Countdown
from primex.bus.sockets import Sockets
from primex.errors import RunError, listed, quoted
from primex.runs.engine import Engine, Stopped
from primex.runs.job import Job

log = logging.getLogger(__name__)


class Service(ABC):
    """A context: leaving it, for whatever reason, tells the nodes and monitors that the run is over."""

    engine: Engine
    reporter: Reporter

    def __init__(self, bind: Address, sockets: Sockets, stop_requested: Callable[[], bool]) -> None:
        self._server = ControlServer(bind, sockets)
        self._stop_requested = stop_requested
        self.address = self._server.address
        self.on_rejoin: Callable[[], None] = lambda: None

    @property
    @abstractmethod
    def pids(self) -> dict[str, int]: ...

    @abstractmethod
    def gather(self, seconds: float, check: Callable[[], None] = lambda: None) -> None:
        """Wait for the nodes and their links. `check` is called meanwhile, and may raise."""

    @abstractmethod
    def _dismiss(self) -> None: ...

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: object, error: BaseException | None, trace: TracebackType | None) -> None:
        try:
            self._dismiss()
            self.reporter.end(None if error is None else str(error))
        finally:
            self._server.close()


class Coordinator(Service):
    def __init__(
        self,
        job: Job,
        bind: Address,
        sockets: Sockets,
        round_timeout: float,
        stop_requested: Callable[[], bool],
    ) -> None:
        super().__init__(bind, sockets, stop_requested)
        self._network = RemoteNetwork(job, self._server, round_timeout, stop_requested)
        self.engine = Engine(job, self._network, stop_requested=stop_requested)
        monitors = self._network.monitors
        members = self._network.membership.members
        self.engine.wants_trace = monitors.wants_trace
        self.reporter = Reporter(self.engine.recorder, members, monitors, self._server.run, job.steps)
        self._network.membership.on_change = self._node_changed

    @property
    def pids(self) -> dict[str, int]:
        members = self._network.membership.members
        return {name: members[name].pid for name in self.engine.job.plan.topology.names if name in members}

    def gather(self, seconds: float, check: Callable[[], None] = lambda: None) -> None:
        """After `seconds`, start with the agents that have come. A request to stop ends the wait."""
        membership = self._network.membership
        names = self.engine.job.plan.topology.names
        countdown = Countdown(seconds)
        while len(membership.having("ready")) < len(names) and not countdown.expired():
            if self._stop_requested():
                return
            check()
            self._network.idle(TICK_MS / 1000)
        ready = {member.name for member in membership.having("ready")}
        if not ready:
            raise RunError(
                f"no agent joined in {seconds:g} s. Start them with `primex agent`, and check that their "
                f"--coordinator names this machine and port {self.address.port}."
            )
        if missing := [quoted(name) for name in names if name not in ready]:
            log.warning("Starting without %s, which may still join.", listed(missing))
        try:
            self._network.link_newcomers()
        except Stopped:
            return

    def _dismiss(self) -> None:
        self._network.stop_agents()

    def _node_changed(self, member: Member) -> None:
        self.reporter.node_changed(member)
        if member.state == "present" and self._server.step >= 0:
            self.on_rejoin()
