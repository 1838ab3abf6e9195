"""The result of a step, and the running totals of a run."""

import math
from collections import Counter
from collections.abc import Set
from dataclasses import dataclass, field
from typing import Any, Protocol

from primex.drivers.network import States, Turn
from primex.estimation.stacks import Array
from primex.fusion.tick import Tick
from primex.inputs.steps import Step
from primex.plan import Plan


@dataclass(slots=True)
class Outcome:
    """One finished step. Each error is an array over runs, or None without truth."""

    tick: Tick
    step: Step
    turns: list[Turn]
    states: States
    means: Array
    """(the rows of `states`, n, runs)"""
    covariances: Array
    has_labels: bool
    """Whether the targets are named or associated. Released formats have one form for that, and one not."""
    rmse: Array | None = None
    nees: Array | None = None
    central_rmse: Array | None = None
    covered: int = 0
    """How many of the first run's scored estimates have the truth in their 95 % region of position."""
    gospa: dict[str, float] = field(default_factory=dict)
    """Means over the nodes, under the summary's keys. This and the next two need several targets."""
    errors: dict[int, tuple[float, float]] = field(default_factory=dict)
    """For each row that has a truth, its squared distance from it and its NEES."""
    central_errors: dict[str, float] = field(default_factory=dict)
    """The distance of each of the centralized tracks that has a truth."""

    @property
    def transmissions(self) -> int:
        return sum(len(turn.senders) for turn in self.turns)

    @property
    def size(self) -> int:
        return sum(turn.size for turn in self.turns)


class Observer(Protocol):
    def record(self, outcome: Outcome) -> None: ...


class Totals:
    """Sums over the steps so far. Its size does not grow with them."""

    def __init__(self, plan: Plan, places: Set[int]) -> None:
        """`places` are those of the nodes that should take each step."""
        self._plan = plan
        self._places = places
        self.steps = self.scored_steps = self.transmissions = self.size = 0
        self.seconds = 0.0
        self._errors = dict.fromkeys(("rmse", "nees", "central_rmse"), 0.0)
        self._counts: Counter[str] = Counter()
        self._squares = self._central_squares = 0.0
        self._scored_estimates = self._central_estimates = self._covered = 0
        self._absent: Counter[int] = Counter()

    def record(self, outcome: Outcome) -> None:
        self.steps += 1
        for turn in outcome.turns:
            self.transmissions += len(turn.senders)
            self.size += turn.size
        if outcome.rmse is not None:
            self.scored_steps += 1
            for name in self._errors:
                if (value := getattr(outcome, name)) is not None:
                    self._errors[name] += value.item(0)
                    self._counts[name] += 1
            rows = len(outcome.errors or outcome.means)
            self._scored_estimates += rows
            self._covered += outcome.covered
            self._squares += rows * outcome.rmse.item(0) ** 2
            if outcome.central_rmse is not None:
                tracks = len(outcome.central_errors) or 1
                self._central_estimates += tracks
                self._central_squares += tracks * outcome.central_rmse.item(0) ** 2
        if len(outcome.states.running) < len(self._places):
            self._absent.update(self._places - set(outcome.states.running))

    def summary(self) -> dict[str, Any]:
        """The figures of the first (usually the only) run."""
        settings = self._plan.settings
        names = self._plan.topology.names
        errors = {
            k: v / self._counts[k] if self._counts[k] and v == v else None for k, v in self._errors.items()
        }
        chances = len(names) * self._plan.chances * self.steps
        return {
            "method": settings.method,
            "nodes": len(names),
            "steps": self.steps,
            "rounds": settings.rounds,
            "rmse": errors["rmse"],
            "nees": errors["nees"],
            "transmissions": self.transmissions,
            "transmission_rate": self.transmissions / chances if chances else 0.0,
            "bytes_sent": self.size,
            "seconds_per_step": self.seconds / self.steps if self.steps else 0.0,
            "centralized_rmse": errors["central_rmse"],
            "scored_steps": self.scored_steps,
            "absent": {names[k]: steps for k, steps in sorted(self._absent.items())},
            "overall_rmse": errors["rmse"] and math.sqrt(self._squares / self._scored_estimates),
            "centralized_overall_rmse": (
                errors["central_rmse"] and math.sqrt(self._central_squares / self._central_estimates)
            ),
            "free_running": settings.free_running,
            "period": self._plan.scenario.period if settings.free_running else None,
            "messages_per_node_and_step": self.transmissions / (len(names) * self.steps or 1),
            "scope": settings.scope or None,
            "coverage": self._covered / self._scored_estimates if self._scored_estimates else None,
        }
