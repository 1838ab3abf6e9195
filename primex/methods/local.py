"""`local`: no communication, so that each node has only its own sensor."""

from collections.abc import Sequence

from primex.methods.node import Message, Node
from primex.registry import register


@register("local")
class Local(Node):
    batchable = codes_only = True
    triggered = False
    schedule = "alone"

    def fuse(self, messages: Sequence[Message]) -> None:
        pass
