"""Unnamed targets, tracked by the multi-target filter on whole scans: at the centre, or by flooding.

Scans that come late are taken in their own step, as long as that is within the window. Nodes that have been
apart for longer differ in their base, the tracker's state from before the window, and join their bases.
"""

from collections.abc import Sequence

from primex.association.existence import CONFIRMED
from primex.association.multi_target import TrackerState
from primex.association.track_arrays import TrackArrays, alike
from primex.bus.data import Publication
from primex.estimation.motion import MotionModel
from primex.estimation.reading import Readings, SensorReadings
from primex.fusion.history import History
from primex.fusion.tick import Tick
from primex.methods.flooding import Flooding
from primex.tracks.base import CentralTracks, TrackEstimate
from primex.tracks.bundle import parts_of
from primex.tracks.estimators import Estimators
from primex.tracks.scan_message import ScanMessage, StateVersion, as_sent
from primex.tracks.track import TrackObserver


class ScanTracks(CentralTracks):
    def __init__(self, name: str, estimators: Estimators, observer: TrackObserver | None) -> None:
        super().__init__(name, estimators, observer)
        self._filter = estimators.multi_target_filter
        # A state knows its own time, and `next` predicts from it.
        self._history = History(
            self.plan.settings.window, self._filter.blank, lambda state, _: state, self._filter.next
        )
        self._flood = Flooding(name, self.plan, self._history)
        self._given: dict[str, Readings] = {}
        """The readings of this step that did not come from a neighbour."""
        self._known_version: StateVersion | None = None

    @property
    def state(self) -> TrackerState:
        return self._history.state

    def begin_step(self, tick: Tick, readings: SensorReadings) -> None:
        self._tick = tick
        self._given = dict(readings)
        self.round = 0
        self._flood.begin_step_with(tick, readings)
        self._flood.owes_base |= bool(self._flood.one_way_listeners)
        self._known_version = None

    def measure(self, readings: Readings) -> None:
        self._given[self.name] = readings
        self._flood.measure(readings)

    def offer(self) -> ScanMessage | None:
        self.round += 1
        sends_base = self._flood.owes_base and self._version.weight
        base = as_sent(self._history.base, self.plan.table) if sends_base else None
        parcel = self._flood.offer()
        return ScanMessage(self.name, parcel.code, parcel, self._version, base) if parcel else None

    def receive(self, messages: Sequence[Publication], age: int = 0) -> None:
        parts = (part for message in messages for part in parts_of(message, self._tick.step - age))
        heard = [part.message for part in parts if isinstance(part.message, ScanMessage)]
        if age:
            self._flood.receive_late([message.parcel for message in heard], age)
            return
        self._flood.receive([message.parcel for message in heard])
        for message in heard:
            base = self._history.base
            if message.base and message.version > self._version and message.base.time == base.time:
                sensors = self.plan.codebook.sensors
                both = (each._replace(tracks=each.tracks.seen_by(sensors)) for each in (message.base, base))
                self._history.rebase(joined(self._filter.motion, *both))
                self._known_version = None
                self._flood.owes_base = True
        self._flood.owes_base |= any(
            message.version < self._version and message.sender in self._flood.listeners for message in heard
        )

    def end_step(self) -> None:
        for sensor, readings in self._given.items():
            if self._observer:
                self._observer.count(sensor, len(readings))
            if sources := self.state.sources.get(self.plan.number_of(sensor)):
                self.ignored += sources.ignored

    def estimates(self) -> list[TrackEstimate]:
        return self._estimates_in(self.state)

    def predicted(self, time: int) -> list[TrackEstimate]:
        return self._estimates_in(self._filter.next(self.state, self._tick.step + 1, time, {}))

    def _estimates_in(self, state: TrackerState) -> list[TrackEstimate]:
        code = self._flood.code
        return [TrackEstimate(label, density, code) for label, density in self._filter.reported(state)]

    @property
    def _version(self) -> StateVersion:
        """That of the base."""
        self._known_version = self._known_version or StateVersion.of(self._history.base, self.plan.table)
        return self._known_version


def joined(motion: MotionModel, greater: TrackerState, lesser: TrackerState) -> TrackerState:
    """The greater state, from a frame, with the lesser's firm tracks merged in.

    If that changes it, its weight rises, so that neighbours adopt it.
    Two firm tracks of one target become one, under the older label.
    """
    greater = _completed(greater, lesser)
    tracks = greater.tracks  # A copy, which may be changed.
    others = lesser.reported()
    others = others.only(others.scores > CONFIRMED)
    labels = tracks.label_list()
    theirs = others.label_list()
    twins = {k: labels.index(label) for k, label in enumerate(theirs) if label in labels}
    for own, k in alike(motion, tracks, others):
        if k not in twins and own not in twins.values():
            twins[k] = own
    is_changed = len(twins) < others.size
    for k, own in twins.items():
        if tracks.scores[own] <= CONFIRMED:
            for column, other in zip(tracks, others, strict=True):
                column[own] = other[k]
        elif theirs[k] < labels[own]:
            tracks.labels[own] = theirs[k]
        else:
            continue
        is_changed = True
    if not is_changed:
        return greater
    tracks = tracks.joined(others.only([k for k in range(others.size) if k not in twins]))
    return TrackerState(greater.time, tracks, greater.statistics, greater.weight + 1)


def _completed(received: TrackerState, own: TrackerState) -> TrackerState:
    """A frame leaves out what is bulky or soon learned again, and the node's own state stands in for that."""
    tracks = TrackArrays._make(column.copy() for column in received.tracks)
    known = {label: k for k, label in enumerate(own.tracks.label_list())}
    for t, label in enumerate(tracks.label_list()):
        if (k := known.get(label)) is not None:
            tracks.confirmed[t] |= own.tracks.confirmed[k]
            tracks.coasts[t] = own.tracks.coasts[k]
            tracks.visibilities[t] = own.tracks.visibilities[k]
    statistics = dict(received.statistics)
    for sensor, mine in own.statistics.items():
        theirs = statistics.get(sensor, mine)
        statistics[sensor] = theirs._replace(cadence=mine.cadence, clutter=mine.clutter, field=mine.field)
    return received._replace(tracks=tracks, statistics=statistics)
