"""The table of tracks whose readings say whose they are. One target is a table of one, under `LONE`."""

import logging
from collections import OrderedDict
from collections.abc import Callable
from typing import Generic, NamedTuple, TypeVar

from primex import limits
from primex.acquisition.reacquisition import Status
from primex.estimation.reading import LONE, NANOSECONDS
from primex.fusion.tick import Tick
from primex.plan import Plan
from primex.tracks.base import TrackEstimate, Tracks
from primex.tracks.estimators import Estimators
from primex.tracks.track import Track, TrackObserver

log = logging.getLogger(__name__)

T = TypeVar("T")


class _Row(NamedTuple, Generic[T]):
    heard: int
    life: int | None
    value: T


class LabelTable(Generic[T]):
    """A value for each label, made when the label is first heard of. A name that is silent takes no time."""

    def __init__(self, plan: Plan, make: Callable[[], T]) -> None:
        self._make = make
        self._silence = round(plan.scenario.targets.silence * NANOSECONDS)
        self._rows: OrderedDict[str, _Row[T]] = OrderedDict()
        """The longest silent first."""

    def __len__(self) -> int:
        return len(self._rows)

    def __contains__(self, label: str) -> bool:
        return label in self._rows

    def heard_of(self, label: str, now: int, life: int | None = None) -> T:
        """The label's value, which is made if there is none, or if it is from another `life` of that name."""
        row = self._rows.pop(label, None)
        value = row.value if row and row.life == life else self._make()
        self._rows[label] = _Row(now, life, value)
        return value

    def silent(self, now: int) -> list[str]:
        """The names that have passed the scenario's `targets.silence`. The lone target never does."""
        labels = []
        for label, row in self._rows.items():
            if now - row.heard <= self._silence:
                break
            if label != LONE:
                labels.append(label)
        return labels

    def lasting(self, now: int) -> dict[str, T]:
        """All but the `silent`."""
        silent = set(self.silent(now))
        return {label: row.value for label, row in self._rows.items() if label not in silent}

    def drop_silent(self, now: int) -> None:
        for label in self.silent(now):
            del self._rows[label]

    def drop(self, label: str) -> None:
        self._rows.pop(label, None)

    def drop_stalest(self) -> None:
        self._rows.popitem(last=False)


class TrackTable(Tracks):
    """A `Track` for each label. Its subclasses say which of them take a step."""

    def __init__(
        self, name: str, estimators: Estimators, observer: TrackObserver | None, make: Callable[[], Track]
    ) -> None:
        super().__init__(name, estimators, observer)
        self._tracks = LabelTable(self.plan, make)
        self._active: dict[str, Track] = {}
        """Those that take this step."""

    @property
    def lone(self) -> Track | None:  # type: ignore[override]
        return self._active.get(LONE)

    def count(self) -> int:
        return len(self._tracks) - (LONE in self._tracks and not self.lone)

    def is_fix(self, label: str) -> bool:
        return self._active[label].is_fix

    def is_acquiring(self) -> bool:
        return any(track.acquisition.buffer for track in self._active.values())

    def end_step(self) -> None:
        assessments = []
        is_open = False
        for label, track in self._active.items():
            # Names come and go, so one that takes a step to be found is no sign of a fault.
            counts_as_open = track.acquisition.is_open or label == LONE
            if assessment := track.end_step():
                assessments.append(assessment)
                is_open |= counts_as_open and assessment.status is Status.OPEN
        if self._observer:
            self._observer.note_acquisitions(self._tick.step, assessments, is_open)

    def estimates(self) -> list[TrackEstimate]:
        return [
            TrackEstimate(label, track.density, track.method.code) for label, track in self._active.items()
        ]


class SleepingTracks(TrackTable):
    """For a node that is not told who has a row. Tracks count the run's steps, and sleep through most."""

    _has_overflowed = False

    def estimates(self) -> list[TrackEstimate]:
        return sorted(super().estimates(), key=lambda estimate: estimate.label)

    def _begin(self, tick: Tick) -> None:
        self._tracks.drop_silent(tick.time)
        self._tick = tick
        self._active = {}
        self.round = 0

    def _wake(self, label: str, age: int) -> Track:
        """The label's track in this step, ready for news from `age` steps ago."""
        if label in self._active:
            return self._active[label]
        now = self._tick
        self._make_room(label)
        track = self._active[label] = self._tracks.heard_of(label, now.time)
        first = track.method.step + 1
        if not (first or self._starts_from_prior(label)):
            track.forget()
        # A long sleep is skipped like an absence. The track resumes one step before the news that woke it.
        if not first or now.step - first > self.plan.settings.window:
            first = max(first, now.step - age - 1)
        for step in range(first, now.step + 1):
            track.begin_step(self._tick_of(step, label), {})
        return track

    def _starts_from_prior(self, label: str) -> bool:
        """Nodes first hear of a label at different times, so they share no prior."""
        return not self.plan.acquires

    def _tick_of(self, step: int, label: str) -> Tick:
        period = self.plan.scenario.period_ns
        time = self._tick.time - (self._tick.step - step) * period
        earlier = range(time - min(step, self.plan.settings.window) * period, time, period)
        return Tick(step, time, earlier.start, earlier)

    def _make_room(self, label: str) -> None:
        if label not in self._tracks and len(self._tracks) >= limits.TARGETS:
            self._tracks.drop_stalest()
            if not self._has_overflowed:
                self._has_overflowed = True
                log.warning(
                    "Over %s targets have a track, so the longest silent are dropped. "
                    "Check the target column, or shorten targets.silence in the scenario.",
                    f"{limits.TARGETS:,}",
                )
