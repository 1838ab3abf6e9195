"""`inverse-ci`: inverse covariance intersection with each neighbour in turn, for the smallest trace.

Noack, Sijs, Reinhardt and Hanebeck, "Decentralized Data Fusion with Inverse Covariance Intersection", 2017.
"""

from collections.abc import Sequence

from primex.fusion.rules import TIES, inverse_intersection
from primex.methods.node import Message, Node
from primex.registry import register_unless_taken


@register_unless_taken("inverse-ci")
class InverseIntersection(Node):
    batchable = True
    triggered = sends_code = False

    def fuse(self, messages: Sequence[Message]) -> None:
        for message in messages:
            self.density = inverse_intersection(
                self.density, message.density, TIES[self.plan.settings.ci_tie]
            )
