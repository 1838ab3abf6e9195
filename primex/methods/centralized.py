"""`centralized`: every node is given the estimate of one filter over all readings."""

from primex.methods.local import Local
from primex.registry import register


@register("centralized")
class Centralized(Local):
    codes_only = True
    schedule = "centre"
