"""The last readings of a few sensors, filtered again with something changed to see whether they then fit."""

import itertools
import statistics
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence, Set
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from primex.calibration.health.diagnosis import z_score
from primex.calibration.health.statistics import SensorHealth
from primex.estimation.filter import MeasurementUpdate
from primex.estimation.gaussian import Gaussian
from primex.estimation.reading import Readings
from primex.fusion.tick import Tick
from primex.networks.scenario import Scenario
from primex.plan import Plan
from primex.tracks.estimators import Estimators
from primex.tracks.track import Track

FITS = 3.5
"""The z-score up to which a replay fits. It is stricter than an alarm, since few replays are looked at."""
_HOPELESS = 9.0
_LOOK_EVERY = 4
_SETTLING_READINGS = 2
_WIDER_START = 25.0
# A replay may have to find the target first. A bad sensor would keep it acquiring, which is slow.
_MOST_ACQUIRING_STEPS = 12


class RecordedStep(NamedTuple):
    time: int
    readings: Mapping[str, Readings]
    density: Gaussian
    """The central filter's, after them."""
    label: str = ""


@dataclass
class Replay:
    used: dict[str, SensorHealth]
    left_out: dict[str, SensorHealth]
    """Judged against the track of the others."""
    leftover: float = 0.0
    """The mean squared residual after the update, in sigmas. It is below 1 if the sensors agree."""

    @property
    def is_settled(self) -> bool:
        totals = [health.totals for health in self.used.values()]
        return 2 * sum(t.judged for t in totals) > sum(t.readings for t in totals)

    @property
    def z_score(self) -> float:
        return max(map(z_score, self.used.values()), default=0.0)

    @property
    def fits(self) -> bool:
        return self.is_settled and self.z_score < FITS

    @property
    def scatter(self) -> float:
        """How far the predictions were from the readings, whatever their sigmas. Only ratios have meaning."""
        squares = [sums.wrr / sums.w for health in self.used.values() for sums in health.recent if sums.wrr]
        return statistics.geometric_mean(squares or [1.0])

    def mean(self, name: str) -> float:
        """One of the `Sums` of the sensors in use, for each value that they read."""
        columns = [sums for health in self.used.values() for sums in health.recent]
        return float(sum(getattr(sums, name) for sums in columns) / max(1, sum(sums.n for sums in columns)))


def varied(plan: Plan, **changes: Any) -> Plan:
    """The plan with acquisition on, and these keys of the scenario changed."""
    document = plan.document()["scenario"] | {"acquire": True} | changes
    return Plan.of(plan.topology, Scenario.from_document(document, plan.scenario.source), plan.settings)


def replay(
    plan: Plan,
    history: Sequence[RecordedStep],
    sensors: Sequence[str],
    left_out: Set[str] = frozenset(),
    *,
    whole: bool = False,
    acquires: bool = True,
) -> Replay:
    """Each track starts from its first density. Unless it is to be `whole`, it ends once it cannot fit."""
    healths = {name: SensorHealth(plan.sensors[name], plan.scenario) for name in sensors}
    result = Replay(
        {name: health for name, health in healths.items() if name not in left_out},
        {name: health for name, health in healths.items() if name in left_out},
    )
    estimators = Estimators(plan)
    squares = []
    acquiring = Counter[str]()
    seen = Counter[tuple[str, str]]()
    tracks: dict[str, tuple[Track, Iterator[int], int]] = {}
    for step, (time, readings, density, label) in enumerate(history):
        if label not in tracks:
            start = Gaussian.from_moments(density.mean, _WIDER_START * density.covariance, plan.origin)
            central = Track.central(estimators)
            central.method.restart(start)
            central.may_acquire &= acquires
            tracks[label] = central, itertools.count(), time
        central, steps, began = tracks[label]
        used = {name: readings[name] for name in result.used if name in readings}
        central.begin_step(Tick(next(steps), time, began), used)
        central.end_step()
        for name in filter(readings.__contains__, healths):
            health = healths[name]
            if name in left_out:
                update = MeasurementUpdate(plan.filter, central.density, health.sensor, readings[name])
            else:
                update = central.method.measurement_update(name, readings[name])
            innovations = update.innovations
            settled = central.is_settled and seen[label, name] >= _SETTLING_READINGS
            seen[label, name] += len(innovations)
            health.observe(innovations, settled, label)
            if settled and name not in left_out:
                moved = central.density.mean - innovations[0].x
                squares += [np.mean((each.v - each.B @ moved) ** 2) for each in innovations]
        if central.may_acquire and central.acquisition.buffer:
            acquiring[label] += 1
            central.may_acquire = central.acquisition.is_open and acquiring[label] < _MOST_ACQUIRING_STEPS
        if not whole and step % _LOOK_EVERY == 0 and result.z_score > _HOPELESS:
            break
    result.leftover = float(np.mean(squares)) if squares else 0.0
    return result


def latest(history: Sequence[RecordedStep], sensors: Sequence[str], most: int) -> list[RecordedStep]:
    """The latest steps in which these sensors read, with their readings only, up to `most` of them."""
    chosen = []
    for recorded in reversed(history):
        if most > 0 and (own := {k: recorded.readings[k] for k in sensors if k in recorded.readings}):
            chosen.append(recorded._replace(readings=own))
            most -= sum(map(len, own.values()))
    return chosen[::-1]
