"""The frames between the coordinator and its agents and monitors."""

from typing import Any, NamedTuple

from primex.bus.frames import VERSION, BadMessage, pack, unpack

LIMIT = 64 * 2**20
"""The largest control frame. A plan or a monitor's snapshot grows with the network."""
HEARTBEAT_SECONDS = 1.0
TIMEOUT_SECONDS = 10
"""How long an agent or a monitor goes on after the coordinator's last word."""

# The exact type of each field that follows the kind. docs/protocol.md says what they mean.
_BODIES: dict[str, tuple[type, ...]] = {
    # agent to coordinator
    "hello": (str, str, int),
    "linked": (list,),
    "report": (int,),
    "state": (int, bytes, bytes, dict),
    "pong": (),
    "failed": (str,),
    # coordinator to agent
    "welcome": (dict,),
    "links": (bytes, list, list, float, float),
    "step": (int, int, list, bytes, bool, bool),
    "round": (bytes, bool),
    "ping": (),
    "stop": (),
    "refused": (str,),
    # monitor to coordinator, and back
    "watch": (bool,),
    "event": (dict,),
}


class Control(NamedTuple):
    kind: str
    run: str
    step: int
    round: int
    body: list[Any]


def encode(kind: str, run: str, step: int, round: int, *body: object) -> bytes:
    return pack((VERSION, run, step, round, kind, *body))


def decode(frame: bytes) -> Control:
    _, run, step, round, kind, *body = unpack(frame, LIMIT)
    if _BODIES.get(kind) != tuple(map(type, body)):
        raise BadMessage("wrong shape")
    return Control(kind, run, step, round, body)


def are_rows(rows: list[Any], *types: type) -> bool:
    """Whether each item is a list with exactly these types."""
    return all(type(row) is list and tuple(map(type, row)) == types for row in rows)
