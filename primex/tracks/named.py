"""A node's tracks of named targets, in rounds. Each is the track of a run on that target's rows alone."""

from collections.abc import Sequence, Set

from primex.bus.data import Publication
from primex.estimation.reading import Readings, by_target
from primex.fusion.plan import Plan
from primex.fusion.tick import Tick
from primex.health.report import Report
from primex.health.statistics import SensorHealth
from primex.tracks.bundle import Bundle, Part, by_label
from primex.tracks.roster import Roster
from primex.tracks.search import SearchTotals
from primex.tracks.track import Track
from primex.tracks.tracks import Held


class NamedTracks:
    def __init__(self, name: str, plan: Plan, health: SensorHealth | None = None) -> None:
        self.name = name
        self._health = health
        self._roster = Roster(plan, lambda: Track(name, plan, health))
        self._totals = SearchTotals()
        self._step = -1
        self._stepping: dict[str, Track] = {}
        """The tracks that have a row in this step, at any node."""
        self._speaking: dict[str, Track] = {}
        """Those of them whose rounds go on."""
        self._spoken: Set[str] | None = None

    def begin_step(self, tick: Tick, readings: Readings = ()) -> None:
        self._roster.drop_silent(tick.time)
        own = by_target(readings)
        self._step = tick.step
        self._spoken = None
        self._stepping = self._speaking = {
            label: self._roster.heard_of(label, tick.time, its.start) for label, its in tick.targets.items()
        }
        for label, track in self._stepping.items():
            track.begin_step(tick.targets[label], own.get(label, ()))

    def measure(self, readings: Readings) -> None:
        for label, own in by_target(readings).items():
            self._stepping[label].measure(own)

    def offer(self) -> Bundle | None:
        parts = [
            Part(label, track.method.step, message)
            for label, track in self._speaking.items()
            if (message := track.offer())
        ]
        return Bundle(self.name, parts) if parts else None

    def note_speakers(self, labels: Set[str]) -> None:
        self._spoken = labels

    def receive(self, messages: Sequence[Publication], age: int = 0) -> None:
        heard = by_label(messages)
        for label, track in self._speaking.items():
            track.receive(heard[label, track.method.step])
        # A target's step ends at its own first silent round, whatever the others still have to say.
        if (spoken := self._spoken) is not None:
            self._speaking = {label: track for label, track in self._speaking.items() if label in spoken}

    def is_searching(self) -> bool:
        return any(track.is_searching() for track in self._stepping.values())

    def end_step(self) -> None:
        for track in self._stepping.values():
            track.end_step()
        self._totals.add(self._step, (track.search for track in self._stepping.values()))

    def held(self) -> list[Held]:
        return [Held(label, track.density, track.method.code) for label, track in self._stepping.items()]

    def report(self) -> Report:
        return Report(self._totals.searches, self._health)
