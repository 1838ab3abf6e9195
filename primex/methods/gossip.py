"""`primex-gossip`: fuse with the one neighbour that has the most to offer (section IV-C of the paper)."""

from collections.abc import Sequence

from primex.methods.node import Message, Node
from primex.registry import register


@register("primex-gossip")
class GreedyGossip(Node):
    batchable = codes_only = True

    def fuse(self, messages: Sequence[Message]) -> None:
        if heard := self.heard():
            lacking = ~self.code
            count = self.count
            offers = [count(message.code & lacking) for message in heard]
            if most := max(offers):
                self.absorb(heard[offers.index(most)])
