"""A window of measurements and the filter over them, which takes late arrivals exactly."""

from collections import deque
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Generic, TypeVar

from primex.estimation.reading import NANOSECONDS, Readings

State = TypeVar("State")


@dataclass(slots=True)
class _Step(Generic[State]):
    number: int
    time: int
    dt: float
    readings: dict[int, Readings] = field(default_factory=dict)
    predicted: State | None = None
    filtered: State | None = None
    restart: State | None = None
    """What an acquisition put in place of all the readings up to here."""


class History(Generic[State]):
    """Filters lazily: a late measurement only marks where the next reading of `state` must restart."""

    def __init__(
        self,
        window: int,
        base: State,
        predict: Callable[[State, float], State],
        update: Callable[[State, int, int, Mapping[int, Readings]], State],
    ) -> None:
        """`update` takes the prediction, the step, its time, and the readings by their sensor's place."""
        self._window = window
        self._predict = predict
        self._update = update
        self.base = base
        """The state from before the oldest step in the window."""
        self._steps: deque[_Step[State]] = deque()
        self._valid = 0

    def open_step(self, number: int, time: int, start: int) -> None:
        since = self._steps[-1].time if self._steps else start
        self._steps.append(_Step(number, time, (time - since) / NANOSECONDS))
        if 0 < self._window < len(self._steps):
            self.base = self._filtered(0)
            self._steps.popleft()
            self._valid -= 1

    def add(self, age: int, sensor: int, readings: Readings) -> None:
        self._steps[-1 - age].readings[sensor] = readings
        self._valid = min(self._valid, len(self._steps) - 1 - age)

    def readings(self, age: int, sensor: int) -> Readings:
        return self._steps[-1 - age].readings[sensor]

    def latest(self) -> list[tuple[int, Readings]]:
        """This step's readings, in the sensors' order."""
        return sorted(self._steps[-1].readings.items())

    def restart(self, state: State, age: int = 0) -> None:
        if self._steps:
            self._steps[-1 - age].restart = state
            self._valid = min(self._valid, len(self._steps) - 1 - age)
        else:
            self.base = state

    def last_start(self) -> tuple[State, int | None]:
        """The latest restart in the window and its age, or else the base."""
        restarts = ((step.restart, age) for age, step in enumerate(reversed(self._steps)) if step.restart)
        return next(restarts, (self.base, None))

    def rebase(self, base: State) -> None:
        self.base = base
        self._valid = 0
        self._steps[0].predicted = None

    @property
    def state(self) -> State:
        return self._filtered(len(self._steps) - 1)

    @property
    def predicted(self) -> State:
        return self._predicted(len(self._steps) - 1)

    def _predicted(self, position: int) -> State:
        before = self._filtered(position - 1) if position else self.base
        step = self._steps[position]
        if step.predicted is None:
            step.predicted = self._predict(before, step.dt)
        return step.predicted

    def _filtered(self, position: int) -> State:
        steps = self._steps
        for k in range(self._valid, position + 1):
            step = steps[k]
            step.filtered = step.restart or self._update(
                self._predicted(k), step.number, step.time, step.readings
            )
            self._valid = k + 1
            if k + 1 < len(steps):
                steps[k + 1].predicted = None
        return steps[position].filtered or self.base
