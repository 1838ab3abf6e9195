"""What a free-running node says besides its method's messages, and the digest that stands for a run id."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from primex import limits
from primex.alerts import Alert
from primex.bus import control
from primex.bus.data import RUN_ID_LENGTH
from primex.bus.frames import BadMessage, require
from primex.errors import listed
from primex.estimation.stacks import Array
from primex.networks.directory import KEY_BYTES, digest
from primex.plan import Plan

# Subscriptions arrive in byte order, so a beacon shows that those to all other topics are in place.
TERMS_TOPIC = b"o"
PLAN_TOPIC = b"p"
DESCRIPTION_TOPIC = b"q"
"""A sensor's key follows it, so that to subscribe is to ask for that one."""
TROUBLES_TOPIC = b"r"
STATUS_TOPIC = b"s"
BEACON_TOPIC = b"t"


class Beacon(control.Control):
    name: str
    time: int
    parts: list[str]
    """The sender's `Digest`."""


class Mismatch(NamedTuple):
    """Why a node's messages cannot be used."""

    parts: str
    """Such as "scenario and settings"."""
    remedy: str


class Terms(control.Control):
    """It comes before each beacon of a node that publishes portable frames."""

    name: str
    agreed: list[str]
    """A digest of each thing that fusion depends on."""
    origin: list[float]
    """What its densities are measured from."""
    circle: list[float]
    """That of the simulated target."""

    @classmethod
    def of(cls, name: str, plan: Plan) -> "Terms":
        return cls(name, [_hashed(part(plan)) for part in _AGREED.values()], plan.origin.tolist(), [])

    @property
    def run(self) -> str:
        """The run id of the node's portable frames."""
        return _hashed([self.agreed, self.origin])

    def checked_origin(self) -> Array:
        require(len(self.agreed) == len(_AGREED) and all(type(part) is str for part in self.agreed))
        require(all(type(value) is float and abs(value) <= limits.MAGNITUDE for value in self.origin))
        return np.array(self.origin)

    def mismatch(self, other: "Terms") -> Mismatch | None:
        both = zip(_AGREED, self.agreed, other.agreed, strict=True)
        if not (differing := [key for key, own, theirs in both if own != theirs]):
            return None
        parts = dict.fromkeys(part for part, _ in differing)
        return Mismatch(
            " and ".join(parts), f"Give all nodes the same {listed([key for _, key in differing])}."
        )


_AGREED: dict[tuple[str, str], Callable[[Plan], object]] = {
    ("scenario", "dimensions"): lambda plan: plan.scenario.motion.dimensions,
    ("scenario", "motion"): lambda plan: plan.scenario.document()["motion"],
    ("scenario", "period"): lambda plan: plan.scenario.period,
    ("scenario", "origin"): lambda plan: plan.frame.origin,
    ("scenario", "height"): lambda plan: plan.scenario.height or 0.0,
    ("scenario", "targets.associate"): lambda plan: plan.associates,
    ("settings", "--method"): lambda plan: plan.settings.method,
    ("settings", "--window"): lambda plan: plan.settings.window,
    ("settings", "--scope"): lambda plan: plan.settings.scope,
}


class Described(control.Control):
    """The answer to a request for a sensor's description."""

    name: str
    key: int
    description: dict[str, Any]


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


Told = Beacon | Terms | Described | Setup | Status | Named | Troubles
"""What a node publishes besides its tracks' messages."""

_TOPICS: dict[type, bytes] = {
    Terms: TERMS_TOPIC,
    Described: DESCRIPTION_TOPIC,
    Setup: PLAN_TOPIC,
    Status: STATUS_TOPIC,
    Named: STATUS_TOPIC,
    Beacon: BEACON_TOPIC,
    Troubles: TROUBLES_TOPIC,
}


def description_topic(key: int) -> bytes:
    return DESCRIPTION_TOPIC + key.to_bytes(KEY_BYTES, "little")


def encode(message: Told, run: str, step: int) -> bytes:
    topic = description_topic(message.key) if isinstance(message, Described) else _TOPICS[type(message)]
    return topic + control.encode(message, run, step, 0)


def decode(frame: bytes) -> control.Envelope:
    envelope = control.decode(frame[1 + KEY_BYTES * (frame[:1] == DESCRIPTION_TOPIC) :])
    if _TOPICS.get(type(envelope.message)) != frame[:1]:
        raise BadMessage("wrong shape")
    return envelope


class Digest(NamedTuple):
    """What nodes must share to count sensors by their file. Addresses and simulated links may differ."""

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

    def mismatch(self, parts: list[str]) -> Mismatch | None:
        if parts == [*self]:
            return None
        names = [name for name, own, theirs in zip(self._fields, self, parts, strict=False) if own != theirs]
        return Mismatch(" and ".join(names) or "configuration", "Give all nodes the same files and options.")


def _without(table: Any, *keys: str) -> dict[str, Any]:
    return {key: value for key, value in table.items() if key not in keys}


def _hashed(value: object) -> str:
    return digest(value)[:RUN_ID_LENGTH]
