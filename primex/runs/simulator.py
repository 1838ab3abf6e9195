"""All nodes in one process: the same node objects that agents drive, with no sockets between them."""

import time
from collections import Counter
from collections.abc import Mapping, Set

import numpy as np

from primex.bus.data import Codec
from primex.estimation.sensor import Readings
from primex.fusion.message import Publication, Tick
from primex.fusion.methods import method_of
from primex.fusion.plan import Plan
from primex.runs.network import States, Turn


class Simulator:
    def __init__(self, plan: Plan) -> None:
        topology, method = plan.topology, method_of(plan.settings)
        self.rejected: Counter[str] = Counter()
        self._codec = Codec(plan)
        self._nodes = [method(name, plan) for name in topology.names]
        self._sources = [
            [topology.index[source] for source in topology.sources[name]] for name in topology.names
        ]
        self._present: list[int] = []
        self._offers: list[Publication | None] = []
        self._step = self._round = 0
        self._traced = False

    def begin(
        self, tick: Tick, readings: Mapping[str, Readings], down: Set[str], last: bool, traced: bool
    ) -> Turn:
        self._step, self._round, self._traced = tick.step, 0, traced
        self._present = [k for k, node in enumerate(self._nodes) if node.name not in down]
        for k in self._present:
            node = self._nodes[k]
            node.begin_step(tick, readings.get(node.name, ()))
        return self._turn(last)

    def fuse(self, last: bool) -> Turn:
        offer_of = self._offers.__getitem__
        for k in self._present:
            self._nodes[k].receive([*filter(None, map(offer_of, self._sources[k]))])
        return self._turn(last)

    def idle(self, seconds: float) -> None:
        time.sleep(seconds)

    def _turn(self, last: bool) -> Turn:
        states = self._states() if last or self._traced else None
        if last:
            return Turn([], 0, states)
        self._round += 1
        offers: list[Publication | None] = [None] * len(self._nodes)
        self._offers = offers
        for k in self._present:
            offers[k] = self._nodes[k].offer()
        size = self._codec.size(self._step, self._round, [*filter(None, offers)])
        return Turn([k for k, offer in enumerate(offers) if offer], size, states)

    def _states(self) -> States:
        nodes = [self._nodes[k] for k in self._present]
        return States(
            self._present, np.array([node.density.block for node in nodes]), [node.code for node in nodes]
        )
