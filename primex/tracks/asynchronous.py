"""A free-running node's table of tracks. No node knows of all rows, so tracks count the clock's steps.

A name's track sleeps in each step in which no reading or message names it. The lone target's takes every
step, unless a name comes while it holds no recent reading. It then sleeps until it is read again. So named
and nameless readings never displace each other, and no node has to decide what kind of run it is in.
"""

import logging
from collections.abc import Callable, Iterable, Mapping, Sequence

from primex.acquisition.message import AcquisitionMessage
from primex.bus.data import Publication
from primex.errors import quoted
from primex.estimation.reading import LONE, Readings, SensorReadings
from primex.fusion.tick import Tick
from primex.tracks.bundle import bundled, unbundled
from primex.tracks.estimators import Estimators
from primex.tracks.table import SleepingTracks
from primex.tracks.track import Track, TrackObserver

log = logging.getLogger(__name__)

_NARROWER = 0.99
"""A late message is news if it narrows a track by more than rounding would."""


class AsynchronousTracks(SleepingTracks):
    def __init__(
        self,
        name: str,
        estimators: Estimators,
        observer: TrackObserver | None,
        make: Callable[[], Track],
        expects_names: bool,
    ) -> None:
        """If it `expects_names`, the lone target's track is asleep at first."""
        super().__init__(name, estimators, observer, make)
        self._lone_is_awake = not expects_names
        self._busy: dict[str, Track] = {}
        """The tracks that may have something to say."""
        self._has_mixed = False

    def forget(self) -> None:
        self._tracks.heard_of(LONE, 0).forget()

    def begin_step(self, tick: Tick, readings: SensorReadings) -> None:
        self._begin(tick)
        self._busy = {}
        own = dict(self.plan.by_target(readings))
        if self._lone_is_awake:
            lone = self._active[LONE] = self._busy[LONE] = self._tracks.heard_of(LONE, tick.time)
            lone.begin_step(tick, own.pop(LONE, {}))
        self._measure(own)

    def measure(self, readings: Readings) -> None:
        self._measure(self.plan.by_target({self.name: readings}))

    def offer(self) -> Publication | None:
        self.round += 1
        busy = self._busy
        self._busy = {}
        parts = []
        for label, track in busy.items():
            if message := track.offer():
                parts.append((label, self._tick.step, message))
            if message or track.method.round == 1:
                self._busy[label] = track
        return bundled(self.name, parts)

    def may_speak_unprompted(self) -> bool:
        return bool(self._busy)

    def receive(self, messages: Sequence[Publication], age: int = 0) -> None:
        heard = {label: own for (label, _), own in unbundled(messages, self._tick.step - age).items()}
        nameless = heard.pop(LONE, ())
        if self._lone_is_awake or any(map(self._brings_readings, nameless)):
            lone = self._busy[LONE] = self._wake(LONE, age)
            if nameless or not age:
                lone.receive(nameless, age)
        if not age:
            for label in self._busy.keys() - heard.keys() - {LONE}:
                self._busy[label].receive([])
        for label, own in heard.items():
            track = self._wake(label, age)
            if self._has_news_from(track, own, age):
                self._busy[label] = track
        self._note_names(heard)

    def _measure(self, readings: Mapping[str, SensorReadings]) -> None:
        for label, own in readings.items():
            track = self._busy[label] = self._wake(label, 0)
            track.measure(own[self.name])
        self._note_names(readings)

    def _note_names(self, labels: Iterable[str]) -> None:
        """Put the lone target's track to sleep if there are names, unless it is being read too."""
        lone = self.lone
        name = next(filter(None, labels), None)
        if not (lone and name):
            return
        if not lone.method.code >> self.plan.codebook.priors:
            self._lone_is_awake = False
            self._busy.pop(LONE, None)
            del self._active[LONE]
        elif not self._has_mixed:
            self._has_mixed = True
            log.warning(
                "A reading names the target %s, while others name none. Those are tracked as one target of "
                "their own. If there are several targets, name one in every row.",
                quoted(name),
            )

    def _brings_readings(self, message: Publication) -> bool:
        """A neighbour that has heard no name yet speaks of the lone target, but knows nothing of it."""
        if isinstance(message, AcquisitionMessage):
            oldest = self._tick.step - self.plan.settings.window
            return any(entry.step > oldest for entry in message.entries)
        return bool(message.code >> self.plan.codebook.priors)

    def _has_news_from(self, track: Track, messages: Sequence[Publication], age: int) -> bool:
        """Fuse the messages, and return whether the track now has something to say.

        If it answered every message, two nodes would keep each other's tracks awake for ever.
        """
        method = track.method
        code = method.code
        width = 0.0 if method.sends_code else method.density.covariance.trace()
        track.receive(messages, age)
        buffer = track.acquisition.buffer
        if method.code != code or (buffer and buffer.unsent):
            return True
        if method.sends_code:
            advanced = self.plan.codebook.advanced
            return any(code & ~advanced(each.code, age, method.step) for each in messages)
        return not age or bool(method.density.covariance.trace() < _NARROWER * width)

    def _wake(self, label: str, age: int) -> Track:
        self._lone_is_awake |= label == LONE
        return super()._wake(label, age)
