"""What a driver asks of a network of nodes, whether they are objects or processes."""

from collections import Counter
from collections.abc import Mapping, Sequence, Set
from typing import NamedTuple, Protocol, runtime_checkable

import numpy as np

from primex.calibration.health.report import Report
from primex.estimation.reading import SensorReadings
from primex.estimation.stacks import Array
from primex.fusion.sensor_table import SensorTable
from primex.fusion.tick import Tick
from primex.tracks.base import TrackEstimate


class States(NamedTuple):
    """What the nodes that are present hold: a row for each of their tracks."""

    nodes: list[int]
    """The place in the topology of each row's node, ascending."""
    blocks: Array
    """The densities, stacked: (rows, n, n + runs)."""
    codes: list[int]
    shares: Mapping[int, Array] = {}
    """By place, for monitors: those that the agents told of in a traced step."""
    labels: Sequence[str] = ()
    present: Sequence[int] = ()
    """The places of the nodes, with those that have no track."""
    fixes: Sequence[bool] | None = None
    """For each row, whether recent readings have fixed its position. Only a node knows that of its own."""
    leads: Sequence[bool] = ()
    """Likewise, under a scope: whether the node is the one that reports the row's track."""
    table: SensorTable | None = None
    """Likewise: that of the codes, if it is not the run's."""

    @classmethod
    def of(cls, held: Mapping[int, Sequence[TrackEstimate]]) -> "States":
        """From the tracks at each place."""
        present = sorted(held)
        nodes, blocks, codes, labels = [], [], [], []
        for place in present:
            for label, density, code in held[place]:
                nodes.append(place)
                blocks.append(density.block)
                codes.append(code)
                labels.append(label)
        return cls(nodes, np.array(blocks), codes, {}, labels, present)

    def keeping(self, labelled: bool) -> "States":
        """The rows that have a label, or else those of the lone target."""
        rows = [row for row, label in enumerate(self.labels) if bool(label) == labelled]
        return self._replace(
            nodes=[self.nodes[row] for row in rows],
            blocks=self.blocks[rows],
            codes=[self.codes[row] for row in rows],
            labels=[self.labels[row] for row in rows],
        )

    @property
    def running(self) -> Sequence[int]:
        return self.present or self.nodes


class Turn(NamedTuple):
    """What the nodes did after beginning a step, or after fusing a round."""

    senders: list[int]
    """Those that transmitted for the round that comes next."""
    size: int
    """In bytes."""
    states: States | None
    """Given after the last round, and after every round of a traced step."""


class Network(Protocol):
    @property
    def rejected(self) -> Counter[str]:
        """Messages that were dropped or never came, by cause."""

    def ignored(self) -> Counter[str]:
        """The readings that the nodes were given and did not use, by cause."""

    def reports(self) -> Mapping[str, Report]:
        """The health of each node that has told of it, as of the last finished step."""

    def idle(self, seconds: float) -> None:
        """Pass the time between steps."""


@runtime_checkable
class Lockstep(Network, Protocol):
    """Nodes that wait to be told of each step and round."""

    def begin(self, tick: Tick, readings: SensorReadings, down: Set[str], last: bool, traced: bool) -> Turn:
        """Start a step on the nodes that are not `down`. Unless this turn is `last`, they offer round 1."""

    def fuse(self, last: bool) -> Turn:
        """Deliver the round on offer. Unless this is the `last` turn, the nodes offer the next."""
