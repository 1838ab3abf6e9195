"""A density's form on the wire: Y's upper triangle by rows, then y, as little-endian doubles."""

import itertools
import math
import struct
from functools import lru_cache

import numpy as np

from primex.bus.frames import BadMessage
from primex.estimation.gaussian import Gaussian
from primex.estimation.stacks import Array

FLOAT = np.dtype("<f8")

# Within these bounds a density can be inverted, and sums and products of its numbers stay finite.
LARGEST = 1e60
_SMALLEST_PIVOT = 1e-60
_ROUNDING = 1e-15
_KEPT_MATRICES = 256


class DensityFormat:
    def __init__(self, n: int) -> None:
        place = {pair: k for k, pair in enumerate(itertools.combinations_with_replacement(range(n), 2))}
        self._gather = np.array([i * (n + 1) + j for i, j in place] + [i * (n + 1) + n for i in range(n)])
        self._scatter = np.array(
            [[place[min(i, j), max(i, j)] for j in range(n)] + [len(place) + i] for i in range(n)]
        )
        self._numbers = struct.Struct(f"<{len(self._gather)}d")
        self.size = self._numbers.size
        # For each pivot k, the steps Y[i, j] -= Y[k, i] Y[k, j] / Y[k, k] of Gaussian elimination.
        self._elimination = [
            (place[k, k], [(place[i, j], place[k, i], place[k, j]) for i, j in place if i > k])
            for k in range(n)
        ]
        self._matrix = struct.Struct(f"<{len(place)}d")
        self._matrix_size = self._matrix.size
        # Neighbours pass on the same few matrices, and with linear sensors those come again in every step.
        self._check_matrix = lru_cache(_KEPT_MATRICES)(self._check_pivots)
        self._last: tuple[Gaussian | None, bytes] = None, b""

    def pack(self, density: Gaussian) -> bytes:
        """Where means carry many runs, this is the first."""
        if density is not self._last[0]:
            block = density.block if density.block.ndim == 2 else density.block[0]
            single = block[:, : len(block) + 1]
            self._last = density, single.take(self._gather).astype(FLOAT, copy=False).tobytes()
        return self._last[1]

    def check(self, packed: object) -> bytes:
        """Pass only a finite density whose matrix is positive definite."""
        if type(packed) is not bytes or len(packed) != self.size:
            raise BadMessage("wrong shape")
        if not math.hypot(*self._numbers.unpack(packed)) < LARGEST:
            raise BadMessage("non-finite")
        self._check_matrix(packed[: self._matrix_size])
        return packed

    def block(self, checked: bytes) -> Array:
        block: Array = np.frombuffer(checked, FLOAT)[self._scatter]
        return block

    def _check_pivots(self, matrix: bytes) -> None:
        """All must be positive. At this size, plain Python is several times quicker than NumPy."""
        sent = self._matrix.unpack(matrix)
        Y = [*sent]
        for place, steps in self._elimination:
            pivot = Y[place]
            if not pivot > _SMALLEST_PIVOT + _ROUNDING * sent[place]:
                raise BadMessage("not positive definite")
            for target, a, b in steps:
                Y[target] -= Y[a] * Y[b] / pivot
