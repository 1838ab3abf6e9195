"""Fields that the messages about unnamed targets share. Each reader raises BadMessage."""

from typing import Any

import numpy as np

from primex import limits
from primex.bus.data import Codec
from primex.bus.densities import FLOAT
from primex.bus.frames import BadMessage
from primex.estimation.gaussian import Gaussian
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


def pack_density(density: Gaussian, codec: Codec) -> bytes:
    """A mask of the numbers of its usual form that are not 0, and those. A young track has few."""
    numbers = np.frombuffer(codec.densities.pack(density), FLOAT)
    return b"".join([np.packbits(numbers != 0, bitorder="little").tobytes(), numbers[numbers != 0].tobytes()])


def read_density(packed: bytes, codec: Codec) -> Gaussian:
    numbers = np.zeros(codec.densities.size // FLOAT.itemsize, FLOAT)
    size = -(-len(numbers) // 8)
    places = np.flatnonzero(np.unpackbits(np.frombuffer(packed[:size], np.uint8), bitorder="little"))
    require(len(packed) == size + FLOAT.itemsize * len(places) and bool((places < len(numbers)).all()))
    numbers[places] = np.frombuffer(packed[size:], FLOAT)
    return codec.gaussian(codec.densities.check(numbers.tobytes()))
