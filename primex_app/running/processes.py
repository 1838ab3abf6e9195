"""Runs with real processes: the coordinator alone, or with its agents started here."""

import gc
import shlex
import socket
from collections.abc import Callable, Sequence
from functools import partial
from itertools import takewhile
from pathlib import Path

from agents.agent import run_local_agent
from agents.free.launched import run_launched_node
from coordinator.launcher import Launcher, schedule_for_throughput
from coordinator.replay_service import ReplayService
from coordinator.service import Coordinator, Service
from primex import limits
from primex.bus.addresses import LOOPBACK, Address
from primex.bus.descriptors import require_descriptors
from primex.bus.keys import COORDINATOR, MONITOR, Keys, node_holder
from primex.bus.shortcuts import SHORTCUTS_EXIST, Shortcuts
from primex.bus.sockets import Sockets
from primex.bus.watching import watch
from primex.errors import InputError
from primex.runs.checks import require_own_estimates
from primex.runs.store.folder import RunFolder
from primex_app.reports import console
from primex_app.running.local_runs import announced
from primex_app.running.session import Session, stop_signals
from primex_app.watch.web_socket import listen_for_browsers, page_url

# ZeroMQ's threads, the listeners and the run's files.
_OWN_DESCRIPTORS = 16


def coordinate(
    session: Session,
    bind: Address,
    advertise: Address | None,
    keys: Path | None,
    round_timeout: float,
    wait: float,
) -> None:
    """Run with agents that are started elsewhere."""
    count = len(session.job.plan.topology.names)
    require_descriptors(_OWN_DESCRIPTORS + count, f"a coordinator of {count:,} nodes")
    own_keys = _coordinator_keys(session, keys)
    with (
        stop_signals() as stopped,
        Coordinator(session.job, bind, Sockets(own_keys), round_timeout, stopped) as coordinator,
    ):
        host, port = advertise or (socket.gethostname() if bind.is_wildcard else bind.host, 0)
        public = Address(host, port or coordinator.address.port)
        session.say(f"Waiting for {count} agents at {public}")
        _conduct(session, coordinator, public, keys, partial(coordinator.gather, wait))
    session.report(coordinator.engine)


def launch(
    session: Session,
    keys: Path | None,
    round_timeout: float,
    start_method: str | None,
    plugins: Sequence[str],
    web: bool,
    web_port: int | None,
) -> None:
    """Run with one child process for each node. This process coordinates them, or plays their sensors."""
    names = session.job.plan.topology.names
    if len(names) > limits.PROCESSES:
        raise InputError(
            f"--topology: launch starts at most {limits.PROCESSES:,} processes. Use `primex simulate`."
        )
    if session.job.plan.settings.free_running:
        require_own_estimates(session.job.plan.settings)
    own_keys = _coordinator_keys(session, keys)
    if keys:  # A missing secret is told now, and not by a child.
        for holder in (*map(node_holder, names), *[MONITOR] * web):
            Keys.load(keys, holder)
    # Each child takes two pipes, and a third that its connection then replaces.
    require_descriptors(_OWN_DESCRIPTORS + 3 * (len(names) + web), f"launching {len(names):,} nodes")
    with stop_signals() as stopped, Launcher(start_method, plugins) as launcher:
        if web:
            with listen_for_browsers(LOOPBACK, web_port) as listener:
                launcher.start("web monitor", partial(_serve_page, listener, keys))
                console.say(f"Watch in a browser: {page_url(listener)}")
        job = session.job
        bind = Address(LOOPBACK, 0)
        is_free = job.plan.settings.free_running
        shortcuts = Shortcuts() if SHORTCUTS_EXIST else None
        child = partial(run_launched_node if is_free else run_local_agent, shortcuts)
        if not is_free:  # Free-running nodes must wake on time.
            schedule_for_throughput(len(names))
        for name in takewhile(lambda _: not stopped(), names):
            launcher.start(name, partial(child, name, keys))
        sockets = Sockets(own_keys, shortcuts)
        coordinator = (
            ReplayService(job, bind, sockets, stopped, partial(launcher.is_running, names))
            if is_free
            else Coordinator(job, bind, sockets, round_timeout, stopped)
        )
        with coordinator:
            launcher.release(coordinator.address)
            gather = partial(coordinator.gather, 60 + len(names), launcher.check)
            _conduct(session, coordinator, coordinator.address, keys, gather)
    session.report(coordinator.engine)


def _coordinator_keys(session: Session, keys: Path | None) -> Keys | None:
    nodes = map(node_holder, session.job.plan.topology.names)
    return Keys.load(keys, COORDINATOR, nodes) if keys else None


def _conduct(
    session: Session, coordinator: Service, bus: Address, keys: Path | None, gather: Callable[[], None]
) -> None:
    local = (
        coordinator.address._replace(host=LOOPBACK)
        if coordinator.address.is_wildcard
        else coordinator.address
    )
    with announced(local, keys):
        gather()
        command = shlex.join(["primex", "monitor", str(bus), *(["--keys", str(keys)] if keys else [])])
        if coordinator.pids:  # None after a signal at the start.
            session.say(f"{len(coordinator.pids)} nodes are up. Watch with: {command}")
        if folder := session.folder:
            coordinator.on_rejoin = partial(_note_rejoin, folder, bus, coordinator)
        session.run(coordinator.engine, [coordinator.reporter], str(bus), coordinator.pids)


def _note_rejoin(folder: RunFolder, bus: Address, coordinator: Service) -> None:
    folder.describe(str(bus), coordinator.pids)
    gc.collect()  # Writing indented JSON leaves reference cycles, and `Session.run` makes collections rare.


def _serve_page(listener: socket.socket, keys: Path | None, address: Address) -> None:
    from primex_app.watch.web import serve_page  # Only this child needs a web server.

    serve_page(listener, partial(watch, address=address, wait=60, rounds=True), keys)
