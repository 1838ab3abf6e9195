"""All nodes in one process: the same node objects that agents drive, with no sockets between them."""

import itertools
import time
from collections import Counter
from collections.abc import Mapping, Set

from primex.bus.data import Publication
from primex.estimation.reading import Readings
from primex.fusion.plan import Plan
from primex.fusion.tick import Tick
from primex.health.report import Report
from primex.health.statistics import health_of
from primex.networks.topology import Topology
from primex.runs.free_simulator import FreeSimulator
from primex.runs.links import Links, only_news_counts
from primex.runs.network import Network, States, Turn
from primex.tracks.bundle import labels_in
from primex.tracks.choice import tracks_for
from primex.tracks.codec import codec_of
from primex.tracks.track import Track


def simulator_for(plan: Plan, keeps_health: bool = True) -> Network:
    return (FreeSimulator if plan.settings.free_running else Simulator)(plan, keeps_health)


class Simulator:
    def __init__(self, plan: Plan, keeps_health: bool = True) -> None:
        """With `keeps_health`, each node also judges its sensor's readings."""
        self._plan = plan
        self._keeps_health = keeps_health
        self.rejected: Counter[str] = Counter()
        self._codec = codec_of(plan)
        self._links = Links(plan)
        self._only_news_counts = only_news_counts(plan)
        self._offers: list[Publication | None] = []
        self._step = self._round = 0
        self._traced = False
        self._seat_nodes()

    def _seat_nodes(self) -> None:
        plan = self._plan
        topology = self._plan.topology
        self._named = self._plan.named
        self._seats = [
            (
                topology.index[name],
                tracks_for(name, plan, health_of(name, plan) if self._keeps_health else None),
                [topology.index[source] for source in topology.sources[name]],
            )
            for name in _neighbours_together(topology)
        ]
        self._present = self._seats

    def reports(self) -> dict[str, Report]:
        return {node.name: node.report() for _, node, _ in self._seats}

    def begin(
        self, tick: Tick, readings: Mapping[str, Readings], down: Set[str], last: bool, traced: bool
    ) -> Turn:
        if self._named != self._plan.named:
            self._seat_nodes()
        self._step = tick.step
        self._round = 0
        self._traced = traced
        self._links.begin_step(tick)
        self._present = [seat for seat in self._seats if seat[1].name not in down] if down else self._seats
        offers: list[Publication | None] = [None] * len(self._seats)
        for place, node, _ in self._present:
            node.begin_step(tick, readings.get(node.name, ()))
            if not last:
                offers[place] = node.offer()
        return self._turn(offers, last)

    def fuse(self, last: bool) -> Turn:
        offer_of = self._offers.__getitem__
        links = self._links
        offers: list[Publication | None] = [None] * len(self._seats)
        if self._named:
            spoken = labels_in(self._offers)
            for _, node, _ in self._present:
                node.note_speakers(spoken)
        for place, node, sources in self._present:
            messages = [*filter(None, map(offer_of, sources))]
            if not links.are_faulty:
                node.receive(messages)
            elif not (self._only_news_counts and isinstance(node, Track)):
                node.receive(links.delivered(messages, node.name, self._round))
            elif news := links.delivered(messages, node.name, self._round, node.method.code):
                node.receive(news)
            if not last:
                offers[place] = node.offer()
        return self._turn(offers, last)

    def idle(self, seconds: float) -> None:
        time.sleep(seconds)

    def _turn(self, offers: list[Publication | None], last: bool) -> Turn:
        self._round += 1
        if last:
            for _, node, _ in self._present:
                node.end_step()
        self._offers = offers
        senders = [*itertools.compress(itertools.count(), offers)]
        size = self._codec.size(self._step, self._round, [*filter(None, offers)])
        return Turn(senders, size, self._states() if last or self._traced else None)

    def _states(self) -> States:
        return States.of({place: node.held() for place, node, _ in self._present})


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
