"""Asking free-running nodes for their plans, which may differ, and making one of them for a monitor."""

import contextlib
import logging
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

from primex.bus import control, free
from primex.bus.addresses import Address
from primex.bus.countdown import TICK_MS, Countdown
from primex.bus.frames import BadMessage
from primex.bus.peers import Peers, addresses_of
from primex.bus.sockets import Sockets
from primex.errors import RunError, listed, quoted
from primex.networks.topology import Topology
from primex.plan import Plan

log = logging.getLogger(__name__)

STRAGGLERS_SECONDS = 1.0
"""How long the other nodes are waited for, after the last that has answered."""


class Survey(NamedTuple):
    plan: Plan
    """That of most nodes, with the monitor's nodes and links, and each sensor as its own node has it."""
    runs: Mapping[str, tuple[Plan, list[str]]]
    """By run id: a plan, and the nodes that have it."""
    simulated: bool
    """Whether all make up their readings."""


def take_survey(
    sockets: Sockets, topology: Topology, wait: float, ended: Callable[[], bool]
) -> Survey | None:
    """None if it has `ended` meanwhile."""
    addresses = addresses_of(topology, topology.names)
    answers = _answers(sockets, addresses, wait, ended)
    if ended():
        return None
    if not answers:
        raise RunError(
            f"no node has answered in {wait:g} s, at {listed(map(str, addresses.values()), 3)}. "
            "Check the names and addresses, and that all use the same --keys, or none."
        )
    runs: dict[str, tuple[Plan, list[str]]] = {}
    for name, (run, setup) in answers.items():
        if run not in runs:
            runs[run] = Plan.from_document(setup.plan, f"the plan of node {quoted(name)}"), []
        runs[run][1].append(name)
    simulated = all(setup.simulated for _, setup in answers.values())
    return Survey(_joint_plan(topology, [*runs.values()]), runs, simulated)


def _answers(
    sockets: Sockets, addresses: Mapping[str, Address], wait: float, ended: Callable[[], bool]
) -> dict[str, tuple[str, free.Setup]]:
    """Each node's run id and setup. Nodes of one run share a plan, so that many take little room."""
    peers = Peers(sockets, [free.PLAN_TOPIC], maxmsgsize=control.LIMIT, rcvhwm=2)
    peers.follow(addresses)
    poller = sockets.poller(peers.socket)
    countdown = Countdown(wait)
    answers: dict[str, tuple[str, free.Setup]] = {}
    documents: dict[str, dict[str, Any]] = {}
    while len(answers) < len(addresses) and not (countdown.expired() or ended()):
        sockets.poll(poller, TICK_MS)
        for frame in peers.frames():
            with contextlib.suppress(BadMessage):
                envelope = free.decode(frame)
                setup = envelope.message
                if isinstance(setup, free.Setup) and setup.name in addresses and setup.name not in answers:
                    countdown = Countdown(STRAGGLERS_SECONDS)
                    setup.plan = documents.setdefault(envelope.run, setup.plan)
                    answers[setup.name] = envelope.run, setup
        peers.tend()
    sockets.close_socket(peers.socket)
    return answers


def _joint_plan(topology: Topology, runs: list[tuple[Plan, list[str]]]) -> Plan:
    usual = max(runs, key=lambda run: len(run[1]))[0]
    terms = free.Terms.of("", usual)
    alike = [(plan, names) for plan, names in runs if not terms.mismatch(free.Terms.of("", plan))]
    if len(alike) == 1 and usual.topology.nodes.keys() == topology.nodes.keys():
        return usual
    if unwatched := {name for plan, _ in alike for name in plan.topology.names} - topology.nodes.keys():
        log.info(
            "The nodes' files also name %s, which --topology lacks.", listed(map(quoted, sorted(unwatched)))
        )
    nodes = dict(topology.nodes)
    for plan, names in alike:
        for name in plan.topology.nodes.keys() & names:
            reference = plan.sensors[name].reference if name in plan.sensors else None
            if reference is None or reference in nodes:
                nodes[name] = plan.topology.nodes[name]
    document = usual.document() | {"topology": topology.document() | {"nodes": nodes}}
    return Plan.from_document(document, topology.source)
