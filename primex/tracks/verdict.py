"""What a pool of raw readings says about the density that a method holds."""

import itertools
import statistics
from enum import Enum
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from primex.estimation.acquisition.descent import OUTLIER_COST
from primex.estimation.acquisition.fix import RIVAL_SCORE, Fix, Guess, SearchPrior, find_fix
from primex.estimation.acquisition.trajectory import Observation
from primex.estimation.gaussian import Array, Gaussian
from primex.estimation.reading import NANOSECONDS, Reading
from primex.estimation.sensor_model import is_vectorised, measure_each
from primex.fusion.plan import Plan
from primex.fusion.tick import Tick
from primex.networks.scenario import DIFFUSE_VARIANCE, loose_sigmas
from primex.tracks.pool import Entry, Pool

_FITS_SIGMAS = 5.0
_FAR_SIGMAS = 5.0
_MUCH_WIDER = 25.0
_YOUNG_STEPS = 3
_PATIENCE = 8
_PATIENCE_FOR_OTHERS = 64
"""Steps before a side is chosen: if nothing can tell the sides apart, and if some silent sensor could."""
_FRESH_STARTS_EVERY = 16
_REMEMBERED_PROBLEMS = 32
_solved: dict[object, tuple[Fix, Plan, list[Observation]]] = {}


class Finding(Enum):
    SOUND = "the method's density will do"
    OPEN = "it will not, and the readings do not fix a position yet"
    FOUND = "it said too little, and the fix replaces it"
    LOST = "it was wrong, and the fix replaces it"


class Verdict(NamedTuple):
    finding: Finding
    density: Gaussian
    """The fix, widened to cover whatever is still open."""
    is_ambiguous: bool = False


class Judge:
    """Solves the pool again in each step of a search, starting from what it found before."""

    def __init__(self, plan: Plan, tick: Tick, predicted: Gaussian, restarted: int) -> None:
        """`predicted` is from before this step's readings. `restarted` is when the track last began."""
        self._plan = plan
        self._began = tick
        self._predicted = predicted
        self._restarted = restarted
        self._position = plan.scenario.motion.position
        self._fix: Fix | None = None
        self._time = tick.time
        self._solves = 0

    def judge(self, tick: Tick, pool: Pool, held: Gaussian) -> Verdict:
        fix = self._fix = self._solve(tick, pool)
        widened = fix.covariance + fix.doubt
        own = Gaussian.from_moments(fix.mean, fix.covariance, held.origin)
        if is_open := self._is_vague(own, pool):
            # A curved ridge, such as one range's circle, strays from its tangent by up to its length.
            widened[self._position, self._position] += self._on_position(widened).trace() / 2
        patient = self._solves < (_PATIENCE_FOR_OTHERS if self._others_could_tell(fix, pool) else _PATIENCE)
        is_open |= patient and (len(fix.rivals) > 0 or fix.misfit > _FITS_SIGMAS)
        density = Gaussian.from_moments(fix.mean, widened, held.origin) if is_open else own

        mine = self._on_position(held.covariance)
        found = self._on_position(density.covariance)
        gap = (held.mean - fix.mean)[self._position]
        is_credible = fix.misfit <= max(_FITS_SIGMAS, fix.prior_misfit / 5)
        is_wrong = is_credible and float(gap @ np.linalg.lstsq(mine + found, gap)[0]) > _FAR_SIGMAS**2
        is_wrong |= is_credible and not fix.keeps_prior and not self._prior_is_diffuse
        is_lacking = mine.trace() > _MUCH_WIDER * found.trace() or self._is_vague(held, pool)
        if not (is_wrong or is_lacking):
            return Verdict(Finding.SOUND, held)
        finding = (
            Finding.OPEN
            if is_open
            else Finding.LOST
            if is_wrong and not (is_lacking and fix.keeps_prior)
            else Finding.FOUND
        )
        return Verdict(finding, density, not is_open and len(fix.rivals) > 0)

    def _solve(self, tick: Tick, pool: Pool) -> Fix:
        plan = self._plan
        motion = self._plan.scenario.motion
        starts = [self._predicted.mean]
        if self._fix:
            dt = (tick.time - self._time) / NANOSECONDS
            starts += [motion.move(state, dt) for state in (self._fix.mean, *self._fix.rivals)]
        self._time = tick.time
        self._solves = self._solves + pool.has_grown
        # The filter has used no reading that it could not linearise.
        used_until = self._restarted if self._is_vague(self._predicted, pool) else self._began.step - 1
        observations = [
            Observation(
                plan.sensor_list[entry.sensor],
                reading,
                (entry.time + reading.delay - tick.time) / NANOSECONDS,
                entry.step <= used_until,
            )
            for entry in self._since_last_gap(pool.entries())
            for reading in entry.readings
        ]
        # A plugin's model is called for one state at a time, so it is given less to do.
        most, directions = (64, 6) if all(is_vectorised(o.sensor.model) for o in observations) else (24, 3)
        if self._solves > 2 * _PATIENCE and self._solves % _FRESH_STARTS_EVERY:
            directions = 0
        since = (self._began.time - tick.time) / NANOSECONDS
        prior = SearchPrior(self._predicted.mean, self._predicted.covariance, since, self._penalty(pool))
        guess = _guess(plan)
        if self._began.step == 0:  # The user's prior is still fresh.
            guess = guess._replace(mean=motion.move(guess.mean, -since))
        observations = observations[:most]
        states = np.array(starts)
        # In one process, many nodes pose the same problem. The cache entry keeps the readings alive, so that
        # their ids cannot be reused.
        posed = [(id(each.reading), each.time, each.is_in_prior) for each in observations]
        problem = id(plan), *posed, self._predicted.block.tobytes(), *prior[2:], states.tobytes(), directions
        if problem not in _solved:
            if len(_solved) >= _REMEMBERED_PROBLEMS:
                _solved.clear()
            _solved[problem] = (
                find_fix(motion, observations, prior, guess, states, directions),
                plan,
                observations,
            )
        return _solved[problem][0]

    def _since_last_gap(self, entries: list[Entry]) -> list[Entry]:
        """Readings from before a long silence say nothing of the present, and would mislead the starts."""
        times = sorted({entry.time for entry in entries})
        intervals = [later - earlier for earlier, later in itertools.pairwise(times)]
        size = _guess(self._plan).sigmas[self._position[0]]
        noise = self._plan.scenario.motion.noise
        for time, interval in zip(times[:0:-1], intervals[::-1], strict=True):
            is_long = interval > 5 * statistics.median_low(intervals)
            if is_long and self._on_position(noise(interval / NANOSECONDS)).trace() > (0.1 * size) ** 2:
                return [entry for entry in entries if entry.time >= time]
        return entries

    @property
    def _prior_is_diffuse(self) -> bool:
        return bool(self._on_position(self._predicted.covariance).trace() >= DIFFUSE_VARIANCE)

    def _penalty(self, pool: Pool) -> float:
        """Garbage from one or two sensors can look like a target, so it must last to be believed."""
        if self._prior_is_diffuse:
            return RIVAL_SCORE + 1
        is_young = self._began.step <= self._restarted + _YOUNG_STEPS
        return OUTLIER_COST * (1.3 if is_young or len(pool.latest()) > 2 else 4.5)

    def _is_vague(self, density: Gaussian, pool: Pool) -> bool:
        """Whether half of the pool's sensors or more cannot linearise a reading at this density."""
        innovation = self._plan.filter.innovation
        sensors = self._plan.sensor_list
        vague = [innovation(sensors[e.sensor], e.readings[-1], density).is_vague for e in pool.latest()]
        return 2 * sum(vague) >= len(vague)

    def _others_could_tell(self, fix: Fix, pool: Pool) -> bool:
        """Whether a sensor that has not been heard from would read the nearest rival differently."""
        heard = {entry.sensor for entry in pool.latest()}
        for number, sensor in enumerate(self._plan.sensor_list if len(fix.rivals) else ()):
            if number not in heard and not sensor.objection(Reading(np.zeros((len(sensor.columns), 1)))):
                z = measure_each(sensor.model, np.column_stack([fix.mean, fix.rivals[0]]))
                if np.abs(sensor.whitener @ sensor.model.wrapped(z[:, 0] - z[:, 1])).max() > _FITS_SIGMAS:
                    return True
        return False

    def _on_position(self, covariance: Array) -> Array:
        return covariance[np.ix_(self._position, self._position)]


@lru_cache(maxsize=4)
def _guess(plan: Plan) -> Guess:
    motion = plan.scenario.motion
    mean, covariance = plan.start
    size = plan.layout_size
    # A target seldom crosses the whole layout in two seconds. One sensor alone gives no such hint.
    sigmas = loose_sigmas(motion, size or 300.0, max(5.0, size / 2) if size else 150.0)
    if not (plan.scenario.prior or plan.scenario.targets.speed):
        return Guess(mean, sigmas)
    given = np.sqrt(covariance.diagonal())
    others = np.array([k not in motion.position for k in range(len(mean))]) & (
        given**2 < DIFFUSE_VARIANCE / 2
    )
    return Guess(mean, np.where(others, np.maximum(sigmas, given), sigmas))
