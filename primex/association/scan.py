"""A scan: what one sensor read in a step, with what it says of clutter and of the targets that it missed.

Whatever the topology does not state is taken from the sensor's scans so far.
"""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np

from primex.association.locating import Fixes
from primex.association.track_arrays import DELETED, TrackArrays, spreads_of
from primex.estimation.gaussian import symmetric
from primex.estimation.moments import moved
from primex.estimation.reading import NANOSECONDS
from primex.estimation.sensor import Sensor
from primex.estimation.stacks import Array
from primex.networks.scenario import loose_sigmas

GATE = 5.0**2
NEW_TARGETS = 0.02
"""Expected in a scan. No sensor is taken to have less clutter than this, so one reading confirms nothing."""
_LEAST_FIRST_SCORE = DELETED + 2.5
"""However dense the clutter, a new track outlives one miss."""
_USUAL_DETECTION = 0.9
_BEST_DETECTION = 0.99
_RARE = 0.002
"""A track ends after a silence that a target in view would keep this rarely."""
_SCANS_TO_CROSS = 40
"""Without a `speed`, a target is taken to cross a sensor's field in about this many scans."""
_LEAST_SIGMAS = 200
_LEAST_SCANS = 20
"""A field of unknown size is at least this many sigmas wide, and takes this many scans to cross."""
_MEMORY = 20
_HALF = np.array([[1, 0, 0], [0, 1, 0], [0, 0, 1], [1, 1, 0], [1, -1, 0]], float)
SIDES = np.vstack([_HALF, -_HALF])
"""The outward normals of the prism that holds a sensor's readings."""


class ScanStatistics(NamedTuple):
    """What a sensor's scans have shown of it."""

    scans: int
    time: int
    """Of the latest."""
    interval: float
    """Between scans, in seconds."""
    unclaimed: float
    """The mean number of readings in a scan that no likely track took."""
    bounds: Array
    """How far its readings have lain from it, along each of `SIDES`."""


class Scan:
    def __init__(
        self,
        sensor: Sensor,
        fixes: Fixes,
        time: int,
        before: ScanStatistics | None,
        speed: float | None,
        period: float,
    ) -> None:
        """`period` stands in for the time between the sensor's scans until it has made two."""
        self.sensor = sensor
        self.fixes = fixes
        self.time = time
        self.motion = motion = sensor.model.motion
        self._view = sensor.field_of_view(fixes.readings[0])
        self._is_fixed = np.isfinite(fixes.spreads)
        self._statistics = statistics = self._learned(before, period)
        stated = sensor.detection_probability if sensor.states_detection else _USUAL_DETECTION
        self.detection = min(max(stated, 1 - _BEST_DETECTION), _BEST_DETECTION)
        self.clutter = max(statistics.unclaimed if sensor.clutter is None else sensor.clutter, NEW_TARGETS)
        self.first_score = max(math.log(NEW_TARGETS / self.clutter), _LEAST_FIRST_SCORE)
        misses = max(3, math.ceil(math.log(_RARE) / math.log(1 - self.detection)))
        self.deadline = time + (misses + 0.5) * statistics.interval * NANOSECONDS if before else math.inf
        """For a track that takes a reading. It is infinite until the sensor's pace is known."""
        width, volume = self._field(speed)
        self.sigmas = loose_sigmas(motion, math.inf, speed or width / _SCANS_TO_CROSS / statistics.interval)
        """Of a new track, before its first reading."""
        self.means, self.covariances, misfits = self._first_estimates()
        self.usable = self._is_fixed & (misfits < GATE)
        # A false reading is like one of a new target at any place: the density of that, in whitened units.
        rest = np.log(self.sigmas[np.isfinite(self.sigmas)]).sum()
        cell = motion.dimensions * math.log(math.tau) + np.linalg.slogdet(self.covariances)[1] - misfits
        self.log_clutter = math.log((self.clutter + NEW_TARGETS) / volume) + cell / 2 - rest

    @property
    def unfixed(self) -> int:
        """How many of its readings fix no position, and so are not used."""
        return len(self.usable) - int(np.count_nonzero(self.usable))

    @cached_property
    def instants(self) -> list[tuple[float, list[int]]]:
        """The readings by their own time, in seconds after the step's. A target gives one at each at most."""
        groups: dict[float, list[int]] = {}
        for k, reading in enumerate(self.fixes.readings):
            groups.setdefault(reading.delay / NANOSECONDS, []).append(k)
        return sorted(groups.items())

    def detection_of(self, tracks: TrackArrays) -> Array:
        """The chance that each track's target gives a reading."""
        if self.sensor.reach == math.inf:
            inside: Array = (self._offsets(tracks.means) @ SIDES.T <= self._statistics.bounds).all(axis=1)
            return self.detection * inside
        margins = self._view.margins(tracks.means[:, self.motion.position])
        # Close to the normal distribution's chance that the target is on this side of the edge.
        chances: Array = 0.5 + 0.5 * np.tanh(margins / np.sqrt(spreads_of(self.motion, tracks)))
        return self.detection * chances

    def statistics(self, unclaimed: int) -> ScanStatistics:
        """With this scan's count of readings that no likely track took."""
        scans, time, interval, mean, bounds = self._statistics
        return ScanStatistics(scans, time, interval, mean + (unclaimed - mean) / min(scans, _MEMORY), bounds)

    def _learned(self, before: ScanStatistics | None, period: float) -> ScanStatistics:
        bounds = before.bounds if before else np.full(len(SIDES), -1e30)
        if self.sensor.reach == math.inf and self._is_fixed.any():
            bounds = np.maximum(
                bounds, (self._offsets(self.fixes.states[self._is_fixed]) @ SIDES.T).max(axis=0)
            )
        if not before:
            return ScanStatistics(1, self.time, period, float(len(self._is_fixed)), bounds)
        gap = max(self.time - before.time, 1) / NANOSECONDS
        if before.scans > 1:  # One pause, or two scans in quick succession, is no change of pace.
            gap = min(max(gap, before.interval * 0.8), before.interval * 2)
        return ScanStatistics(before.scans + 1, self.time, gap, before.unclaimed, bounds)

    def _field(self, speed: float | None) -> tuple[float, float]:
        """Its width, and its area or volume."""
        dimensions = self.motion.dimensions
        reach = self.sensor.reach
        statistics = self._statistics
        if reach < math.inf:
            return 2 * reach, math.pi * reach**dimensions * (1 if dimensions == 2 else 4 / 3)
        sigma = math.sqrt(self.fixes.spreads.min() / dimensions) if self._is_fixed.any() else 1.0
        least = max(_LEAST_SIGMAS * sigma, _LEAST_SCANS * (speed or 0) * statistics.interval)
        widths = np.maximum(
            (statistics.bounds[: len(_HALF)] + statistics.bounds[len(_HALF) :])[:dimensions], least
        )
        return float(widths.max()), float(widths.prod())

    def _first_estimates(self) -> tuple[Array, Array, Array]:
        """The track that each reading would begin, and how badly even that fits it."""
        fixes = self.fixes
        motion = self.motion
        B = fixes.B
        prior = np.diag(self.sigmas**-2)
        for delay, own in self.instants:
            if delay:
                B = B.copy()
                B[own] = B[own] @ moved(motion, fixes.states[own], delay)[1]
        Y = prior + B.mT @ B
        Y[~self._is_fixed] = np.eye(len(prior))
        P = symmetric(np.linalg.inv(Y).astype(np.float64, copy=False))
        pull = np.einsum("kmn,km->kn", B, fixes.v)
        shift = np.einsum("kab,kb->ka", P, pull)
        misfits = (fixes.v * fixes.v).sum(axis=1) - (pull * shift).sum(axis=1)
        return fixes.states + shift, P, np.where(self._is_fixed, misfits, 0.0)

    def bend(self, readings: list[int]) -> Array:
        """The variance by which a reading's arc leaves the straight ellipse of its first estimate."""
        if self.sensor.is_linear:
            return np.zeros(len(readings))
        spreads = self.fixes.spreads[readings]
        squares: Array = (self._offsets(self.fixes.states[readings]) ** 2).sum(axis=1)
        return 0.75 * spreads**2 / (squares + spreads)

    def _offsets(self, states: Array) -> Array:
        return self._view.offsets(states[:, self.motion.position])
