"""`jpda`: joint probabilistic data association, which weighs each reading by its chance of being the track's.

Fortmann, Bar-Shalom and Scheffe, IEEE Journal of Oceanic Engineering 8, 1983.
"""

from primex.association.associators.associator import Associator, Pairs
from primex.estimation.stacks import Array
from primex.registry import register


@register("jpda")
class JointProbabilisticDataAssociation(Associator):
    def probabilities(self, pairs: Pairs) -> Array:
        return pairs.marginals
