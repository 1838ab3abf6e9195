"""One scan against a set of tracks: gating, global nearest neighbour assignment, and the scores."""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from primex.estimation.gaussian import Array, symmetric
from primex.tracks.unnamed.locating import linearised
from primex.tracks.unnamed.scan import GATE, Scan
from primex.tracks.unnamed.track_set import SUREST, Indices, TrackSet, extended, moved, near


class Scanned(NamedTuple):
    tracks: TrackSet
    """Those that were given, in their order, and then those that the scan began."""
    takers: Indices
    """For each reading, the track that took it or that it began, or −1."""


class _Pairs(NamedTuple):
    """Each pair of a track and a reading within its gate."""

    tracks: Indices
    readings: Indices
    ratios: Array
    """How much likelier the reading is from that track's target than as clutter."""
    means: Array
    covariances: Array
    """The track's, if it takes the reading."""


def take_scan(
    tracks: TrackSet, scan: Scan, origin: tuple[int, int] | None, only: NDArray[np.bool_] | None = None
) -> Scanned:
    """Update the tracks and their scores. Each reading that is left begins a track.

    `origin` is the step and the sensor, for the new labels. With None no track begins, and the tracks are
    taken as separate guesses that do not count against each other. `only` masks the readings to use.
    """
    usable = scan.usable if only is None else scan.usable & only
    takers = np.full(len(usable), -1)
    # The odds of a track are multiplied by this: its target was missed, or gave one of the readings.
    factors = 1 - scan.detection_of(tracks)
    for delay, own in scan.instants:
        left = [k for k in own if usable[k]]
        doubts = np.zeros(len(usable))
        if pairs := _gated(tracks, scan, np.array(left, int), delay):
            # Against leaving both alone, a pair has the odds r d g / (1 − r d), with r the track's chance.
            seen = scan.detection / (1 + np.exp(-np.minimum(tracks.scores[pairs.tracks], SUREST)))
            odds = pairs.ratios * seen / (1 - seen)
            # A track takes no reading that is less likely than a miss, or that does better as a new track.
            gains = odds / math.exp(scan.first_score) * (pairs.ratios * scan.detection > 1 - scan.detection)
            chosen = _assigned(pairs, gains)
            takers[pairs.readings[chosen]] = pairs.tracks[chosen]
            # A reading that another track could explain is weak evidence. That ends one of two on a target.
            is_free = np.ones(tracks.size, bool)
            is_free[pairs.tracks[chosen]] = False
            claims = odds * is_free[pairs.tracks]
            claims[chosen] = odds[chosen]
            doubts = doubts + np.bincount(pairs.readings, claims, len(usable))
            rivals = np.maximum(doubts[pairs.readings] - claims, 0.0) if origin else 0.0
            factors += np.bincount(pairs.tracks, scan.detection * pairs.ratios / (1 + rivals), tracks.size)
            tracks = _updated(tracks, pairs, chosen, scan.deadline)
        if origin and (left := [k for k in left if takers[k] < 0]):
            takers[left] = np.arange(tracks.size, tracks.size + len(left))
            tracks = tracks.joined(_begun(scan, origin, left, doubts[left]))
            factors = np.concatenate([factors, np.ones(len(left))])
    labels, means, covariances, scores, deadlines = tracks
    return Scanned(TrackSet(labels, means, covariances, scores + np.log(factors), deadlines), takers)


def _gated(tracks: TrackSet, scan: Scan, readings: Indices, delay: float) -> _Pairs | None:
    fixes = scan.fixes
    motion = scan.motion
    then = tracks
    if delay and tracks.size:
        means, F = moved(motion, tracks.means, delay)
        Q = motion.noise(abs(delay))
        F = np.broadcast_to(F, tracks.covariances.shape)
        then = tracks._replace(means=means, covariances=F @ tracks.covariances @ F.mT + Q)
    t, k = near(motion, then, fixes.states[readings], fixes.spreads[readings], GATE)
    if not len(t):
        return None
    k = readings[k]
    x = then.means[t]
    P = then.covariances[t]
    B = fixes.B[k]
    identity = np.eye(fixes.z.shape[1])
    v = fixes.v[k, :, None] + B @ (fixes.states[k] - x)[..., None]
    if not scan.sensor.is_linear:
        # That was the model at the reading's own place. Linearise again where the track would then be.
        shift = P @ B.mT @ np.linalg.solve(B @ P @ B.mT + identity, v)
        B, left = linearised([fixes.models[each] for each in k], fixes.z[k], fixes.W[k], x + shift[..., 0])
        v = left[..., None] + B @ shift
    # S = B P Bᵀ + I and K = P Bᵀ S⁻¹, where B and v are whitened.
    cross = P @ B.mT
    S = B @ cross + identity
    if delay:
        x = tracks.means[t]
        P = tracks.covariances[t]
        cross = P @ (B @ F[t]).mT
    inverse = np.linalg.inv(S)
    K = cross @ inverse
    nis = (v.mT @ inverse @ v).ravel()
    log_ratios = -(nis + np.linalg.slogdet(S)[1]) / 2 - scan.log_clutter[k]
    ratios = np.exp(np.minimum(log_ratios, 200.0)) * (nis < GATE)
    return _Pairs(t, k, ratios, x + (K @ v)[..., 0], symmetric(P - K @ cross.mT))


def solver() -> Any:
    """SciPy takes longer to load than a node may stay silent, so a run calls this before its first step."""
    from scipy.optimize import linear_sum_assignment

    return linear_sum_assignment


def _assigned(pairs: _Pairs, gains: Array) -> Indices:
    """The pairs, with no track or reading twice, whose product of gains is greatest."""
    likely = np.flatnonzero(gains > 1)
    t = pairs.tracks[likely]
    k = pairs.readings[likely]
    if len({*t.tolist()}) == len({*k.tolist()}) == len(likely):
        return likely
    rows = np.unique(t, return_inverse=True)[1]
    columns = np.unique(k, return_inverse=True)[1]
    places = np.full((rows.max() + 1, columns.max() + 1), -1)
    logs = np.zeros(places.shape)
    logs[rows, columns] = np.log(gains[likely])
    places[rows, columns] = likely
    chosen: Indices = places[solver()(logs, maximize=True)]
    return chosen[chosen >= 0]


def _updated(tracks: TrackSet, pairs: _Pairs, chosen: Indices, deadline: float) -> TrackSet:
    means = tracks.means.copy()
    covariances = tracks.covariances.copy()
    deadlines = tracks.deadlines.copy()
    t = pairs.tracks[chosen]
    means[t] = pairs.means[chosen]
    covariances[t] = pairs.covariances[chosen]
    deadlines[t] = [extended(own, deadline) for own in deadlines[t].tolist()]
    return TrackSet(tracks.labels, means, covariances, tracks.scores, deadlines)


def _begun(scan: Scan, origin: tuple[int, int], readings: list[int], doubts: Array) -> TrackSet:
    covariances = scan.covariances[readings]
    at = scan.motion.position
    covariances[:, at, at] += scan.bend(readings)[:, None]
    return TrackSet(
        np.array([(*origin, k) for k in readings]),
        scan.means[readings],
        covariances,
        scan.first_score - np.log1p(doubts),
        np.full(len(readings), scan.deadline),
    )
