"""What a free-running node says besides its method's messages, and the digest that stands for a run id."""

import hashlib
import json
from dataclasses import replace
from typing import Any, NamedTuple

from primex.alerts import Alert
from primex.bus import control
from primex.bus.data import RUN_ID_LENGTH
from primex.bus.frames import BadMessage
from primex.plan import Plan

# Subscriptions arrive in byte order, so a beacon shows that those to all other topics are in place.
PLAN_TOPIC = b"p"
TROUBLES_TOPIC = b"r"
STATUS_TOPIC = b"s"
BEACON_TOPIC = b"t"


class Beacon(control.Control):
    name: str
    time: int
    parts: list[str]
    """The sender's `Digest`."""


class Setup(control.Control):
    name: str
    plan: dict[str, Any]
    simulated: bool
    """False if the node reads a real sensor."""


class Estimate(NamedTuple):
    code: bytes
    density: bytes
    shares: bytes
    """Empty unless the method keeps shares."""


class Status(control.Control):
    """A step that a node has finished."""

    name: str
    life: bytes
    """New each time that the node starts afresh."""
    estimates: list[Estimate]
    """One, or none if targets have names."""
    readings: list[Any]
    """Empty, or its own readings of this step in their wire form."""
    messages: int
    size: int
    searches: list[int]
    sums: bytes
    rejected: dict[str, int]
    ignored: dict[str, int]


class Named(control.Control):
    """Any number of these come before the `status` of a step, with the tracks that had news in it."""

    name: str
    tracks: list[control.Row]


class Troubles(control.Control):
    """The node's alerts that are in force. It comes with each beacon."""

    name: str
    alerts: list[Alert]


class Start(control.Control):
    """From `launch`: the scenario's time `time` comes when the machine's monotonic clock reads `moment`."""

    time: int
    moment: int
    pace: float


class Sensed(control.Control):
    """From `launch`: the node's own readings, whose delays count from `time`."""

    time: int
    readings: list[Any]


_TOPICS: dict[type, bytes] = {
    Setup: PLAN_TOPIC,
    Status: STATUS_TOPIC,
    Named: STATUS_TOPIC,
    Beacon: BEACON_TOPIC,
    Troubles: TROUBLES_TOPIC,
}


def encode(message: Beacon | Setup | Status | Named | Troubles, run: str, step: int) -> bytes:
    return _TOPICS[type(message)] + control.encode(message, run, step, 0)


def decode(frame: bytes) -> control.Envelope:
    envelope = control.decode(frame[1:])
    if _TOPICS.get(type(envelope.message)) != frame[:1]:
        raise BadMessage("wrong shape")
    return envelope


class Digest(NamedTuple):
    """All that nodes must agree on. Addresses, simulated links and a file's layout are no part of it."""

    topology: str
    scenario: str
    settings: str

    @classmethod
    def of(cls, plan: Plan) -> "Digest":
        topology = plan.topology
        scenario = plan.document()["scenario"]
        nodes = [[name, _without(node, "address")] for name, node in topology.nodes.items()]
        settings = replace(plan.settings, drop=0.0, delay=0.0, jitter=0.0, clock_offset=0.0)
        return cls(
            _hashed([nodes, sorted(topology.arcs())]),
            _hashed(_without(scenario, "steps", "faults") | {"period": plan.scenario.period}),
            _hashed(settings.arguments()),
        )

    @property
    def run(self) -> str:
        return _hashed(self)

    def differences(self, parts: list[str]) -> str:
        """In words, such as "topology and scenario"."""
        names = [name for name, own, theirs in zip(self._fields, self, parts, strict=False) if own != theirs]
        return " and ".join(names) or "configuration"


def _without(table: Any, *keys: str) -> dict[str, Any]:
    return {key: value for key, value in table.items() if key not in keys}


def _hashed(value: object) -> str:
    plain = json.loads(json.dumps(value), parse_int=float)
    return hashlib.sha256(json.dumps(plain, sort_keys=True).encode()).hexdigest()[:RUN_ID_LENGTH]
