"""A likelihood's form on the wire. Most of its entries and shares are often 0, and those are left out."""

from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from primex.bus.densities import FLOAT, LARGEST
from primex.bus.frames import BadMessage
from primex.estimation.gaussian import Gaussian
from primex.estimation.stacks import Array
from primex.fusion.shares import LEAST, UNITS

_ZERO = round(-LEAST * UNITS)
_ROUNDING = 1e-12


def pack_shares(shares: Array) -> bytes:
    """A byte for each sensor; or, where that is shorter, a mask of the sensors and their bytes alone."""
    levels = (np.rint(shares * UNITS) + _ZERO).astype(np.uint8)
    dense = levels.tobytes()
    held = dense.replace(bytes([_ZERO]), b"")
    if -(-len(dense) // 8) + len(held) >= len(dense):
        return dense
    return np.packbits(levels != _ZERO, bitorder="little").tobytes() + held


def unpack_shares(packed: object, sensors: int) -> Array:
    if type(packed) is not bytes or len(packed) > sensors:
        raise BadMessage("wrong shape")
    if len(packed) == sensors:
        return (np.frombuffer(packed, np.uint8) - float(_ZERO)) / UNITS
    held, rest = _masked(packed, sensors)
    if len(held) != len(rest):
        raise BadMessage("wrong shape")
    shares = np.zeros(sensors)
    shares[held] = (np.frombuffer(rest, np.uint8) - float(_ZERO)) / UNITS
    return shares


def pack_likelihood(block: Array) -> bytes:
    """A mask of the components that it says anything about, and a density's form on those alone."""
    n = len(block)
    used = sum([1 << k for k, row in enumerate(block[:, :n].tolist()) if any(row)])
    mask = used.to_bytes(-(-n // 8), "little")
    return mask + block[_entries(mask, n)].astype(FLOAT, copy=False).tobytes()


def unpack_likelihood(packed: object, n: int) -> Array:
    if type(packed) is not bytes:
        raise BadMessage("wrong shape")
    size = -(-n // 8)
    rows, columns = _entries(packed[:size], n)
    block = np.zeros((n + 1, n + 1))
    block[rows, columns] = block[columns, rows] = unpack_numbers(packed[size:], len(rows))
    return block[:n]


def unpack_semidefinite(packed: object, origin: Array) -> Gaussian:
    """A likelihood that takes no information away, beyond rounding, and so can be added unchecked."""
    likelihood = Gaussian(unpack_likelihood(packed, len(origin)), origin)
    U = likelihood.information
    try:
        np.linalg.cholesky(U + np.diag(_ROUNDING * U.diagonal() + 1 / LARGEST))
    except np.linalg.LinAlgError:
        raise BadMessage("not positive definite") from None
    return likelihood


def unpack_numbers(packed: object, count: int) -> Array:
    if type(packed) is not bytes or len(packed) != FLOAT.itemsize * count:
        raise BadMessage("wrong shape")
    values = np.frombuffer(packed, FLOAT)
    if not (np.abs(values) < LARGEST).all():
        raise BadMessage("non-finite")
    return values


def described(block: Array) -> dict[str, Any]:
    """As a tap shows it."""
    return {"matrix": block[:, : len(block)].tolist(), "vector": block[:, len(block)].tolist()}


@lru_cache(maxsize=256)
def _entries(mask: bytes, n: int) -> tuple[NDArray[np.intp], NDArray[np.intp]]:
    used = _masked(mask, n)[0]
    places = [*((i, j) for i in used for j in used if j >= i), *((i, n) for i in used)]
    return np.array([i for i, _ in places], np.intp), np.array([j for _, j in places], np.intp)


def _masked(packed: bytes, bits: int) -> tuple[list[int], bytes]:
    """The set bits of a leading mask, and what follows it."""
    size = -(-bits // 8)
    found = np.flatnonzero(np.unpackbits(np.frombuffer(packed[:size], np.uint8), bitorder="little")).tolist()
    if len(packed) < size or (found and found[-1] >= bits):
        raise BadMessage("wrong shape")
    return found, packed[size:]
