"""One scan against a set of tracks: gating, association, the update, and the tracks' scores.

A score is the log odds that a track is real. A scan multiplies the odds by 1 − p + p Σ g / λ, where p is the
chance of detection, g the density of a reading under the track, and λ that of clutter, new targets and rival
tracks (Mušicki, Evans and Stanković, "Integrated Probabilistic Data Association", IEEE TAC 39, 1994).
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from primex.association.associators.associator import Associator, Pairs
from primex.association.locating import linearised
from primex.association.scan import GATE, Scan
from primex.association.track_arrays import SUREST, Indices, TrackArrays, extended, near
from primex.estimation.moments import corrected, innovation_covariances, propagated
from primex.estimation.stacks import Array

_LARGEST_LOG_RATIO = 200.0
"""Keeps products of likelihood ratios finite."""


class Scanned(NamedTuple):
    tracks: TrackArrays
    """Those that were given, in their order, and then those that the scan began."""
    takers: Indices
    """For each reading, the track that more likely than not took it, or that it began, or −1."""


class _Gated(NamedTuple):
    """Each pair of a track and a reading within its gate."""

    tracks: Indices
    readings: Indices
    ratios: Array
    """g / λ: how much likelier the reading is from that track's target than as clutter."""
    means: Array
    covariances: Array
    """The track's, if it takes the reading."""


def take_scan(
    tracks: TrackArrays,
    scan: Scan,
    associator: Associator,
    origin: tuple[int, int] | None,
    only: NDArray[np.bool_] | None = None,
) -> Scanned:
    """Update the tracks and their scores. Each reading that is left begins a track.

    `origin` is the step and the sensor, for the new labels. With None no track begins, and the tracks are
    taken as separate guesses that do not count against each other. `only` masks the readings to use.
    """
    usable = scan.usable if only is None else scan.usable & only
    takers = np.full(len(usable), -1)
    factors = 1 - scan.detection_of(tracks)
    for delay, own in scan.instants:
        left = [k for k in own if usable[k]]
        claimed = np.zeros(len(usable))
        if gated := _gated(tracks, scan, np.array(left, int), delay):
            odds = _odds(tracks, gated, scan)
            probabilities = associator.probabilities(_pairs(gated, odds, scan))
            is_taken = probabilities > 0.5
            takers[gated.readings[is_taken]] = gated.tracks[is_taken]
            # A reading that another track could explain is weak evidence. That ends one of two on a target.
            claims = _claims(gated, odds, is_taken)
            claimed = np.bincount(gated.readings, claims, len(usable)).astype(float)
            rivals = np.maximum(claimed[gated.readings] - claims, 0.0) if origin else 0.0
            factors += np.bincount(gated.tracks, scan.detection * gated.ratios / (1 + rivals), tracks.size)
            tracks = _updated(tracks, gated, probabilities, scan.deadline)
        left = [k for k in left if takers[k] < 0]
        if origin and left:
            takers[left] = np.arange(tracks.size, tracks.size + len(left))
            tracks = tracks.joined(_begun(scan, origin, left, claimed[left]))
            factors = np.concatenate([factors, np.ones(len(left))])
    return Scanned(tracks._replace(scores=tracks.scores + np.log(factors)), takers)


def _gated(tracks: TrackArrays, scan: Scan, readings: Indices, delay: float) -> _Gated | None:
    """`delay` is the readings' own time, in seconds after the step's."""
    fixes = scan.fixes
    then = tracks
    if delay and tracks.size:
        means, covariances, F = propagated(scan.motion, tracks.means, tracks.covariances, delay)
        then = tracks._replace(means=means, covariances=covariances)
    t, k = near(scan.motion, then, fixes.states[readings], fixes.spreads[readings], GATE)
    if not len(t):
        return None
    k = readings[k]
    B, v = _linearised_at_tracks(scan, k, then.means[t], then.covariances[t])
    S = innovation_covariances(B, then.covariances[t])
    after = corrected(tracks.means[t], tracks.covariances[t], B @ F[t] if delay else B, v, S)
    log_ratios = np.minimum(after.log_likelihoods - scan.log_clutter[k], _LARGEST_LOG_RATIO)
    return _Gated(t, k, np.exp(log_ratios) * (after.nis < GATE), after.means, after.covariances)


def _linearised_at_tracks(scan: Scan, k: Indices, x: Array, P: Array) -> tuple[Array, Array]:
    """B and v of the readings k against the tracks (x, P), by one step of the iterated Kalman filter."""
    fixes = scan.fixes
    B = fixes.B[k]
    v = fixes.v[k, :, None] + B @ (fixes.states[k] - x)[..., None]
    if scan.sensor.is_linear:
        return B, v
    # That was the model at the reading's own place. Linearise again where the track would then be.
    shift = P @ B.mT @ np.linalg.solve(B @ P @ B.mT + np.eye(B.shape[1]), v)
    B, left = linearised([fixes.models[each] for each in k], fixes.z[k], fixes.W[k], x + shift[..., 0])
    return B, left[..., None] + B @ shift


def _odds(tracks: TrackArrays, gated: _Gated, scan: Scan) -> Array:
    """Against leaving both alone, a pair has the odds (g / λ) r p / (1 − r p), with r the track's chance."""
    seen = scan.detection / (1 + np.exp(-np.minimum(tracks.scores[gated.tracks], SUREST)))
    odds: Array = gated.ratios * seen / (1 - seen)
    return odds


def _pairs(gated: _Gated, odds: Array, scan: Scan) -> Pairs:
    """A track takes no reading that is less likely than a miss, or that does better as a new track."""
    beats_a_miss = gated.ratios * scan.detection > 1 - scan.detection
    return Pairs(gated.tracks, gated.readings, odds / math.exp(scan.first_score) * beats_a_miss)


def _claims(gated: _Gated, odds: Array, is_taken: NDArray[np.bool_]) -> Array:
    """Each pair's odds, unless its track has taken another reading."""
    is_busy = np.zeros(gated.tracks.max() + 1, bool)
    is_busy[gated.tracks[is_taken]] = True
    claims: Array = odds * (is_taken | ~is_busy[gated.tracks])
    return claims


def _updated(tracks: TrackArrays, gated: _Gated, probabilities: Array, deadline: float) -> TrackArrays:
    """Each track becomes the Gaussian with the moments of its mixture: a miss, and each of its readings."""
    used = np.flatnonzero(probabilities)
    t = gated.tracks[used]
    weights = probabilities[used]
    missed = 1 - np.bincount(t, weights, tracks.size).astype(float)
    means = missed[:, None] * tracks.means
    np.add.at(means, t, weights[:, None] * gated.means[used])

    def about_the_means(weights: Array, gaps: Array, covariances: Array) -> Array:
        return weights[:, None, None] * (covariances + gaps[:, :, None] * gaps[:, None, :])

    covariances = about_the_means(missed, tracks.means - means, tracks.covariances)
    np.add.at(covariances, t, about_the_means(weights, gated.means[used] - means[t], gated.covariances[used]))
    detected = t[weights > 0.5]
    deadlines = tracks.deadlines.copy()
    deadlines[detected] = [extended(own, deadline) for own in deadlines[detected].tolist()]
    return TrackArrays(tracks.labels, means, covariances, tracks.scores, deadlines)


def _begun(scan: Scan, origin: tuple[int, int], readings: list[int], claimed: Array) -> TrackArrays:
    """A track on each of these readings. It starts less likely the more other tracks have `claimed` it."""
    covariances = scan.covariances[readings]
    at = scan.motion.position
    covariances[:, at, at] += scan.bend(readings)[:, None]
    return TrackArrays(
        np.array([(*origin, k) for k in readings]),
        scan.means[readings],
        covariances,
        scan.first_score - np.log1p(claimed),
        np.full(len(readings), scan.deadline),
    )
