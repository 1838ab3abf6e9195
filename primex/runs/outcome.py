"""What a step came to, and the running totals of a run."""

import math
from collections import Counter
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from primex.estimation.gaussian import Array
from primex.fusion.plan import Plan
from primex.fusion.tick import Tick
from primex.inputs.steps import Step
from primex.runs.network import States, Turn


@dataclass(slots=True)
class Outcome:
    """One finished step. Each error is an array over runs, or None without truth."""

    tick: Tick
    step: Step
    turns: list[Turn]
    states: States
    means: Array
    """(present nodes, n, runs)"""
    covariances: Array
    rmse: Array | None = None
    nees: Array | None = None
    central_rmse: Array | None = None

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

    def __init__(self, plan: Plan) -> None:
        self._plan = plan
        self.steps = self.scored_steps = self.transmissions = self.size = 0
        self.seconds = 0.0
        self._errors = dict.fromkeys(("rmse", "nees", "central_rmse"), 0.0)
        self._squares = self._central_squares = 0.0
        self._scored_estimates = 0
        self._absent: Counter[int] = Counter()

    def record(self, outcome: Outcome) -> None:
        self.steps += 1
        self.transmissions += outcome.transmissions
        self.size += outcome.size
        if outcome.rmse is not None:
            self.scored_steps += 1
            for name in self._errors:
                value = getattr(outcome, name)
                self._errors[name] += np.nan if value is None else float(value[0])
            self._scored_estimates += len(outcome.means)
            self._squares += len(outcome.means) * outcome.rmse.item(0) ** 2
            if outcome.central_rmse is not None:
                self._central_squares += outcome.central_rmse.item(0) ** 2
        if len(outcome.states.nodes) < len(self._plan.topology.names):
            self._absent.update(set(range(len(self._plan.topology.names))).difference(outcome.states.nodes))

    def summary(self) -> dict[str, Any]:
        """The figures of the first (usually the only) run."""
        settings, names = self._plan.settings, self._plan.topology.names
        errors = {
            k: v / self.scored_steps if self.scored_steps and v == v else None
            for k, v in self._errors.items()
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
                errors["central_rmse"] and math.sqrt(self._central_squares / self.scored_steps)
            ),
            "free_running": settings.free_running,
            "period": self._plan.scenario.period if settings.free_running else None,
            "messages_per_node_and_step": self.transmissions / (len(names) * self.steps or 1),
        }
