"""`primex-consensus`: fuse with every neighbour in turn (section IV-B of the paper)."""

from collections.abc import Sequence

from primex.fusion.rules import blend, memoryless_weight
from primex.methods.node import Message, Node
from primex.registry import register


@register("primex-consensus")
class Consensus(Node):
    batchable = codes_only = True
    absorbs_all = True

    def fuse(self, messages: Sequence[Message]) -> None:
        # The weights depend on the codes alone, and a weight of 1 undoes all the blends before it.
        code = self.code
        count = self.count
        blends: list[tuple[Message, float]] = []
        for message in messages:
            if (joined := message.code | code) != code:
                weight = 1.0 if joined == message.code else memoryless_weight(code, message.code, count)
                if weight == 1:
                    blends.clear()
                blends.append((message, weight))
                code = joined
        for message, weight in blends:
            self.density = blend(self.density, message.density, weight)
        self.code = code
