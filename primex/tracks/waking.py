"""A free-running node's tracks of named targets. Each sleeps until a reading or a message names it."""

import logging
from collections.abc import Sequence, Set

from primex import limits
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

log = logging.getLogger(__name__)

_NARROWER = 0.99


class WakingTracks:
    """No node knows of all rows, so tracks count the clock's steps and not their own."""

    def __init__(self, name: str, plan: Plan, health: SensorHealth | None = None) -> None:
        self.name = name
        self._plan = plan
        self._health = health
        self._roster = Roster(plan, lambda: Track(name, plan, health))
        self._totals = SearchTotals()
        self._tick = Tick(-1, 0, 0)
        self._awake: dict[str, Track] = {}
        self._busy: dict[str, Track] = {}
        """Those that may have something to say."""
        self._has_overflowed = False
        self.round = 0

    def begin_step(self, tick: Tick, readings: Readings = ()) -> None:
        self._roster.drop_silent(tick.time)
        self._tick = tick
        self._awake = {}
        self._busy = {}
        self.round = 0
        self.measure(readings)

    def measure(self, readings: Readings) -> None:
        for label, own in by_target(readings).items():
            track = self._busy[label] = self._wake(label, 0)
            track.measure(own)

    def forget(self) -> None:
        """Each track starts with no prior anyway."""

    def offer(self) -> Bundle | None:
        self.round += 1
        busy = self._busy
        self._busy = {}
        parts = []
        for label, track in busy.items():
            if message := track.offer():
                parts.append(Part(label, self._tick.step, message))
            if message or track.may_speak_unprompted():
                self._busy[label] = track
        return Bundle(self.name, parts) if parts else None

    def may_speak_unprompted(self) -> bool:
        return bool(self._busy)

    def note_speakers(self, labels: Set[str]) -> None:
        pass

    def receive(self, messages: Sequence[Publication], age: int = 0) -> None:
        heard = {label: own for (label, _), own in by_label(messages).items() if label}
        if not age:
            for label in self._busy.keys() - heard.keys():
                self._busy[label].receive([])
        for label, own in heard.items():
            track = self._wake(label, age)
            if self._has_news_from(track, own, age):
                self._busy[label] = track

    def is_searching(self) -> bool:
        return any(track.is_searching() for track in self._awake.values())

    def end_step(self) -> None:
        for track in self._awake.values():
            track.end_step()
        self._totals.add(self._tick.step, (track.search for track in self._awake.values()))

    def held(self) -> list[Held]:
        return [Held(label, track.density, track.method.code) for label, track in sorted(self._awake.items())]

    def report(self) -> Report:
        return Report(self._totals.searches, self._health)

    def _has_news_from(self, track: Track, messages: list[Publication], age: int) -> bool:
        """Fuse the messages, and return whether the track now has something to say.

        If it answered every message, two nodes would keep each other's tracks awake for ever.
        """
        method = track.method
        book = self._plan.codebook
        code = method.code
        width = 0.0 if method.sends_code else method.density.covariance.trace()
        track.receive(messages, age)
        if method.code != code or (track.search.pool and track.search.pool.unsent):
            return True
        if method.sends_code:
            return any(code & ~book.advanced(each.code, age, method.step) for each in messages)
        return not age or bool(method.density.covariance.trace() < _NARROWER * width)

    def _wake(self, label: str, age: int) -> Track:
        """The name's track in this step, ready for news from `age` steps ago."""
        if label in self._awake:
            return self._awake[label]
        now = self._tick
        window = self._plan.settings.window
        self._make_room(label)
        track = self._awake[label] = self._roster.heard_of(label, now.time)
        first = track.method.step + 1
        if not first and self._plan.acquires:
            track.forget()  # Nodes first hear of a name at different times, so they share no prior.
        # A long sleep is skipped like an absence. The track resumes one step before the news that woke it.
        if not first or now.step - first > window:
            first = max(first, now.step - age - 1)
        period = self._plan.scenario.period_ns
        for step in range(first, now.step + 1):
            time = now.time - (now.step - step) * period
            earlier = range(time - min(step, window) * period, time, period)
            track.begin_step(Tick(step, time, earlier.start, earlier))
        return track

    def _make_room(self, label: str) -> None:
        if label not in self._roster and len(self._roster) >= limits.TARGETS:
            self._roster.drop_stalest()
            if not self._has_overflowed:
                self._has_overflowed = True
                log.warning(
                    "Over %s targets have a track, so the longest silent are dropped. "
                    "Check the target column, or shorten targets.silence in the scenario.",
                    f"{limits.TARGETS:,}",
                )
