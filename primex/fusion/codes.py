"""Information codes: which priors and measurements a density contains, one bit each.

A code is a Python int used as a packed bit vector. From the lowest bit up come the priors, then
this step's sensors, then the previous step's, and so on to the edge of the window.
"""

from collections.abc import Iterator, Sequence

import numpy as np
from numpy.typing import NDArray

from primex import limits


class Codebook:
    """The layout that all codes of a run share."""

    def __init__(self, priors: Sequence[float], sensors: Sequence[float], window: int) -> None:
        """`priors` and `sensors` hold each one's reliability. A window of 0 keeps every bit."""
        self.priors = len(priors)
        self.sensors = len(sensors)
        self.window = window
        self.prior_mask = (1 << self.priors) - 1
        self._window_mask = (1 << window * self.sensors) - 1 if window else -1
        self._reliabilities = np.array(priors), np.array(sensors)

    def bit(self, sensor: int, age: int = 0) -> int:
        """Where the measurement is that this sensor took `age` steps ago."""
        return self.priors + age * self.sensors + sensor

    def source(self, bit: int) -> tuple[int, int]:
        """The (age, sensor) of a measurement's bit."""
        return divmod(bit - self.priors, self.sensors)

    def length(self, step: int) -> int:
        """How many bits a code has at this step."""
        return self.bit(0, min(step + 1, self.window) if self.window else step + 1)

    def is_too_long(self, step: int) -> bool:
        """Without a window, codes grow at every step."""
        return self.length(step) - self.priors > limits.CODE_BITS

    def holds_first_step(self, step: int) -> bool:
        return not self.window or step < self.window

    def advanced(self, code: int, steps: int, to_step: int) -> int:
        """The code `steps` steps later. Priors belong to the first step, and leave the window with it."""
        shift = self.sensors * (min(steps, self.window) if self.window else steps)
        priors = code & self.prior_mask if self.holds_first_step(to_step) else 0
        return (code >> self.priors << shift & self._window_mask) << self.priors | priors

    def reliability(self, code: int) -> float:
        """The sum of the reliabilities of the code's bits."""
        if not code:
            return 0.0
        of_priors, of_sensors = self._reliabilities
        priors, sensors = self.counts(code)
        return float(of_priors.dot(priors) + of_sensors.dot(sensors))

    def counts(self, code: int) -> tuple[NDArray[np.uint8], NDArray[np.uint64]]:
        """How many of the code's bits are each prior's, and each sensor's."""
        rows = max(1, -(-(code.bit_length() - self.priors) // (self.sensors or 1)))
        packed = np.frombuffer(code.to_bytes(code.bit_length() // 8 + 1, "little"), np.uint8)
        flags = np.unpackbits(packed, count=self.bit(0, rows), bitorder="little")
        return flags[: self.priors], flags[self.priors :].reshape(rows, self.sensors).sum(axis=0)


def bits(code: int) -> Iterator[int]:
    """The positions of the set bits, lowest first."""
    while code:
        lowest = code & -code
        yield lowest.bit_length() - 1
        code ^= lowest
