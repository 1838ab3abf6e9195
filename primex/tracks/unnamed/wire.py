"""Fields that the messages about unnamed targets share. Each reader raises BadMessage."""

from typing import Any

from primex import limits
from primex.bus.data import Codec
from primex.bus.frames import BadMessage
from primex.tracks.unnamed.track_set import Label


def shaped(fields: object, *types: type) -> list[Any]:
    if type(fields) is not list or [*map(type, fields)] != [*types]:
        raise BadMessage("wrong shape")
    return fields


def require(condition: bool) -> None:
    if not condition:
        raise BadMessage("wrong shape")


def read_label(fields: object, codec: Codec, now: int) -> Label:
    step, sensor, reading = label = Label(*shaped(fields, int, int, int))
    require(0 <= step <= now < 2**63 and 0 <= sensor < len(codec.plan.sensors))
    require(0 <= reading < limits.READINGS_PER_SENSOR_AND_STEP)
    return label
