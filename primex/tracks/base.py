"""What every table of tracks offers its driver, and what it is made with."""

from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Sequence, Set
from typing import NamedTuple

from primex.bus.data import Publication
from primex.estimation.gaussian import Gaussian
from primex.estimation.reading import Readings, SensorReadings
from primex.fusion.tick import Tick
from primex.tracks.estimators import Estimators
from primex.tracks.track import Track, TrackObserver


class TrackEstimate(NamedTuple):
    """What a track gives out after a step."""

    label: str
    density: Gaussian
    code: int


class Tracks(ABC):
    """The tracks of one node, or of the centre, by their label.

    A driver calls `begin_step`, then `offer` and `receive` any number of times, then `end_step`.
    """

    lone: Track | None = None
    """The track of the target without a name, if it takes this step. Released frames tell it apart."""

    def __init__(self, name: str, estimators: Estimators, observer: TrackObserver | None) -> None:
        self.name = name
        self.round = 0
        """The chances to speak that it has had in this step."""
        self.ignored: Counter[str] = Counter()
        """The readings that it was given and no track could use, by cause."""
        self.plan = estimators.plan
        self._estimators = estimators
        self._observer = observer
        self._tick = Tick(-1, 0, 0)

    @abstractmethod
    def begin_step(self, tick: Tick, readings: SensorReadings) -> None:
        """A node is given its own sensor's readings, and the centre those of all."""

    @abstractmethod
    def measure(self, readings: Readings) -> None:
        """Take the node's own readings, which came after a step began without any."""

    @abstractmethod
    def offer(self) -> Publication | None:
        """Take the next chance to speak: the message to publish, or None to stay silent."""

    @abstractmethod
    def receive(self, messages: Sequence[Publication], age: int = 0) -> None:
        """`age` is how many steps ago they were sent."""

    @abstractmethod
    def end_step(self) -> None: ...

    @abstractmethod
    def estimates(self) -> list[TrackEstimate]:
        """Those of the tracks that took this step. There may be none."""

    def count(self) -> int:
        """The tracks that it holds, with those that sleep."""
        return len(self.estimates())

    def is_fix(self, label: str) -> bool:
        """Of one of the `estimates`. An unnamed track is given out only while it is."""
        return True

    def leads(self, label: str) -> bool:
        """Of one of the `estimates`, under a scope: whether this is the one node that reports it."""
        return False

    def forget(self) -> None:  # noqa: B027  (tracks that begin on readings have no prior)
        """Before the first step: start with no prior."""

    def note_speakers(self, labels: Set[str]) -> None:  # noqa: B027  (only names have rounds of their own)
        """In the whole network, only these named tracks have spoken in the round that comes next."""

    def may_speak_unprompted(self) -> bool:
        """After a silence: whether the next chance may bring a message, even if nothing arrives."""
        return self.round == 1

    def is_acquiring(self) -> bool:
        """Whether `end_step` may take much longer than a round."""
        return False


class CentralTracks(Tracks):
    """Tracks that can be given the readings of all sensors, and then need no messages."""

    def step(self, tick: Tick, readings: SensorReadings) -> None:
        self.begin_step(tick, readings)
        self.end_step()

    @abstractmethod
    def predicted(self, time: int) -> list[TrackEstimate]:
        """Every track that lasts until this time, predicted to it. Nothing changes."""
