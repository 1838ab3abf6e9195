"""Steps: what the sensors read at one time, from a recording, a live feed or a simulated target."""

from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Iterator, Mapping
from typing import NamedTuple

from primex.estimation.metrics import TrueState
from primex.estimation.reading import LONE, SensorReadings


class Step(NamedTuple):
    time: int
    """In nanoseconds."""
    readings: SensorReadings
    truths: Mapping[str, TrueState] | None = None
    """The targets that are there, by label, if that is known."""
    targets: tuple[str, ...] = (LONE,)
    """The labels that have a row. Where no reading names a target, the lone one has every step."""

    @property
    def is_named(self) -> bool:
        return LONE not in self.targets

    @property
    def truth(self) -> TrueState | None:
        """That of the lone target."""
        return self.truths.get(LONE) if self.truths else None


class Input:
    """What a run's summary says of its readings, wherever they came from."""

    def __init__(self) -> None:
        self.ignored: Counter[str] = Counter()
        """Unused rows, by cause: missing, impossible, unplaced, duplicate, held, late, far and so on."""
        self.partial = 0
        """Readings that were used with some of their values missing."""

    @property
    def named(self) -> bool:
        """Whether the readings name their targets. Live input shows that only with its first row."""
        return False


class Feed(Input, ABC):
    """A source of steps. A live one yields None while it waits."""

    @abstractmethod
    def __iter__(self) -> Iterator[Step | None]: ...
