"""`primex-random-gossip`: fuse with one neighbour, chosen uniformly."""

from collections.abc import Sequence

from primex.methods.node import Message, Node
from primex.registry import register


@register("primex-random-gossip")
class RandomGossip(Node):
    def fuse(self, messages: Sequence[Message]) -> None:
        if heard := self.heard():
            self.absorb(heard[int(self.chance("gossip") * len(heard))])
