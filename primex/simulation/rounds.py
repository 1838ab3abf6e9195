"""All nodes in one process: the same node objects that agents drive, with no sockets between them."""

import itertools
import time
from collections import Counter
from collections.abc import Set
from functools import reduce
from operator import or_
from typing import NamedTuple

from primex.bus.data import Publication
from primex.calibration.health.report import HealthStatistics, Report
from primex.drivers.network import States, Turn
from primex.estimation.reading import SensorReadings
from primex.fusion.tick import Tick
from primex.networks.topology import Topology
from primex.simulation.links import Links, only_news_counts
from primex.tracks.base import Tracks
from primex.tracks.bundle import labels_in
from primex.tracks.estimators import Estimators
from primex.tracks.factory import codec_of, tracks_in_rounds
from primex.tracks.track import Track


class _Seat(NamedTuple):
    place: int
    tracks: Tracks
    sources: list[int]


class Simulator:
    def __init__(self, estimators: Estimators, keeps_health: bool = True) -> None:
        """With `keeps_health`, each node also judges its sensor's readings."""
        plan = estimators.plan
        topology = plan.topology
        names = _neighbours_together(topology)
        self.rejected: Counter[str] = Counter()
        self._codec = codec_of(plan)
        self._links = Links(plan)
        self._only_news_counts = only_news_counts(plan)
        self._health = {name: HealthStatistics(plan, [name]) for name in names if keeps_health}
        self._seats = [
            _Seat(
                topology.index[name],
                tracks_in_rounds(name, estimators, self._health.get(name)),
                [topology.index[source] for source in topology.sources[name]],
            )
            for name in names
        ]
        self._present = self._seats
        self._lone: list[tuple[int, Track, list[int]]] = []
        self._plain_kinds = {self._codec.publishes, type(None)}
        self._may_be_plain = not (plan.associates or plan.settings.scope)
        self._is_plain = False
        self._offers: list[Publication | None] = []
        self._tick = Tick(-1, 0, 0)
        self._round = 0
        self._traced = False

    def ignored(self) -> Counter[str]:
        return Counter()

    def reports(self) -> dict[str, Report]:
        return {name: health.report(name) for name, health in self._health.items()}

    def begin(self, tick: Tick, readings: SensorReadings, down: Set[str], last: bool, traced: bool) -> Turn:
        self._tick = tick
        self._round = 0
        self._traced = traced
        self._links.begin_step(tick)
        self._present = (
            [seat for seat in self._seats if seat.tracks.name not in down] if down else self._seats
        )
        offers: list[Publication | None] = [None] * len(self._seats)
        for place, node, _ in self._present:
            own = readings.get(node.name)
            node.begin_step(tick, {node.name: own} if own else {})
            if not last:
                offers[place] = node.offer()
        self._lone = [(place, lone, sources) for place, node, sources in self._present if (lone := node.lone)]
        self._is_plain = tick.names is None and self._may_be_plain
        return self._turn(offers, last)

    def fuse(self, last: bool) -> Turn:
        offer_of = self._offers.__getitem__
        links = self._links
        offers: list[Publication | None] = [None] * len(self._seats)
        if self._is_plain and not links.are_faulty and {*map(type, self._offers)} <= self._plain_kinds:
            return self._fuse_plainly(last)
        if self._tick.names:
            spoken = labels_in(self._offers)
            for _, node, _ in self._present:
                node.note_speakers(spoken)
        for place, node, sources in self._present:
            messages = [*filter(None, map(offer_of, sources))]
            if not links.are_faulty:
                node.receive(messages)
            elif not (self._only_news_counts and node.lone):
                node.receive(links.delivered(messages, node.name, self._round))
            elif news := links.delivered(messages, node.name, self._round, node.lone.method.code):
                node.receive(news)
            if not last:
                offers[place] = node.offer()
        return self._turn(offers, last)

    def _fuse_plainly(self, last: bool) -> Turn:
        """The same for one target and no acquisition, where the table and the track only pass messages on."""
        offer_of = self._offers.__getitem__
        offers: list[Publication | None] = [None] * len(self._seats)
        offered = reduce(or_, [offer.code for offer in self._offers if offer], 0)
        hears_all = not self._only_news_counts
        for place, track, sources in self._lone:
            method = track.method
            if hears_all or offered & ~method.code:
                method.receive([*filter(None, map(offer_of, sources))])
            if not last:
                offers[place] = track.offer()
        return self._turn(offers, last)

    def idle(self, seconds: float) -> None:
        if seconds:  # Even a sleep of 0 is a system call.
            time.sleep(seconds)

    def _turn(self, offers: list[Publication | None], last: bool) -> Turn:
        self._round += 1
        if last:
            for _, node, _ in self._present:
                node.end_step()
        self._offers = offers
        senders = [*itertools.compress(itertools.count(), offers)]
        size = self._codec.size(self._tick.step, self._round, [*filter(None, offers)])
        return Turn(senders, size, self._states() if last or self._traced else None)

    def _states(self) -> States:
        return States.of({place: node.estimates() for place, node, _ in self._present})


def _neighbours_together(topology: Topology) -> list[str]:
    """Breadth-first order. Any order gives the same result, and this one suits the processor's cache."""
    order: dict[str, None] = {}
    for root in topology.names:
        queue = [root]
        for name in queue:
            if name not in order:
                order[name] = None
                queue += topology.sources[name]
    return list(order)
