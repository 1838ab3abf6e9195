"""The last readings of a few sensors, filtered again with something changed to see whether they then fit."""

import itertools
import statistics
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence, Set
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from primex.estimation.gaussian import Gaussian
from primex.estimation.reading import Readings
from primex.fusion.plan import Plan
from primex.fusion.tick import Tick
from primex.health.diagnosis import surprise
from primex.health.statistics import SensorHealth
from primex.networks.scenario import Scenario
from primex.runs.central import CentralFilter

FITS = 3.5
"""The surprise up to which a replay fits. It is stricter than an alarm, since few replays are looked at."""
_HOPELESS = 9.0
_LOOK_EVERY = 4
_SETTLING_READINGS = 2
_WIDER_START = 25.0
# A replay may have to find the target first. A bad sensor would keep it searching, which is slow.
_MOST_SEARCH_STEPS = 12


class Moment(NamedTuple):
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
    def surprise(self) -> float:
        return max(map(surprise, self.used.values()), default=0.0)

    @property
    def fits(self) -> bool:
        return self.is_settled and self.surprise < FITS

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
    return Plan(plan.topology, Scenario.from_document(document, plan.scenario.source), plan.settings)


def replay(
    plan: Plan,
    moments: Sequence[Moment],
    sensors: Sequence[str],
    left_out: Set[str] = frozenset(),
    *,
    whole: bool = False,
    searches: bool = True,
) -> Replay:
    """Each track starts from its first density. Unless it is to be `whole`, it ends once it cannot fit."""
    healths = {name: SensorHealth(plan.sensors[name], plan.scenario) for name in sensors}
    result = Replay(
        {name: health for name, health in healths.items() if name not in left_out},
        {name: health for name, health in healths.items() if name in left_out},
    )
    squares = []
    searched = Counter[str]()
    seen = Counter[tuple[str, str]]()
    tracks: dict[str, tuple[CentralFilter, Iterator[int], int]] = {}
    for step, (time, readings, density, label) in enumerate(moments):
        if label not in tracks:
            start = Gaussian.from_moments(density.mean, _WIDER_START * density.covariance, plan.origin)
            tracks[label] = CentralFilter(plan, start=start), itertools.count(), time
            tracks[label][0].may_search &= searches
        central, steps, began = tracks[label]
        central.step(Tick(next(steps), time, began), {k: readings[k] for k in result.used if k in readings})
        for name in filter(readings.__contains__, healths):
            health = healths[name]
            against = central.density if name in left_out else central.predicted
            innovations = [plan.filter.innovation(health.sensor, each, against) for each in readings[name]]
            settled = central.is_settled and seen[label, name] >= _SETTLING_READINGS
            seen[label, name] += len(innovations)
            health.observe(innovations, settled, label)
            if settled and name not in left_out:
                moved = central.density.mean - innovations[0].x
                squares += [np.mean((each.v - each.B @ moved) ** 2) for each in innovations]
        if central.may_search and central.search.pool:
            searched[label] += 1
            central.may_search = central.search.is_open and searched[label] < _MOST_SEARCH_STEPS
        if not whole and step % _LOOK_EVERY == 0 and result.surprise > _HOPELESS:
            break
    result.leftover = float(np.mean(squares)) if squares else 0.0
    return result


def latest(moments: Sequence[Moment], sensors: Sequence[str], most: int) -> list[Moment]:
    """The latest moments in which these sensors read, with their readings only, up to `most` of them."""
    chosen = []
    for moment in reversed(moments):
        if most > 0 and (own := {k: moment.readings[k] for k in sensors if k in moment.readings}):
            chosen.append(moment._replace(readings=own))
            most -= sum(map(len, own.values()))
    return chosen[::-1]
