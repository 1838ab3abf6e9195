"""One free-running node as its user meets it: its files, its output and its end."""

import contextlib
import logging
import os
import sys
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from typing import Any

from agents.free.clocks import WallClock
from agents.free.inbox import SourceInbox
from agents.free.node_sockets import NodeSockets, listen
from agents.free.runner import Runner
from agents.free.sinks import Outbox
from primex.bus.addresses import Address
from primex.bus.keys import Keys
from primex.bus.peers import SILENT_SECONDS
from primex.bus.sockets import Sockets
from primex.calibration.health.node_monitor import NodeMonitor
from primex.errors import InputError, quoted, unknown
from primex.inputs.steps import Feed
from primex.networks.scenario import Scenario
from primex.networks.topology import Topology
from primex.plan import Plan
from primex.runs.checks import checked_plan, require_own_estimates, warn_of_network
from primex.runs.outcome import Observer
from primex.runs.recorder import Recorder
from primex.runs.store.folder import RunFolder
from primex.settings import Settings
from primex_app.reports import console
from primex_app.reports.words import by_cause, counted
from primex_app.running.session import stop_signals

log = logging.getLogger(__name__)

_FLUSH_SECONDS = 1.0


def joining_plan(topology: Topology, scenario: Scenario, settings: Settings, simulated: bool) -> Plan:
    """The plan of nodes that join at any time, and so share no first step."""
    if scenario.faults:
        log.info("The scenario's faults count from a first step, which these nodes lack. They are left out.")
        kept = {key: value for key, value in scenario.document().items() if key != "faults"}
        scenario = Scenario.from_document(kept, scenario.source)
    plan = checked_plan(topology, scenario, settings, simulated)
    require_joinable(plan)
    warn_of_network(plan)
    return plan


def require_joinable(plan: Plan) -> None:
    require_own_estimates(plan.settings)
    if not (plan.acquires or plan.is_linear):
        raise InputError(
            f"{plan.scenario.source}: acquire: a node joins at any time, when the prior no longer holds, "
            "so it must find the target from the readings. Remove this key."
        )


def own_name(topology: Topology, name: str) -> str:
    if (name := name if name in topology.nodes else topology.aliases.get(name, name)) not in topology.nodes:
        raise InputError(f"--name: {unknown('node', name, topology.nodes)}")
    return name


def run_node(
    name: str,
    plan: Plan,
    bind: Address,
    keys: Keys | None,
    source: Feed,
    sinks: Mapping[str, Observer],
    *,
    folder: RunFolder | None = None,
    steps: int = 0,
    offset: int = 0,
    simulated: bool = False,
) -> None:
    """Run until a signal, or for so many `steps`. Each sink has a title, with which a warning begins."""
    with contextlib.ExitStack() as stack:
        stopped = stack.enter_context(stop_signals())
        stack.enter_context(_notes_on_a_thread())
        sockets = stack.enter_context(contextlib.closing(Sockets(keys)))
        publisher, address = listen(sockets, bind)
        # Only names fall silent, so a scenario that speaks of that has no lone target to wait for.
        expects_names = not plan.associates and "silence" in plan.scenario.document().get("targets", ())
        node_sockets = NodeSockets(name, plan, sockets, publisher, simulated, expects_names)
        node_sockets.peers.on_change = _tell_of_neighbour
        log.info("Node %s listens at %s.", quoted(name), address)
        if plan.scenario.prior:
            log.info("A node joins at any time, so the prior is used only to choose between mirror images.")
        inbox = stack.enter_context(
            contextlib.closing(SourceInbox(name, source, plan.scenario.period, offset))
        )
        runner = Runner(node_sockets, WallClock(), inbox)
        monitor = NodeMonitor(name, plan, runner.report)
        recorder = Recorder(plan, source, runner, monitor=monitor, nodes=[name], sums_labels=bool(folder))
        outboxes = [Outbox(sink.record, title) for title, sink in sinks.items()]
        for outbox in outboxes:
            stack.callback(outbox.close, _FLUSH_SECONDS)

        if folder:
            folder.start(str(address), {name: os.getpid()})
            outboxes.append(Outbox(folder.record, "The folder of --out"))
            stack.push(partial(_finish, folder, outboxes[-1], recorder.summary))
        node_sockets.await_a_source(min(1.0, 2 * plan.scenario.period))
        recorder.viewers = outboxes
        totals = recorder.totals
        runner.run(lambda: stopped() or 0 < steps <= totals.steps, recorder)
        recorder.finished = 0 < steps <= totals.steps
        counts = {"readings ignored": recorder.ignored(), "messages rejected": runner.rejected}
        unused = [f" {title.capitalize()}: {by_cause(causes)}." for title, causes in counts.items() if causes]
        log.info("Node %s stopped after %s.%s", quoted(name), counted(totals.steps, "step"), "".join(unused))


def _finish(
    folder: RunFolder, outbox: Outbox[Any], summary: Callable[[], dict[str, Any]], error: object, *_: object
) -> None:
    outbox.close(None)
    with contextlib.suppress(Exception) if error else contextlib.nullcontext():  # The first error counts.
        folder.finish(summary(), failed=bool(outbox.error) or error not in (None, BrokenPipeError))
    if outbox.error and not error:
        raise outbox.error


def _tell_of_neighbour(name: str, is_heard: bool) -> None:
    if is_heard:
        log.info("Node %s is heard now.", quoted(name))
    else:
        log.info(
            "Node %s has been silent for %g s. If it is running, check its `address` and --keys.",
            quoted(name),
            SILENT_SECONDS,
        )


@contextlib.contextmanager
def _notes_on_a_thread() -> Iterator[None]:
    """Standard error may be the very pipe whose reader has stalled."""
    outbox = Outbox(console.note)
    console.route_notes(outbox.record)
    try:
        yield
    finally:
        if not outbox.close(_FLUSH_SECONDS):
            # Python would wait for ever to flush it.
            os._exit(0 if isinstance(sys.exception(), BrokenPipeError | None) else 1)
        console.route_notes(console.note)
