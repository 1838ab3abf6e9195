"""One free-running node as its user meets it: its files, its output and its end."""

import contextlib
import logging
import os
import sys
import time
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any

from agents.free.clocks import WallClock
from agents.free.inbox import SourceInbox
from agents.free.node_sockets import NodeSockets, listen
from agents.free.runner import Runner
from agents.free.sinks import Outbox
from agents.free.sources import Simulation
from agents.free.vitals import Punctuality, SensorClock, SensorSilence
from primex.alerts import Alerts
from primex.bus.addresses import Address
from primex.bus.keys import Keys
from primex.bus.peers import SILENT_SECONDS
from primex.bus.sockets import Sockets
from primex.calibration.health.node_monitor import NodeMonitor
from primex.errors import InputError, RunError, quoted, unknown
from primex.inputs.steps import Feed
from primex.networks.scenario import Scenario
from primex.networks.topology import Topology
from primex.plan import Plan
from primex.runs.checks import checked_plan, require_own_estimates, warn_of_network
from primex.runs.outcome import Observer, Outcome
from primex.runs.recorder import Recorder
from primex.runs.store.parts import Parts
from primex.settings import Settings
from primex.simulation.target import CirclingTarget
from primex_app.reports import console
from primex_app.reports.words import by_cause, counted
from primex_app.running.session import stop_signals

if TYPE_CHECKING:
    from agents.free.metrics import Metrics

log = logging.getLogger(__name__)

_FLUSH_SECONDS = 1.0
_SWITCH_SECONDS = 0.0002
"""The filter waits this long for the interpreter after each call of NumPy, while input floods the reader."""
_LAST_STEPS = 1
"""After the one in which the input has ended, so that its last readings reach the neighbours."""


def joining_plan(topology: Topology, scenario: Scenario, settings: Settings, simulated: bool) -> Plan:
    """The plan of nodes that join at any time, and so share no first step."""
    if scenario.faults:
        log.info("The scenario's faults count from a first step, which these nodes lack. They are left out.")
        kept = {key: value for key, value in scenario.document().items() if key != "faults"}
        scenario = Scenario.from_document(kept, scenario.source)
    plan = checked_plan(topology, scenario, settings, simulated)
    require_joinable(plan)
    warn_of_network(plan, simulated)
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


@dataclass(frozen=True)
class NodeOptions:
    name: str
    bind: Address
    keys: Keys | None
    steps: int
    """0: until a signal."""
    offset: int
    """The nanoseconds that are added to each reading's time."""
    simulated: bool
    exit_with_input: bool


def run_node(
    plan: Plan,
    options: NodeOptions,
    source: Feed,
    sinks: Mapping[str, Observer],
    alerts: Alerts,
    parts: Parts | None = None,
    metrics: "Metrics | None" = None,
) -> None:
    """Each sink has a title, with which a warning begins."""
    name = options.name
    period = plan.scenario.period
    sys.setswitchinterval(_SWITCH_SECONDS)
    with contextlib.ExitStack() as stack:
        stopped = stack.enter_context(stop_signals())
        stack.enter_context(_notes_on_a_thread())
        sockets = stack.enter_context(contextlib.closing(Sockets(options.keys)))
        publisher, address = listen(sockets, options.bind)
        # Only names fall silent, so a scenario that speaks of that has no lone target to wait for.
        expects_names = not plan.associates and "silence" in plan.scenario.document().get("targets", ())
        target = source.target if isinstance(source, Simulation) else CirclingTarget(plan, time.time())
        node_sockets = NodeSockets(
            name, plan, sockets, publisher, options.simulated, expects_names, alerts, target
        )
        node_sockets.peers.on_change = _tell_of_neighbour
        log.info("Node %s listens at %s.", quoted(name), address)
        if plan.scenario.prior:
            log.info("A node joins at any time, so the prior is used only to choose between mirror images.")
        punctuality = Punctuality(name, period, alerts)
        inbox = SourceInbox(name, source, period, SensorClock(name, alerts, punctuality), options.offset)
        stack.callback(inbox.close)
        runner = Runner(node_sockets, WallClock(), inbox, punctuality)
        recorder = Recorder(
            plan,
            source,
            runner,
            monitor=NodeMonitor(name, plan, runner.report),
            nodes=[name],
            sums_labels=bool(parts),
            is_endless=True,
            alerts=lambda: alerts.in_force,
        )
        outboxes = [Outbox(sink.record, title) for title, sink in sinks.items()]
        for outbox in outboxes:
            stack.callback(outbox.close, _FLUSH_SECONDS)
        attendant = _Attendant(options, runner, node_sockets, inbox, recorder, metrics)
        if parts:
            parts.start(str(address))
            outboxes.append(storing := Outbox(parts.record, "The folder of --out"))
            attendant.unstored_steps = lambda: parts.unstored_steps + storing.lost
            stack.push(partial(_finish, parts, storing, attendant.summary))
        node_sockets.await_a_source(min(1.0, 2 * period))
        recorder.viewers = [*outboxes, attendant]
        runner.run(lambda: stopped() or attendant.is_done, recorder)
        recorder.finished = 0 < options.steps <= recorder.totals.steps
        log.info("%s", attendant.last_note())
    if attendant.is_done and not (recorder.finished or stopped()):
        raise RunError(f"the input of node {quoted(name)} has ended, and --exit-with-input was given.")


class _Attendant:
    """After each step it looks at the sensor, and hands the node's state to the metrics."""

    def __init__(
        self,
        options: NodeOptions,
        runner: Runner,
        node_sockets: NodeSockets,
        inbox: SourceInbox,
        recorder: Recorder,
        metrics: "Metrics | None",
    ) -> None:
        self._options = options
        self._runner = runner
        self._peers = node_sockets.peers
        self._inbox = inbox
        self._recorder = recorder
        self._metrics = metrics
        self.unstored_steps: Callable[[], int] = lambda: 0
        sensor = recorder.plan.sensors.get(options.name)
        self._silence = sensor and SensorSilence(sensor, recorder.plan.scenario.period, self._peers.alerts)
        self._taken = 0
        self._steps_since_end = 0

    @property
    def is_done(self) -> bool:
        has_no_input = self._options.exit_with_input and self._steps_since_end > _LAST_STEPS
        return has_no_input or 0 < self._options.steps <= self._recorder.totals.steps

    def record(self, outcome: Outcome) -> None:
        inbox = self._inbox
        self._taken += sum(map(len, outcome.step.readings.values()))
        self._steps_since_end += inbox.has_ended and not self._runner.node.has_readings_waiting
        if self._steps_since_end == 1 and not self._options.exit_with_input:
            log.info("The readings have ended. The node goes on relaying.")
        if self._silence:
            self._silence.note(inbox.rows, inbox.has_ended)
        if self._metrics:
            self._update(self._metrics)

    def summary(self) -> dict[str, Any]:
        return self._recorder.summary() | {"unstored_steps": self.unstored_steps()}

    def last_note(self) -> str:
        recorder = self._recorder
        counts = {"readings ignored": recorder.ignored(), "messages rejected": self._runner.rejected}
        unused = [f" {title.capitalize()}: {by_cause(causes)}." for title, causes in counts.items() if causes]
        unstored = f" Steps not stored: {self.unstored_steps():,}." * bool(self.unstored_steps())
        steps = counted(recorder.totals.steps, "step")
        return f"Node {quoted(self._options.name)} stopped after {steps}.{''.join(unused)}{unstored}"

    def _update(self, metrics: "Metrics") -> None:
        from agents.free.metrics import Vitals

        recorder = self._recorder
        tracks = self._runner.node.tracks
        metrics.update(
            Vitals(
                steps=recorder.totals.steps,
                last_reading=self._inbox.last_reading if self._silence else None,
                readings={"used": self._taken - tracks.ignored.total(), **recorder.ignored()},
                neighbours=self._peers.heard(),
                tracks=tracks.count(),
                messages=recorder.totals.transmissions,
                size=recorder.totals.size,
                rejected=self._runner.rejected,
                unstored_steps=self.unstored_steps(),
                warnings=recorder.warnings_in_force(),
            )
        )


def _finish(
    parts: Parts, outbox: Outbox[Any], summary: Callable[[], dict[str, Any]], error: object, *_: object
) -> None:
    outbox.close(None)
    with contextlib.suppress(Exception) if error else contextlib.nullcontext():  # The first error counts.
        parts.finish(summary(), failed=bool(outbox.error) or error not in (None, BrokenPipeError))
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


def _note_if_possible(record: logging.LogRecord) -> None:
    """Standard error may be on the very disk that is full, or on a terminal that has hung up."""
    with contextlib.suppress(OSError):
        console.note(record)


@contextlib.contextmanager
def _notes_on_a_thread() -> Iterator[None]:
    """Standard error may be the very pipe whose reader has stalled."""
    outbox = Outbox(_note_if_possible)
    console.route_notes(outbox.record)
    try:
        yield
    finally:
        if not outbox.close(_FLUSH_SECONDS):
            # Python would wait for ever to flush it.
            os._exit(0 if isinstance(sys.exception(), BrokenPipeError | None) else 1)
        console.route_notes(console.note)
