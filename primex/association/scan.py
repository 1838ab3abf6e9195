"""A scan: what one sensor read in one look, with what it says of clutter and of the targets that it missed.

Whatever the topology does not state is taken from the sensor's scans so far.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from primex.association import existence
from primex.association.cadence import Cadence
from primex.association.clutter import Clutter
from primex.association.locating import Fixes
from primex.association.neighbours import Indices
from primex.association.track_arrays import TrackArrays, chances_inside
from primex.estimation.field_of_view import FieldOfView
from primex.estimation.gaussian import symmetric
from primex.estimation.moments import moved
from primex.estimation.reading import NANOSECONDS
from primex.estimation.sensor import Sensor
from primex.estimation.stacks import Array
from primex.networks.scenario import Scenario, loose_sigmas

GATE = 5.0**2
"""The squared Mahalanobis distance within which a reading may be a track's: five sigmas."""
NEW_TARGETS = 0.02
"""Expected in a scan. No sensor is taken to have less clutter than this."""
WHOLE = 0.9
"""Readings that are this share of a scan period apart belong to different scans."""
_AT_THE_START = 2.0
"""So many more are there before the first scan. Each scan finds most of those that are left."""
_LEAST_NEW = 2e-3
"""The least share of new targets in the clutter, so that however dense it is, a track outlives one miss."""
_DENSEST = 0.03
"""False readings in a scan, within one reading's error. What comes more often is a standing target."""
_LONGEST_TURN = 15.0
"""In seconds. Few radars turn more slowly."""
_ALONE = 1.2
"""With fewer readings to a stamp than this, each may have a time of its own."""
_USUAL_DETECTION = 0.9
_BEST_DETECTION = 0.99
_SCANS_TO_CROSS = 40
_SIGMAS_IN_A_SCAN = 5
"""Without a `speed`, a target is taken to cross the field in so many scans, or to move this far in one."""
_LEAST_WIDTH = 30
"""A field of unknown size is at least so many sigmas wide, and takes so many scans to cross."""
_MEMORY = 10
"""The scans that count towards the mean clutter."""
_UNSHOWN = 0.4
"""The share of a stated reach that one scan may leave without readings. It falls with each further one."""
_FEW = 2
"""A stamp with no more readings than this may have only a part of a scan."""
_NOWHERE = -1e30
_DIRECTIONS = np.array([[1, 0, 0], [0, 1, 0], [0, 0, 1], [1, 1, 0], [1, -1, 0]], float)
SIDES = np.vstack([_DIRECTIONS, -_DIRECTIONS])
"""The outward normals of the prism that holds a sensor's readings."""


class ScanStatistics(NamedTuple):
    """What a sensor's scans have shown of it."""

    scans: int
    time: int
    """Of the latest."""
    interval: float
    """The usual time between them, in seconds."""
    unclaimed: float
    """The mean number of readings in a whole scan that no track explained."""
    bounds: Array
    """How far its readings have lain from it, along each of `SIDES`."""
    cadence: Cadence
    clutter: Clutter
    field: FieldOfView
    """At its latest pose."""
    is_paced: bool = False
    """Whether the time that its scans take is known."""

    @classmethod
    def first(cls, sensor: Sensor, time: int, period: float) -> "ScanStatistics":
        """Before any scan. `period` stands in for the time between scans until there have been two."""
        dimensions = sensor.model.motion.dimensions
        cadence = Cadence.first(dimensions)._replace(revisit=sensor.scan_period)
        clutter = Clutter.first(time, dimensions)
        nowhere = np.full(len(SIDES), _NOWHERE)
        return cls(0, time, period, 0.0, nowhere, cadence, clutter, sensor.field_of_view(sensor.model))


class Scan:
    def __init__(
        self,
        sensor: Sensor,
        fixes: Fixes,
        time: int,
        before: ScanStatistics,
        scenario: Scenario,
        share: float,
    ) -> None:
        """`time` is the step's. Until the period is known, the readings are this `share` of a scan."""
        self.sensor = sensor
        self.fixes = fixes
        self.motion = motion = scenario.motion
        self.before = before
        self.delays = [reading.delay for reading in fixes.readings]
        self.time = time + self.delays[-1]
        self.gap = max(self.time - before.time, 1) / NANOSECONDS
        """Since the sensor's last scan, in seconds."""
        self.field = sensor.field_of_view(fixes.models[-1])
        self.places = fixes.states[:, motion.position]
        self._targets = targets = scenario.targets
        self._is_fixed = np.isfinite(fixes.spreads)
        self._bounds = self._widened(before.bounds)
        self._interval = self._usual_gap()
        volume, stride = self._extent(self._period(before.cadence))
        self._width = volume ** (1 / motion.dimensions)
        self._cadence = self._followed(before.cadence, time, stride, volume)
        self.period = self._period(self._cadence)
        self._age = (self.time - before.clutter.since) / NANOSECONDS
        self.is_paced = bool(before.scans or sensor.scan_period)
        if self._may_be_turning():
            self.is_paced = False
            self.period = max(self.period, self._age)
        self.share = self._share(share)
        """How much of a whole scan this is."""
        stated = sensor.detection_probability if sensor.states_detection else _USUAL_DETECTION
        self.detection = min(max(stated, 1 - _BEST_DETECTION), _BEST_DETECTION)
        usual = existence.usual_coast(self.period, self.detection)
        self.coast = targets.coast or (usual if before.scans or sensor.scan_period else math.inf)
        self._sigmas = loose_sigmas(motion, math.inf, targets.speed or stride / self.period)
        """Of a new track, before its first reading."""
        self.means, self.covariances, misfits = self._first_estimates()
        self.is_fixed = self._is_fixed & (misfits < GATE)
        self.is_outside = self._outside_the_region()
        unclaimed = before.unclaimed if before.scans else len(self.places)
        self.clutter = max(unclaimed if sensor.clutter is None else sensor.clutter, NEW_TARGETS)
        scans = math.floor(min(before.scans, self._age / self.period))
        waiting = _AT_THE_START * (1 - self.detection) ** scans
        self.new_targets = max(NEW_TARGETS + waiting, _LEAST_NEW * self.clutter)
        self.strays, self.newness = self._strays(volume, misfits)
        """At each reading, the whitened density of clutter and new targets, and the share of the latter."""

    def looks(self, tracks: TrackArrays, column: int) -> tuple[Array, Array]:
        """For each track, the chance that its target is in the field, and that it is visible if so."""
        places, spreads = tracks.places(self.motion)
        insides = np.ones(tracks.size)
        if self.field.is_bounded:
            insides = chances_inside(self.field.margins(places), spreads)
        beyond = (self.field.offsets(places) @ SIDES.T - self._bounds).max(axis=1)
        unshown = (
            _UNSHOWN * self.field.reach / (self.before.scans + 1) if self.field.reach < math.inf else 0.0
        )
        beyond -= 2 * np.sqrt(spreads) + unshown
        if self._bounds.max() > _NOWHERE:
            beside = existence.VISIBLE_BESIDE * np.exp(-np.abs(beyond) / self._width)
            usual = np.where(beyond < 0, existence.VISIBLE, beside)
        else:  # Its readings cannot show where it sees, so its word is taken.
            usual = np.full(
                tracks.size, existence.VISIBLE if self.field.is_bounded else existence.VISIBLE_BESIDE
            )
        return insides, existence.relaxed(tracks.visibilities[:, column], usual, self.gap, tracks.coasts)

    def statistics(
        self, unexplained: Array, is_left: NDArray[np.bool_], detections: float, extras: float
    ) -> ScanStatistics:
        """After this scan. `unexplained` is each reading's chance of being clutter or a new target.

        Those that no reported track took are `left`, and show where clutter is.
        """
        before = self.before
        weight = 1 / min(before.scans + 1, self._age / self.period + 1, _MEMORY)
        unclaimed = before.unclaimed + weight * (float(unexplained.sum()) - self.share * before.unclaimed)
        places = self.places[is_left & self.is_fixed]
        clutter = before.clutter.after(places, self.time, self.period, detections, extras)
        return ScanStatistics(
            before.scans + 1,
            self.time,
            self._interval,
            unclaimed,
            self._bounds,
            self._cadence,
            clutter,
            self.field,
            self.is_paced,
        )

    def bend(self, readings: Indices) -> Array:
        """The variance by which a reading's arc leaves the straight ellipse of its first estimate."""
        spreads = self.fixes.spreads[readings]
        squares: Array = (self.field.offsets(self.places[readings]) ** 2).sum(axis=1)
        return 0.75 * spreads**2 / (squares + spreads)

    def instants(self) -> list[tuple[float, list[int]]]:
        """The readings by their own time, in seconds after the step's."""
        groups: dict[int, list[int]] = {}
        for k, delay in enumerate(self.delays):
            groups.setdefault(delay, []).append(k)
        return [(delay / NANOSECONDS, own) for delay, own in groups.items()]

    def _widened(self, bounds: Array) -> Array:
        offsets = self.field.offsets(self.places[self._is_fixed])
        return np.maximum(bounds, (offsets @ SIDES.T).max(axis=0)) if len(offsets) else bounds

    def _usual_gap(self) -> float:
        """One pause, or two scans in quick succession, is no change of pace."""
        before = self.before
        if before.scans < 2:
            return self.gap if before.scans else before.interval
        return min(max(self.gap, before.interval * 0.8), before.interval * 2)

    def _period(self, cadence: Cadence) -> float:
        return self.sensor.scan_period or max(self._interval, cadence.revisit or 0.0)

    def _extent(self, period: float) -> tuple[float, float]:
        """The area or volume that holds clutter and new targets, and a guess at a scan's travel."""
        dimensions = self.motion.dimensions
        speed = self._targets.speed
        if self.field.reach < math.inf:
            return self.field.volume(dimensions), 2 * self.field.reach / _SCANS_TO_CROSS
        sigma = math.sqrt(self.fixes.spreads.min() / dimensions) if self._is_fixed.any() else 1.0
        widths = (self._bounds[: len(_DIRECTIONS)] + self._bounds[len(_DIRECTIONS) :])[:dimensions]
        volume = float(np.maximum(widths, _LEAST_WIDTH * max(sigma, (speed or 0) * period)).prod())
        return volume, max(widths.max() / _SCANS_TO_CROSS, _SIGMAS_IN_A_SCAN * sigma)

    def _followed(self, cadence: Cadence, time: int, stride: float, volume: float) -> Cadence:
        if self.sensor.scan_period or not self._is_fixed[0]:
            return cadence
        is_whole = (
            cadence.revisit and self.gap > WHOLE * cadence.revisit and self.delays[0] == self.delays[-1]
        )
        if self.delays.count(self.delays[0]) <= _FEW and not is_whole:
            first = time + self.delays[0]
            speed = self._targets.speed or 0.0
            # With no speed stated, a target moves as far in a scan however long that takes.
            spread = self.fixes.spreads[0] + (0.0 if speed else stride**2)
            cadence = cadence.probed(self.places[0], spread, first, speed, volume)
        times = time + np.array(self.delays, float)
        return cadence.after(self.places[self._is_fixed], times[self._is_fixed])

    def _may_be_turning(self) -> bool:
        """Whether all that the sensor has read so far may be part of its first scan."""
        cadence = self._cadence
        are_alone = 0 < len(cadence.times) < _ALONE * (self.before.scans + 1)
        return are_alone and not cadence.revisit and self._age < _LONGEST_TURN

    def _share(self, until_known: float) -> float:
        revisit = self._cadence.revisit
        if self.before.scans and not self.is_paced:
            return min(self.gap / self.period, 1.0)
        if not (revisit and self.before.scans):
            return until_known
        return 1.0 if self.gap > WHOLE * revisit else self.gap / revisit

    def _first_estimates(self) -> tuple[Array, Array, Array]:
        """The track that each reading would begin, and how badly even that fits it."""
        fixes = self.fixes
        B = fixes.B
        prior = np.diag(self._sigmas**-2)
        if any(self.delays):
            B = B.copy()
            for delay, own in self.instants():
                B[own] = B[own] @ moved(self.motion, fixes.states[own], delay)[1]
        Y = prior + B.mT @ B
        Y[~self._is_fixed] = np.eye(len(prior))
        P = symmetric(np.linalg.inv(Y).astype(np.float64, copy=False))
        pull = (fixes.v[:, None] @ B)[:, 0]
        shift = (P @ pull[..., None])[..., 0]
        misfits = (fixes.v * fixes.v).sum(axis=1) - (pull * shift).sum(axis=1)
        return fixes.states + shift, P, np.where(self._is_fixed, misfits, 0.0)

    def _outside_the_region(self) -> NDArray[np.bool_]:
        """A target at the edge may well be read two sigmas beyond it."""
        region = self._targets.region
        if not region:
            return np.zeros(len(self.places), bool)
        return region.margins(self.places) < -2 * np.sqrt(self.fixes.spreads)

    def _strays(self, volume: float, misfits: Array) -> tuple[Array, Array]:
        """A false reading is like one of a new target, so a density in space becomes one of readings."""
        even = self.clutter / volume
        false = self.before.clutter.densities(self.places, self.time, self.period, even)
        rest = np.log(self._sigmas[np.isfinite(self._sigmas)]).sum()
        logs = self.motion.dimensions * math.log(math.tau) + np.linalg.slogdet(self.covariances)[1] - misfits
        cells = np.exp(logs / 2 - rest, where=self.is_fixed, out=np.ones(len(logs)))
        false = np.maximum(np.minimum(false, _DENSEST / cells), even)
        new = (false * _LEAST_NEW).clip(self.new_targets / volume, false)
        strays = (false + new) * cells
        if not self.is_fixed.all():
            strays[~self.is_fixed] = self._even_strays(~self.is_fixed)
        return strays, new / (false + new) * self.is_fixed

    def _even_strays(self, own: NDArray[np.bool_]) -> Array:
        """Readings that fix no place are taken to be spread evenly over the span of each column."""
        sensor = self.sensor
        precisions = (self.fixes.W[own] ** 2).sum(axis=1)
        spans = np.ptp(self.fixes.z, axis=0)
        for k, column in enumerate(sensor.columns):
            if column == "bearing":
                spans[k] = sensor.sector
            elif column == "range" and sensor.reach < math.inf:
                spans[k] = sensor.reach
        sigmas_wide = np.maximum(spans * np.sqrt(precisions), _LEAST_WIDTH)
        cells = np.where(precisions > 0, math.sqrt(math.tau) / sigmas_wide, 1.0)
        strays: Array = (self.clutter + NEW_TARGETS) * cells.prod(axis=1)
        return strays
