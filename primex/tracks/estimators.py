"""The algorithms that tracks are made with."""

import copy
from functools import cached_property

from primex.acquisition.divergence import DivergenceDetector
from primex.acquisition.fix import Fix, FixProblem, find_fix
from primex.association.multi_target import MultiTargetFilter
from primex.plan import Plan


class Estimators:
    """A simulator overrides them to share work between its nodes, and a study to carry many runs at once."""

    def __init__(self, plan: Plan) -> None:
        self.plan = plan

    def of_node(self, name: str) -> "Estimators":
        """For a node that counts the sensors in a table of its own."""
        own = copy.copy(self)
        own.plan = self.plan.of_node(name)
        vars(own).pop("multi_target_filter", None)
        return own

    def find_fix(self, problem: FixProblem) -> Fix:
        return find_fix(problem)

    def divergence_detector(self, sigmas: float) -> DivergenceDetector:
        return DivergenceDetector(sigmas)

    @cached_property
    def multi_target_filter(self) -> MultiTargetFilter:
        return MultiTargetFilter(self.plan)
