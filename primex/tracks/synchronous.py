"""A table of tracks that is told who has a row in each step: a node's in rounds, or the centre's.

Each track counts its own steps, and so is the track of a run on that target's rows alone.
"""

from collections.abc import Sequence, Set
from functools import partial

from primex import limits
from primex.bus.data import Publication
from primex.errors import RunError
from primex.estimation.reading import LONE, NANOSECONDS, Readings, SensorReadings
from primex.fusion.tick import StepCounter, Tick
from primex.plan import Plan
from primex.tracks.base import CentralTracks, TrackEstimate
from primex.tracks.bundle import Bundle, bundled, unbundled
from primex.tracks.table import LabelTable, TrackTable
from primex.tracks.track import Track


class SynchronousTracks(TrackTable, CentralTracks):
    _speaking: dict[str, Track]
    """The tracks whose rounds go on in this step."""
    _spoken: Set[str] | None

    def begin_step(self, tick: Tick, readings: SensorReadings) -> None:
        self._tick = tick
        if tick.names is None and (lone := self._active.get(LONE)):  # The table stays as it is.
            lone.begin_step(tick, readings)
            return
        self._tracks.drop_silent(tick.time)
        self._active = self._speaking = {}
        self._spoken = None
        own = self.plan.by_target(readings)
        for label, its_tick in tick.tracks.items():
            track = self._active[label] = self._tracks.heard_of(label, tick.time, its_tick.start)
            track.begin_step(its_tick, own.get(label, {}))

    def measure(self, readings: Readings) -> None:
        for label, own in self.plan.by_target({self.name: readings}).items():
            self._active[label].measure(own[self.name])

    def offer(self) -> Publication | None:
        self.round += 1
        # Its messages travel bare. Sparing them the bundling saves a fifth of a simulated round.
        if lone := self._speaking.get(LONE):
            return lone.offer()
        parts = []
        for label, track in self._speaking.items():
            if message := track.offer():
                parts.append((label, track.method.step, message))
        return bundled(self.name, parts)

    def note_speakers(self, labels: Set[str]) -> None:
        self._spoken = labels

    def receive(self, messages: Sequence[Publication], age: int = 0) -> None:
        if (lone := self._speaking.get(LONE)) and Bundle not in map(type, messages):
            lone.receive(messages)
            return
        heard = unbundled(messages, self._tick.step)
        for label, track in self._speaking.items():
            track.receive(heard.get((label, track.method.step), ()))
        # A target's step ends at its own first silent round, whatever the others still have to say.
        if (spoken := self._spoken) is not None:
            self._speaking = {label: track for label, track in self._speaking.items() if label in spoken}

    def predicted(self, time: int) -> list[TrackEstimate]:
        predict = self.plan.filter.predict
        tracks = self._active if self.lone else self._tracks.lasting(time)
        return [
            TrackEstimate(
                label, predict(track.density, (time - track.tick.time) / NANOSECONDS), track.method.code
            )
            for label, track in sorted(tracks.items())
            if label != LONE or self.lone
        ]


class RunClock:
    """Gives each step of a run its tick, and each name in it the tick of its own track."""

    def __init__(self, plan: Plan) -> None:
        window = plan.settings.window
        self._codebook = plan.codebook
        self._steps = StepCounter(window)
        self._names = LabelTable(plan, partial(StepCounter, window))

    @property
    def last(self) -> Tick | None:
        return self._steps.last

    def tick(self, time: int, labels: Sequence[str]) -> Tick:
        """`labels` are those that have a row. A step that is refused does not count."""
        step = self.last.step + 1 if self.last else 0
        if self._codebook.is_too_long(step):
            raise RunError(f"step {step}: codes have grown past {limits.CODE_BITS:,} bits. Set a --window.")
        if LONE in labels:
            return self._steps.tick(time)
        self._names.drop_silent(time)
        if len(self._names) + sum(label not in self._names for label in labels) > limits.TARGETS:
            raise RunError(
                f"more than {limits.TARGETS:,} targets have a track at once. "
                "Check the target column, or shorten targets.silence in the scenario."
            )
        names = {label: self._names.heard_of(label, time).tick(time) for label in labels}
        return self._steps.tick(time)._replace(names=names)
