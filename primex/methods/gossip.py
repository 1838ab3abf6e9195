"""`primex-gossip`: fuse with the one neighbour that has the most to offer (section IV-C of the paper)."""

from collections.abc import Sequence

from primex.methods.node import Message, Node
from primex.registry import register


@register("primex-gossip")
class GreedyGossip(Node):
    batchable = codes_only = True

    def fuse(self, messages: Sequence[Message]) -> None:
        if self.latest:
            lacking = ~self.code
            self.absorb(max(self.heard(), key=lambda message: self.count(message.code & lacking)))
