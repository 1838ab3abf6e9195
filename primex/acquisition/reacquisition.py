"""Deciding whether the fix from raw readings should replace the density that a method holds.

The density is wrong if the gap d in position fails a chi-square gate on dᵀ (P_held + P_fix)⁻¹ d.
That is the test of track-to-track association (Bar-Shalom, IEEE TAC 26, 1981), without the cross-covariance.
"""

import itertools
import statistics
from collections.abc import Callable
from enum import Enum
from typing import NamedTuple

import numpy as np

from primex.acquisition.buffer import BufferEntry, ReadingBuffer
from primex.acquisition.fix import RIVAL_SCORE, Fix, FixProblem, Guess, PriorHypothesis
from primex.acquisition.levenberg_marquardt import OUTLIER_COST
from primex.acquisition.trajectory import Observation
from primex.estimation.gaussian import Gaussian, squared_sigmas
from primex.estimation.motion import AXES
from primex.estimation.reading import NANOSECONDS, Reading
from primex.estimation.sensor_model import is_vectorised, measure_each
from primex.estimation.stacks import Array
from primex.fusion.tick import Tick
from primex.networks.scenario import DIFFUSE_VARIANCE, loose_sigmas
from primex.plan import Plan

_FITS_SIGMAS = 5.0
"""A fix explains the readings if most are within this many sigmas of it."""
_FAR_SIGMAS = 5.0
"""The gate between the density and the fix."""
_MUCH_WIDER = 25.0
"""A density with five times the fix's sigma is worth replacing, even where it is not wrong."""
_YOUNG_STEPS = 3
"""So soon after a start, a track is given up more readily."""
# The solves before one of two mirror images is chosen: if nothing can tell them apart, and if a sensor that
# has not been heard could.
_TIMEOUT = 8
_TIMEOUT_FOR_OTHERS = 64
# In metres. Over a smaller area the target may be in a building or a mine, and sensors that are lower are
# under water.
_WIDE_AREA = 1e4
_LOWEST_LAND = 50.0
# In metres a second, for an aircraft. Like every guess, they give way to the readings.
_AIRSPEED_SIGMA = 300.0
_CLIMB_SIGMA = 15.0
_EFFORT = 64, 6
"""The most observations in a solve, and the starts on each ring."""
_PLUGIN_EFFORT = 24, 3
_PENALTY = 1.3
"""What a fix must gain against the prior, in outliers' costs. See `_penalty`."""
_WARY_PENALTY = 4.5
_FRESH_STARTS_EVERY = 16
"""A long acquisition mostly refines what it has found, which takes a fraction of the time."""


class Status(Enum):
    SOUND = "the method's density is good enough, and stays"
    OPEN = "it is not, and the readings do not fix a position yet"
    FOUND = "it was too vague, and the fix replaces it"
    LOST = "it was wrong, and the fix replaces it"


class Assessment(NamedTuple):
    status: Status
    density: Gaussian
    """The one to give out. While the status is open, that is the fix, widened to cover its rivals."""
    is_ambiguous: bool = False
    """True if the fix was chosen among several places that fit alike."""

    @property
    def restarts(self) -> bool:
        """Whether the filter must start again from `density`."""
        return self.status in (Status.FOUND, Status.LOST)


class Reacquisition:
    """Solves the buffer again in each step of an acquisition, starting from what it found before."""

    def __init__(
        self, plan: Plan, solve: Callable[[FixProblem], Fix], tick: Tick, predicted: Gaussian, restarted: int
    ) -> None:
        """`predicted` is from before this step's readings. `restarted` is when the track last began."""
        self._plan = plan
        self._solve = solve
        self._began = tick
        self._predicted = predicted
        self._restarted = restarted
        self._position = plan.scenario.motion.position
        self._guess = _guess(plan)
        self._fix: Fix | None = None
        self._time = tick.time
        self._solves = 0

    def assess(self, tick: Tick, buffer: ReadingBuffer, held: Gaussian) -> Assessment:
        """Set the method's density, `held`, against the fix at the end of this step."""
        self._solves += buffer.has_grown
        fix = self._fix = self._solve(self._problem(tick, buffer))
        self._time = tick.time
        density, is_open = self._density_of(fix, buffer)

        mine = self._on_position(held.covariance)
        found = self._on_position(density.covariance)
        gap = (held.mean - fix.mean)[self._position]
        is_credible = fix.misfit <= max(_FITS_SIGMAS, fix.prior_misfit / 5)
        is_far = is_credible and squared_sigmas(gap, mine + found) > _FAR_SIGMAS**2
        refutes_prior = is_credible and not fix.keeps_prior and not self._prior_is_diffuse
        is_wrong = is_far or refutes_prior
        is_lacking = _width_ratio(mine, found) > _MUCH_WIDER or self._is_vague(held, buffer)

        if not (is_wrong or is_lacking):
            return Assessment(Status.SOUND, held)
        if is_open:
            return Assessment(Status.OPEN, density)
        # A track that claimed no place cannot have been wrong about it.
        is_lost = is_wrong and not (self._prior_is_diffuse or (is_lacking and fix.keeps_prior))
        return Assessment(Status.LOST if is_lost else Status.FOUND, density, len(fix.rivals) > 0)

    def _density_of(self, fix: Fix, buffer: ReadingBuffer) -> tuple[Gaussian, bool]:
        """The fix as a density, and whether it still leaves the position open."""
        origin = self._plan.origin
        own = Gaussian.from_moments(fix.mean, fix.covariance, origin)
        widened = fix.covariance + fix.spread
        is_vague = self._is_vague(own, buffer)
        is_unchecked = self._solves < _TIMEOUT and self._is_unchecked(buffer)
        if is_vague or is_unchecked:
            # A curved ridge, such as one range's circle, strays from its tangent by up to its length.
            widened[self._position, self._position] += self._on_position(widened).trace() / 2
        timeout = _TIMEOUT_FOR_OTHERS if self._others_could_tell(fix, buffer) else _TIMEOUT
        is_undecided = len(fix.rivals) > 0 or fix.misfit > _FITS_SIGMAS
        if is_vague or is_unchecked or (is_undecided and self._solves < timeout):
            return Gaussian.from_moments(fix.mean, widened, origin), True
        return own, False

    def _problem(self, tick: Tick, buffer: ReadingBuffer) -> FixProblem:
        motion = self._plan.scenario.motion
        starts = [self._predicted.mean]
        if self._fix:
            dt = (tick.time - self._time) / NANOSECONDS
            starts += [motion.move(state, dt) for state in (self._fix.mean, *self._fix.rivals)]
        observations = self._observations(tick, buffer)
        # A plugin's model is called for one state at a time, so it is given less to do.
        is_quick = all(is_vectorised(each.sensor.model) for each in observations)
        most, directions = _EFFORT if is_quick else _PLUGIN_EFFORT
        if self._solves > 2 * _TIMEOUT and self._solves % _FRESH_STARTS_EVERY:
            directions = 0
        since = (self._began.time - tick.time) / NANOSECONDS
        prior = PriorHypothesis(
            self._predicted.mean, self._predicted.covariance, since, self._penalty(buffer)
        )
        guess = self._guess
        if self._began.step == 0:  # The user's prior is still fresh.
            guess = guess._replace(mean=motion.move(guess.mean, -since))
        return FixProblem(motion, observations[:most], prior, guess, np.array(starts), directions)

    def _observations(self, tick: Tick, buffer: ReadingBuffer) -> list[Observation]:
        # The filter has used no reading that it could not linearise.
        used_until = self._restarted if self._is_vague(self._predicted, buffer) else self._began.step - 1
        return [
            Observation(
                self._plan.table.sensor(entry.sensor),
                reading,
                (entry.time + reading.delay - tick.time) / NANOSECONDS,
                entry.step <= used_until,
            )
            for entry in self._since_last_gap(buffer.entries())
            for reading in entry.readings
        ]

    def _since_last_gap(self, entries: list[BufferEntry]) -> list[BufferEntry]:
        """Readings from before a long silence say nothing of the present, and would mislead the starts."""
        times = sorted({entry.time for entry in entries})
        intervals = [later - earlier for earlier, later in itertools.pairwise(times)]
        size = self._guess.sigmas[self._position[0]]
        noise = self._plan.scenario.motion.noise
        for time, interval in zip(times[:0:-1], intervals[::-1], strict=True):
            is_long = interval > 5 * statistics.median_low(intervals)
            if is_long and self._on_position(noise(interval / NANOSECONDS)).trace() > (0.1 * size) ** 2:
                return [entry for entry in entries if entry.time >= time]
        return entries

    @property
    def _prior_is_diffuse(self) -> bool:
        return bool(self._on_position(self._predicted.covariance).trace() >= DIFFUSE_VARIANCE)

    def _penalty(self, buffer: ReadingBuffer) -> float:
        """Garbage from one or two sensors can look like a target, so it must last to be believed."""
        if self._prior_is_diffuse:
            return RIVAL_SCORE + 1
        is_young = self._began.step <= self._restarted + _YOUNG_STEPS
        return OUTLIER_COST * (_PENALTY if is_young or len(buffer.latest()) > 2 else _WARY_PENALTY)

    def _is_vague(self, density: Gaussian, buffer: ReadingBuffer) -> bool:
        """Whether half of the buffer's sensors or more cannot linearise a reading at this density."""
        innovation = self._plan.filter.innovation
        sensor = self._plan.table.sensor
        vague = [innovation(sensor(e.sensor), e.readings[-1], density).is_vague for e in buffer.latest()]
        return 2 * sum(vague) >= len(vague)

    def _is_unchecked(self, buffer: ReadingBuffer) -> bool:
        """Whether a 3D fix rests on three values or fewer, while other sensors have yet to read.

        So few ranges always meet, on a curve or in two points, and the prior alone picks the place.
        """
        if len(self._position) == 2:
            return False
        plan = self._plan
        heard = [
            plan.table.sensor(k) for k in {each.sensor for each in self._since_last_gap(buffer.entries())}
        ]
        are_few = sum(len(sensor.columns) for sensor in heard) <= 3 and len(heard) < len(plan.sensor_list)
        return are_few and all(len(each.columns) == 1 for each in heard)

    def _others_could_tell(self, fix: Fix, buffer: ReadingBuffer) -> bool:
        """Whether a sensor that has not been heard from would read the nearest rival differently."""
        heard = {self._plan.table.sensor(entry.sensor).name for entry in buffer.latest()}
        for sensor in self._plan.sensor_list if len(fix.rivals) else ():
            if sensor.name not in heard and not sensor.objection(Reading(np.zeros((len(sensor.columns), 1)))):
                z = measure_each(sensor.model, np.column_stack([fix.mean, fix.rivals[0]]))
                if np.abs(sensor.whitener @ sensor.model.wrapped(z[:, 0] - z[:, 1])).max() > _FITS_SIGMAS:
                    return True
        return False

    def _on_position(self, covariance: Array) -> Array:
        return covariance[np.ix_(self._position, self._position)]


def _width_ratio(mine: Array, found: Array) -> float:
    """Of two covariances of position. In 3D the height is often all that is vague, so it counts by itself."""
    ratio = float(mine.trace() / found.trace())
    return max(ratio, mine[2, 2] / found[2, 2]) if len(mine) == 3 else ratio


def _guess(plan: Plan) -> Guess:
    motion = plan.scenario.motion
    mean, covariance = plan.start
    size = plan.layout_size
    # A target seldom crosses the whole layout in two seconds. One sensor alone gives no such hint.
    sigmas = loose_sigmas(motion, size or 300.0, max(5.0, size / 2) if size else 150.0)
    is_airborne = _is_airborne(plan)
    if is_airborne:
        limits = [_CLIMB_SIGMA if name in ("vz", "az") else _AIRSPEED_SIGMA for name in motion.names]
        sigmas = np.where([name in AXES for name in motion.names], sigmas, np.minimum(sigmas, limits))
    if not (plan.scenario.prior or plan.scenario.targets.speed):
        return Guess(mean, sigmas, is_airborne)
    given = np.sqrt(covariance.diagonal())
    others = np.array([k not in motion.position for k in range(len(mean))]) & (
        given**2 < DIFFUSE_VARIANCE / 2
    )
    return Guess(mean, np.where(others, np.maximum(sigmas, given), sigmas), is_airborne)


def _is_airborne(plan: Plan) -> bool:
    """Whether the target is 3D, and is measured from places in degrees that are far apart and on land."""
    topology = plan.topology
    if plan.scenario.motion.dimensions == 2 or plan.layout_size < _WIDE_AREA or plan.is_linear:
        return False
    return all(
        topology.in_degrees(name) and topology.nodes[name].get("alt", 0) > -_LOWEST_LAND
        for name in plan.sensors
    )
