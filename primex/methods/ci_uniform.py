"""`ci-uniform`: covariance intersection that averages a node and all the neighbours that it heard."""

from collections.abc import Sequence

from primex.estimation.gaussian import weighted_product
from primex.methods.node import Message, Node
from primex.registry import register


@register("ci-uniform")
class UniformIntersection(Node):
    batchable = codes_only = True
    triggered = sends_code = False

    def fuse(self, messages: Sequence[Message]) -> None:
        densities = [self.density, *(message.density for message in messages)]
        self.density = weighted_product(densities, [1 / len(densities)] * len(densities))
