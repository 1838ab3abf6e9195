"""The methods that keep one density: the paper's PRIMEX rules, and the baselines."""

from collections.abc import Sequence

from primex.estimation.gaussian import weighted_product
from primex.fusion.message import Message
from primex.fusion.node import Node
from primex.fusion.rules import blend, memoryless_weight, trace_optimal_weight
from primex.registry import register


class _Primex(Node):
    def absorb(self, message: Message) -> None:
        weight = memoryless_weight(self.code, message.code, self.count)
        self.density = blend(self.density, message.density, weight)
        self.code |= message.code

    def heard(self) -> list[Message]:
        """Each neighbour's latest message of this step, in node order."""
        return [self.latest[name] for name in self.sources if name in self.latest]


@register("primex-consensus")
class Consensus(_Primex):
    """Fuse with every neighbour in turn (section IV-B)."""

    batchable = True
    absorbs_all = True

    def fuse(self, messages: Sequence[Message]) -> None:
        for message in messages:
            if message.code | self.code != self.code:
                self.absorb(message)


@register("primex-gossip")
class GreedyGossip(_Primex):
    """Fuse with the one neighbour that has the most to offer (section IV-C)."""

    batchable = True

    def fuse(self, messages: Sequence[Message]) -> None:
        if self.latest:
            lacking = ~self.code
            self.absorb(max(self.heard(), key=lambda message: self.count(message.code & lacking)))


@register("primex-random-gossip")
class RandomGossip(_Primex):
    """Fuse with one neighbour, chosen uniformly."""

    def fuse(self, messages: Sequence[Message]) -> None:
        if heard := self.heard():
            self.absorb(heard[int(self.chance("gossip") * len(heard))])


class _CovarianceIntersection(Node):
    batchable = True
    triggered = sends_code = False


@register("ci-uniform")
class UniformIntersection(_CovarianceIntersection):
    """Average the node and all the neighbours that it heard."""

    def fuse(self, messages: Sequence[Message]) -> None:
        densities = [self.density, *(message.density for message in messages)]
        self.density = weighted_product(densities, [1 / len(densities)] * len(densities))


@register("ci-optimal")
class OptimalIntersection(_CovarianceIntersection):
    """Fuse with every neighbour in turn, with the weight that minimises the trace."""

    def fuse(self, messages: Sequence[Message]) -> None:
        tie = 0.5 if self.plan.settings.ci_tie == "even" else 0.0
        for message in messages:
            theirs = message.density
            self.density = blend(self.density, theirs, trace_optimal_weight(self.density, theirs, tie))


@register("local")
class Local(Node):
    """No communication: each node has only its own sensor."""

    batchable = True
    triggered = False
    communicates = False

    def fuse(self, messages: Sequence[Message]) -> None:
        pass


@register("centralized")
class Centralized(Local):
    """The nodes do nothing. The engine gives each of them the central filter's estimate."""
