"""What every frame shares: a version, a size limit, and the ways in which it can be bad."""

from collections.abc import Callable, Iterable
from operator import itemgetter
from typing import Any, TypeVar

import msgpack

from primex import limits

VERSION = 1
_HEADER_BYTES = 512
"""More than the start of a frame takes, with the longest name."""

T = TypeVar("T")


class BadMessage(Exception):
    """A frame that must be dropped. Its one argument is the reason under which it is counted."""

    @property
    def reason(self) -> str:
        return str(self.args[0])


# One packer for the process: making one costs more than packing a frame.
pack: Callable[[object], bytes] = msgpack.Packer().pack

step_round_sender: Callable[[list[Any]], tuple[int, int, str]] = itemgetter(2, 3, 4)
"""From the fields of a frame that a node published."""


def unpack(frame: bytes, limit: int = limits.MESSAGE_BYTES) -> list[Any]:
    """The fields of a frame, which begin with version, run id, step, round and a name."""
    if len(frame) > limit:
        raise BadMessage("oversized")
    try:
        fields = msgpack.unpackb(frame)
    except (ValueError, TypeError, msgpack.UnpackException):
        raise BadMessage("malformed") from None
    if type(fields) is not list or not fields or type(fields[0]) is not int:
        raise BadMessage("malformed")
    if fields[0] != VERSION:
        raise BadMessage("other version")
    if not (
        len(fields) > 4
        and type(fields[1]) is type(fields[4]) is str
        and type(fields[2]) is type(fields[3]) is int
    ):
        raise BadMessage("malformed")
    return fields


def in_frames(items: Iterable[T], size_of: Callable[[T], int]) -> list[list[T]]:
    """The items in their order, in as few groups as fit a frame each."""
    groups: list[list[T]] = []
    room = 0
    for item in items:
        if (size := size_of(item)) > room:
            groups.append([])
            room = limits.MESSAGE_BYTES - _HEADER_BYTES
        groups[-1].append(item)
        room -= size
    return groups


def shaped(fields: object, *types: type) -> list[Any]:
    """The fields, which must be a list of exactly these types."""
    if type(fields) is not list or [*map(type, fields)] != [*types]:
        raise BadMessage("wrong shape")
    return fields


def require(condition: bool) -> None:
    if not condition:
        raise BadMessage("wrong shape")
