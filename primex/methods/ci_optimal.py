"""`ci-optimal`: covariance intersection with each neighbour in turn, for the smallest trace."""

from collections.abc import Sequence

from primex.fusion.rules import TIES, blend, trace_optimal_weight
from primex.methods.node import Message, Node
from primex.registry import register


@register("ci-optimal")
class OptimalIntersection(Node):
    batchable = True
    triggered = sends_code = False

    def fuse(self, messages: Sequence[Message]) -> None:
        tie = TIES[self.plan.settings.ci_tie]
        for message in messages:
            theirs = message.density
            self.density = blend(self.density, theirs, trace_optimal_weight(self.density, theirs, tie))
