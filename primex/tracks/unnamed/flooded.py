"""A node that floods the scans, and runs the central tracker on all that have reached it.

Scans that come late are taken in their own step, as long as that is within the window. Nodes that have been
apart for longer differ in their base, the picture from before the window, and join their bases.
"""

from collections.abc import Sequence

from primex.bus.data import Publication
from primex.estimation.motion import MotionModel
from primex.estimation.reading import Readings
from primex.fusion.history import History
from primex.fusion.plan import Plan
from primex.fusion.tick import Tick
from primex.health.statistics import SensorHealth
from primex.methods.flooding import Flooding
from primex.tracks.tracks import Held
from primex.tracks.unnamed.base import UnnamedTracks
from primex.tracks.unnamed.scan_parcel import ScanParcel, Stamp, trimmed
from primex.tracks.unnamed.track_set import CONFIRMED, TrackSet, alike
from primex.tracks.unnamed.tracker import Picture


class FloodedTracks(UnnamedTracks):
    def __init__(self, name: str, plan: Plan, health: SensorHealth | None = None) -> None:
        super().__init__(name, plan, health)
        # A picture knows its own time, and `next` predicts from it.
        self._history = History(
            plan.settings.window, self._tracker.blank, lambda picture, _: picture, self._tracker.next
        )
        self._flood = Flooding(name, plan, self._history)
        self._stamp = Stamp.of(self._history.base)

    def begin_step(self, tick: Tick, readings: Readings = ()) -> None:
        self._count(readings)
        self.round = 0
        self._flood.begin_step(tick, readings)
        self._stamp = Stamp.of(self._history.base)
        self._flood.owes_base |= bool(self._flood.one_way_listeners)

    def measure(self, readings: Readings) -> None:
        self._count(readings)
        self._flood.measure(readings)

    def offer(self) -> ScanParcel | None:
        self.round += 1
        base = trimmed(self._history.base) if self._flood.owes_base and self._stamp.weight else None
        parcel = self._flood.offer()
        return ScanParcel(self.name, parcel.code, parcel, self._stamp, base) if parcel else None

    def receive(self, messages: Sequence[Publication], age: int = 0) -> None:
        heard = [message for message in messages if isinstance(message, ScanParcel)]
        if age:
            self._flood.receive_late([message.parcel for message in heard], age)
            return
        self._flood.receive([message.parcel for message in heard])
        for message in heard:
            if message.base and message.stamp > self._stamp and message.base.time == self._history.base.time:
                self._history.rebase(joined(self._tracker.motion, message.base, self._history.base))
                self._stamp = Stamp.of(self._history.base)
                self._flood.owes_base = True
        self._flood.owes_base |= any(
            message.stamp < self._stamp and message.sender in self._flood.listeners for message in heard
        )

    def end_step(self) -> None:
        pass

    def held(self) -> list[Held]:
        return self._tracker.held(self._history.state, self._flood.code)


def joined(motion: MotionModel, greater: Picture, lesser: Picture) -> Picture:
    """The greater picture, with the lesser's confirmed tracks merged in.

    If that changes it, its weight rises, so that neighbours adopt it.
    Two confirmed tracks of one target become one, under the older label.
    """
    tracks = TrackSet._make(column.copy() for column in greater.tracks)
    others = lesser.confirmed()
    labels = tracks.label_list()
    theirs = others.label_list()
    twins = {k: labels.index(label) for k, label in enumerate(theirs) if label in labels}
    for own, k in alike(motion, tracks, others):
        if k not in twins and own not in twins.values():
            twins[k] = own
    is_changed = len(twins) < others.size
    for k, own in twins.items():
        if tracks.scores[own] < CONFIRMED:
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
    return Picture(greater.time, tracks, {**lesser.habits, **greater.habits}, greater.weight + 1)
