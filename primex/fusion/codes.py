"""Information codes: which priors and measurements a density contains, one bit each.

A code is a Python int used as a packed bit vector. Its lowest bits are the priors, and a codebook says
where the bit of each sensor and step is.
"""

from collections.abc import Iterator, Sequence
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from primex import limits
from primex.estimation.stacks import Array


class Codebook:
    """The layout of a run's codes: this step's sensors, then the previous step's, to the window's edge."""

    def __init__(self, priors: Sequence[float], sensors: Sequence[float], window: int) -> None:
        """`priors` and `sensors` hold each one's reliability. A window of 0 keeps every bit."""
        self.priors = len(priors)
        self.sensors = len(sensors)
        self.window = window
        self.prior_mask = (1 << self.priors) - 1
        self.of_priors = np.array(priors)
        self.of_sensors = np.array(sensors)
        self.usual_reliability = float(self.of_sensors.mean()) if sensors else 1.0
        self._window_mask = (1 << window * self.sensors) - 1 if window else -1
        self._weights: dict[float, Array] = {}

    def bit(self, sensor: int, age: int = 0) -> int:
        """Where the measurement is that this sensor took `age` steps ago."""
        return self.priors + age * self.sensors + sensor

    def source(self, bit: int) -> tuple[int, int]:
        """The (age, sensor) of a measurement's bit."""
        return divmod(bit - self.priors, self.sensors)

    def length(self, step: int) -> int:
        """How many bits a code has at this step."""
        return self.bit(0, min(step + 1, self.window) if self.window else step + 1)

    def fits(self, code: int, step: int) -> bool:
        """Whether a node could hold this code at this step."""
        return not code >> self.length(step)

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

    def fresh(self, code: int) -> int:
        """Its bits of this step."""
        return code & ((1 << self.sensors) - 1) << self.priors

    def fresh_code(self, sensors: NDArray[Any]) -> int:
        """The bits of this step's readings, for the sensors whose entry is not 0."""
        return (
            int.from_bytes(np.packbits(sensors.astype(bool), bitorder="little").tobytes(), "little")
            << self.priors
        )

    def by_sensor(self, code: int) -> dict[int, int]:
        """For each sensor in a code, the ages of its readings as a bit mask."""
        ages: dict[int, int] = {}
        for age, sensor in map(self.source, bits(code & ~self.prior_mask)):
            ages[sensor] = ages.get(sensor, 0) | 1 << age
        return ages

    def code_of(self, sensor: int, ages: int) -> int:
        """The inverse of `by_sensor`, for one sensor."""
        return sum(1 << self.bit(sensor, age) for age in bits(ages))

    def reliability(self, code: int) -> float:
        """The sum of the reliabilities of the code's bits."""
        if not code:
            return 0.0
        priors, sensors = self.counts(code)
        return float(self.of_priors.dot(priors) + self.of_sensors.dot(sensors))

    def weights(self, part: float) -> Array:
        """About 1 for each sensor. This part of it goes by reliability, and the rest is even."""
        if part not in self._weights:
            self._weights[part] = 1 - part + part * self.of_sensors / self.usual_reliability
        return self._weights[part]

    def counts(self, code: int) -> tuple[NDArray[np.uint8], NDArray[np.uint64]]:
        """How many of the code's bits are each prior's, and each sensor's."""
        rows = max(1, -(-(code.bit_length() - self.priors) // (self.sensors or 1)))
        flags = _flags(code, self.bit(0, rows))
        return flags[: self.priors], flags[self.priors :].reshape(rows, self.sensors).sum(axis=0)


class OpenCodebook(Codebook):
    """A layout that can take more sensors: each has a window of bits in a row, this step's first."""

    def __init__(self, priors: int, sensors: int, window: int) -> None:
        """It has no reliabilities, which a frame does not need."""
        self.priors = priors
        self.sensors = sensors
        self.window = window
        self.prior_mask = (1 << priors) - 1

    @classmethod
    def like(cls, whole: Codebook) -> "OpenCodebook":
        """With no sensor yet. `add` gives it each one's reliability."""
        book = cls(whole.priors, 0, whole.window)
        book.of_priors = whole.of_priors
        book.of_sensors = np.empty(0)
        book.usual_reliability = whole.usual_reliability
        book._weights = {}
        return book

    def add(self, reliability: float) -> None:
        self.sensors += 1
        self.of_sensors = np.append(self.of_sensors, reliability)
        self._weights.clear()

    def bit(self, sensor: int, age: int = 0) -> int:
        return self.priors + sensor * self.window + age

    def source(self, bit: int) -> tuple[int, int]:
        sensor, age = divmod(bit - self.priors, self.window)
        return age, sensor

    def length(self, step: int) -> int:
        return self.bit(self.sensors)

    def fits(self, code: int, step: int) -> bool:
        return not code >> self.priors & ~self._youngest(step + 1)

    def advanced(self, code: int, steps: int, to_step: int) -> int:
        priors = code & self.prior_mask if to_step < self.window else 0
        if steps >= self.window:
            return priors
        return (code >> self.priors & self._youngest(self.window - steps)) << steps + self.priors | priors

    def fresh(self, code: int) -> int:
        return code & self._youngest(1) << self.priors

    def fresh_code(self, sensors: NDArray[Any]) -> int:
        return sum([1 << sensor * self.window for sensor in sensors.nonzero()[0].tolist()]) << self.priors

    def by_sensor(self, code: int) -> dict[int, int]:
        ages = {}
        window = self.window
        code >>= self.priors
        while code:
            sensor = (code.bit_length() - 1) // window
            own = ages[sensor] = code >> sensor * window
            code ^= own << sensor * window
        return ages

    def code_of(self, sensor: int, ages: int) -> int:
        return ages << self.priors + sensor * self.window

    def counts(self, code: int) -> tuple[NDArray[np.uint8], NDArray[np.uint64]]:
        flags = _flags(code, self.length(0))
        return flags[: self.priors], flags[self.priors :].reshape(self.sensors, self.window).sum(axis=1)

    def _youngest(self, steps: int) -> int:
        """Every sensor's bits of so many steps, counted from the first sensor's."""
        return _repeated(min(steps, self.window), self.window, self.sensors)


@lru_cache(maxsize=1024)
def _repeated(ones: int, width: int, times: int) -> int:
    return ((1 << ones) - 1) * (((1 << width * times) - 1) // ((1 << width) - 1))


def _flags(code: int, length: int) -> NDArray[np.uint8]:
    packed = np.frombuffer(code.to_bytes(code.bit_length() // 8 + 1, "little"), np.uint8)
    return np.unpackbits(packed, count=length, bitorder="little")


def bits(code: int) -> Iterator[int]:
    """The positions of the set bits, lowest first."""
    while code:
        lowest = code & -code
        yield lowest.bit_length() - 1
        code ^= lowest
