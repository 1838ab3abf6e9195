"""All that a node tracks, as a schedule drives it: one target, named ones, or unnamed ones."""

from collections.abc import Sequence, Set
from typing import NamedTuple, Protocol

from primex.bus.data import Publication
from primex.estimation.gaussian import Gaussian
from primex.estimation.reading import Readings
from primex.fusion.tick import Tick
from primex.health.report import Report


class Held(NamedTuple):
    """A track's estimate. The track of a one-target run has an empty label."""

    label: str
    density: Gaussian
    code: int


class Tracks(Protocol):
    """Call `begin_step`, then `offer` and `receive` any number of times, then `end_step`."""

    name: str

    def begin_step(self, tick: Tick, readings: Readings = ()) -> None: ...

    def measure(self, readings: Readings) -> None:
        """Take readings that came after a step began without any."""

    def offer(self) -> Publication | None:
        """Take the next chance to speak: the message to publish, or None to stay silent."""

    def note_speakers(self, labels: Set[str]) -> None:
        """In the whole network, only these named tracks have spoken in the round that comes next."""

    def receive(self, messages: Sequence[Publication], age: int = 0) -> None:
        """`age` is how many steps ago they were sent."""

    def is_searching(self) -> bool:
        """Whether `end_step` may take much longer than a round."""

    def end_step(self) -> None: ...

    def held(self) -> list[Held]:
        """The estimates that this step gives out. There may be none."""

    def report(self) -> Report: ...


class FreeTracks(Tracks, Protocol):
    """What a free-running node needs besides."""

    @property
    def round(self) -> int:
        """The chances to speak that it has had in this step."""

    def forget(self) -> None:
        """Before the first step: start with no prior."""

    def may_speak_unprompted(self) -> bool:
        """After a silence: whether the next chance may bring a message, even if nothing arrives."""
