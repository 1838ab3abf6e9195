"""What the two kinds of node that track unnamed targets have in common."""

from collections.abc import Set

from primex.estimation.reading import Readings
from primex.fusion.plan import Plan
from primex.health.report import Report, Searches
from primex.health.statistics import SensorHealth
from primex.tracks.unnamed.tracker import tracker_of


class UnnamedTracks:
    def __init__(self, name: str, plan: Plan, health: SensorHealth | None) -> None:
        self.name = name
        self._plan = plan
        self._health = health
        self._tracker = tracker_of(plan)
        self.round = 0

    def forget(self) -> None:
        pass

    def may_speak_unprompted(self) -> bool:
        return self.round == 1

    def note_speakers(self, labels: Set[str]) -> None:
        pass

    def is_searching(self) -> bool:
        return False

    def report(self) -> Report:
        return Report(Searches(), self._health)

    def _count(self, readings: Readings) -> None:
        """Their fit is not judged, since a track takes only the readings that fit it."""
        if self._health:
            self._health.totals.readings += len(readings)
