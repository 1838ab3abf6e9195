"""The messages between the coordinator and its agents and monitors. See docs/reference/protocol.md."""

from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple, dataclass_transform, get_args, get_origin

from primex.bus.frames import VERSION, BadMessage, pack, shaped, unpack

LIMIT = 64 * 2**20
"""The largest control frame. A plan or a monitor's snapshot grows with the network."""
HEARTBEAT_SECONDS = 1.0
TIMEOUT_SECONDS = 10
"""How long an agent or a monitor goes on after the coordinator's last word."""

_KINDS: dict[str, type["Control"]] = {}


@dataclass_transform()
class Control:
    """Each subclass is a kind of message. On the wire it is its name in lower case, then its fields in order.

    A field must arrive with exactly its annotated type, and so must those of the rows in a list.
    """

    kind: ClassVar[str]
    types: ClassVar[list[Any]]
    rows: ClassVar[list[tuple[int, Any]]]
    """The place of each field that is a list of named tuples, and their class."""

    def __init_subclass__(cls) -> None:
        hints = dataclass(cls).__annotations__.values()
        cls.kind = cls.__name__.lower()
        cls.types = [get_origin(hint) or hint for hint in hints]
        cls.rows = [
            (k, row) for k, hint in enumerate(hints) for row in get_args(hint) if hasattr(row, "_fields")
        ]
        _KINDS[cls.kind] = cls


# From an agent.


class Hello(Control):
    name: str
    address: str
    pid: int


class Linked(Control):
    missing: list[str]
    """The listeners whose subscriptions did not come."""


class Report(Control):
    size: int
    """The bytes published for the coming round, or 0."""


class State(Control):
    size: int
    code: bytes
    density: bytes
    rejected: dict[str, int]


class Health(Control):
    """Comes before a step's last `state`. `primex/calibration/health/report.py` packs it."""

    searches: list[int]
    """The acquisition counts, under their released name."""
    sums: bytes


class Shares(Control):
    """Comes before each `state` of a traced step, under a method that keeps shares."""

    packed: bytes


class Row(NamedTuple):
    label: str
    code: bytes
    density: bytes


class Rows(Control):
    """With several targets, any number of these come before each `state`, which then holds no estimate."""

    tracks: list[Row]


class Spoke(Control):
    """The named tracks in a round's messages: an agent's own before its answer, and all before `round`."""

    labels: list[str]


class Busy(Control):
    """The coming `state` needs an acquisition to be solved, which takes longer than a round."""


class Pong(Control):
    pass


class Failed(Control):
    reason: str


# From the coordinator.


class Welcome(Control):
    plan: dict[str, Any]


class Source(NamedTuple):
    name: str
    place: int
    address: str
    token: bytes
    """New each time that node is admitted."""


class Listener(NamedTuple):
    name: str
    token: bytes


class Links(Control):
    token: bytes
    sources: list[Source]
    listeners: list[Listener]
    timeout: float
    """How long to wait for a source's message in a round."""
    wait: float
    """How long to wait for the listeners' subscriptions."""


class Details(Control):
    """Readings that are more than bare values. The step that follows then carries none."""

    readings: list[Any]


class Target(NamedTuple):
    label: str
    step: int
    start: int
    earlier: list  # type: ignore[type-arg]  # Its type is compared with that of the value.


class Targets(Control):
    """The names that have a row in the step that follows, each with its own count of steps."""

    targets: list[Target]


class Step(Control):
    time: int
    start: int
    earlier: list[int]
    readings: bytes
    last: bool
    traced: bool


class Round(Control):
    senders: bytes
    """A bit for each place in the topology."""
    last: bool


class Ping(Control):
    pass


class Stop(Control):
    pass


class Refused(Control):
    reason: str


# From a monitor, and to it.


class Watch(Control):
    wants_rounds: bool


class Event(Control):
    content: dict[str, Any]


@dataclass(slots=True)
class Envelope:
    run: str
    step: int
    round: int
    message: Control


def encode(message: Control, run: str, step: int, round: int) -> bytes:
    return pack((VERSION, run, step, round, message.kind, *message.__dict__.values()))


def decode(frame: bytes) -> Envelope:
    fields = unpack(frame, LIMIT)
    kind = _KINDS.get(fields[4])
    body = fields[5:]
    if kind is None or kind.types != [*map(type, body)]:
        raise BadMessage("wrong shape")
    for place, row in kind.rows:
        body[place] = [row(*shaped(values, *row.__annotations__.values())) for values in body[place]]
    return Envelope(fields[1], fields[2], fields[3], kind(*body))
