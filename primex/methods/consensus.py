"""`primex-consensus`: fuse with every neighbour in turn (section IV-B of the paper)."""

from collections.abc import Sequence

from primex.methods.node import Message, Node
from primex.registry import register


@register("primex-consensus")
class Consensus(Node):
    batchable = codes_only = True
    absorbs_all = True

    def fuse(self, messages: Sequence[Message]) -> None:
        for message in messages:
            if message.code | self.code != self.code:
                self.absorb(message)
