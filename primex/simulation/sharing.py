"""Estimators for many nodes in one process. Nodes often do the very same work, and here it is done once.

Each result is what the node would have worked out alone, so no digit depends on this file.
"""

from collections.abc import Callable, Hashable, Mapping
from functools import cached_property, lru_cache, partial
from typing import Generic, TypeVar

from primex.acquisition.fix import Fix, FixProblem
from primex.association.locating import Fixes
from primex.association.multi_target import MultiTargetFilter, TrackerState
from primex.estimation.filter import Filter
from primex.estimation.gaussian import Gaussian
from primex.estimation.reading import Readings
from primex.estimation.sensor import Sensor
from primex.plan import Plan
from primex.tracks.estimators import Estimators

K = TypeVar("K")
V = TypeVar("V")

_KEPT = 256
"""Results of each kind. Nodes repeat each other within a step, so few are needed."""


class _Recent(Generic[K, V]):
    def __init__(self) -> None:
        self._values: dict[K, tuple[V, object]] = {}

    def get(self, key: K, make: Callable[[], V], keep_alive: object = None) -> V:
        """A key may hold the ids of objects that are in `keep_alive`, since those cannot be reused."""
        found = self._values.get(key)
        if found is None:
            if len(self._values) >= _KEPT:
                del self._values[next(iter(self._values))]
            found = self._values[key] = make(), keep_alive
        return found[0]


class _SharedFilter(Filter):
    """Many nodes end a step with the very same density."""

    @cached_property
    def _predictions(self) -> Callable[[Gaussian, float], Gaussian]:
        return lru_cache(_KEPT)(super().predict)

    def predict(self, density: Gaussian, dt: float) -> Gaussian:
        return self._predictions(density, dt)


class _SharedMultiTargetFilter(MultiTargetFilter):
    """Nodes that flood their scans pass through the same states."""

    def __init__(self, plan: Plan) -> None:
        super().__init__(plan)
        self._states = _Recent[Hashable, TrackerState]()
        self._reported = _Recent[int, list[tuple[str, Gaussian]]]()
        self._fixes = _Recent[Hashable, Fixes]()

    def next(self, before: TrackerState, step: int, time: int, scans: Mapping[int, Readings]) -> TrackerState:
        scans = dict(sorted(scans.items()))
        key = id(before), step, time, *scans, *map(id, scans.values())
        return self._states.get(key, partial(super().next, before, step, time, scans), (before, scans))

    def reported(self, state: TrackerState) -> list[tuple[str, Gaussian]]:
        return self._reported.get(id(state), partial(super().reported, state), state)

    def locate(self, sensor: Sensor, readings: Readings) -> Fixes:
        return self._fixes.get((sensor, id(readings)), partial(super().locate, sensor, readings), readings)


class SharedEstimators(Estimators):
    def __init__(self, plan: Plan) -> None:
        super().__init__(plan.with_filter(_SharedFilter))
        self._fixes = _Recent[Hashable, Fix]()

    def find_fix(self, problem: FixProblem) -> Fix:
        prior = problem.prior
        observations = [(id(each.reading), each.time, each.is_in_prior) for each in problem.observations]
        arrays = prior.mean, prior.covariance, problem.guess.mean, problem.starts
        key = (
            *observations,
            *(each.tobytes() for each in arrays),
            prior.time,
            prior.penalty,
            problem.directions,
        )
        return self._fixes.get(key, partial(super().find_fix, problem), problem)

    @cached_property
    def multi_target_filter(self) -> MultiTargetFilter:
        return _SharedMultiTargetFilter(self.plan)
