"""A window of measurements and the filter over them, which takes late arrivals exactly."""

from collections import deque
from dataclasses import dataclass, field

from primex.estimation.gaussian import Gaussian
from primex.estimation.reading import NANOSECONDS, Readings
from primex.fusion.plan import Plan


@dataclass(slots=True)
class _Step:
    time: int
    dt: float
    readings: dict[int, Readings] = field(default_factory=dict)
    predicted: Gaussian | None = None
    filtered: Gaussian | None = None
    restart: Gaussian | None = None
    """What an acquisition put in place of all the readings up to here."""


class History:
    """Filters lazily: a late measurement only marks where the next reading of `density` must restart."""

    def __init__(self, plan: Plan, prior: Gaussian) -> None:
        self._plan = plan
        self.base = prior
        """The density from before the oldest step in the window."""
        self._steps: deque[_Step] = deque()
        self._valid = 0

    def open_step(self, time: int, start: int) -> None:
        since = self._steps[-1].time if self._steps else start
        self._steps.append(_Step(time, (time - since) / NANOSECONDS))
        if 0 < self._plan.settings.window < len(self._steps):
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

    def restart(self, density: Gaussian) -> None:
        if self._steps:
            self._steps[-1].restart = density
            self._valid = min(self._valid, len(self._steps) - 1)
        else:
            self.base = density

    def rebase(self, base: Gaussian) -> None:
        self.base, self._valid = base, 0
        self._steps[0].predicted = None

    @property
    def density(self) -> Gaussian:
        return self._filtered(len(self._steps) - 1)

    @property
    def predicted(self) -> Gaussian:
        return self._predicted(len(self._steps) - 1)

    def _predicted(self, position: int) -> Gaussian:
        before, step = self._filtered(position - 1) if position else self.base, self._steps[position]
        if step.predicted is None:
            step.predicted = self._plan.filter.predict(before, step.dt)
        return step.predicted

    def _filtered(self, position: int) -> Gaussian:
        plan, steps = self._plan, self._steps
        for k in range(self._valid, position + 1):
            step = steps[k]
            observations = [
                (plan.sensor_list[sensor], step.readings[sensor]) for sensor in sorted(step.readings)
            ]
            step.filtered = step.restart or plan.filter.update(self._predicted(k), observations)
            self._valid = k + 1
            if k + 1 < len(steps):
                steps[k + 1].predicted = None
        return steps[position].filtered or self.base
