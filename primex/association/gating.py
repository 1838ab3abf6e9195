"""The pairs of a track and a reading that may belong together, each with its likelihood and its update."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from primex.association.locating import by_model, linearised
from primex.association.neighbours import Indices, near
from primex.association.scan import GATE, Scan
from primex.association.track_arrays import TrackArrays
from primex.estimation.moments import corrected, innovation_covariances, propagated
from primex.estimation.residuals import linearise
from primex.estimation.stacks import Array


class Gated(NamedTuple):
    """One entry for each pair."""

    tracks: Indices
    readings: Indices
    densities: Array
    """g: that of the whitened reading under the track, less its constant."""
    nis: Array
    variances: Array
    """The diagonal of S, for the whitened reading."""
    means: Array
    covariances: Array
    """The track's, if it takes the reading."""


def gate(tracks: TrackArrays, scan: Scan, usable: NDArray[np.bool_]) -> Gated:
    """Each reading is set against the tracks at its own time."""
    parts = [_at_once(tracks, scan, np.array(own)[usable[own]], delay) for delay, own in scan.instants()]
    return parts[0] if len(parts) == 1 else Gated._make(map(np.concatenate, zip(*parts, strict=True)))


def _at_once(tracks: TrackArrays, scan: Scan, readings: Indices, delay: float) -> Gated:
    fixes = scan.fixes
    then = tracks
    if delay and tracks.size:
        means, covariances, F = propagated(scan.motion, tracks.means, tracks.covariances, delay)
        then = tracks._replace(means=means, covariances=covariances)
    fixed = readings[scan.is_fixed[readings]]
    t, k = near(*then.places(scan.motion), scan.places[fixed], fixes.spreads[fixed], GATE)
    k = fixed[k]
    if len(fixed) < len(readings) and tracks.size:
        t, k = np.hstack([(t, k), *_near_in_values(then, scan, readings[~scan.is_fixed[readings]])])
    if not len(t):
        return Gated(t, k, np.empty(0), np.empty(0), fixes.z[:0], tracks.means[:0], tracks.covariances[:0])
    x = then.means[t]
    P = then.covariances[t]
    B, v = _linearised_at_tracks(scan, k, x, P)
    S = innovation_covariances(B, P)
    after = corrected(tracks.means[t], tracks.covariances[t], B @ F[t] if delay else B, v, S)
    densities = np.exp(after.log_likelihoods) * (after.nis < GATE)
    return Gated(t, k, densities, after.nis, S.diagonal(0, 1, 2), after.means, after.covariances)


def _near_in_values(tracks: TrackArrays, scan: Scan, readings: Indices) -> list[tuple[Indices, Indices]]:
    """The coarse gate for readings that fix no place, such as bearings: on each column by itself."""
    fixes = scan.fixes
    pairs = []
    for model, own in by_model([fixes.models[k] for k in readings]):
        z = fixes.z[readings[own]].T
        with np.errstate(all="ignore"):
            expected, _, H = linearise(model, z[:, :1], tracks.means.T)
            variances = ((H @ tracks.covariances) * H).sum(axis=2).T
            noises = 1 / (fixes.W[readings[own]] ** 2).sum(axis=1).T
            residuals = model.wrapped(z[:, None] - expected[:, :, None])
            t, k = np.nonzero((residuals**2 < GATE * (variances[:, :, None] + noises[:, None])).all(axis=0))
        pairs.append((t, readings[own][k]))
    return pairs


def _linearised_at_tracks(scan: Scan, k: Indices, x: Array, P: Array) -> tuple[Array, Array]:
    """B and v of the readings k against the tracks (x, P), by one step of the iterated Kalman filter."""
    fixes = scan.fixes
    if scan.is_fixed[k].all():  # At the reading's own place, the model is linearised already.
        B = fixes.B[k]
        v = fixes.v[k, :, None] + B @ (fixes.states[k] - x)[..., None]
    else:
        B, v = linearised([fixes.models[each] for each in k], fixes.z[k], fixes.W[k], x)
        v = v[..., None]
    if scan.sensor.is_linear:
        return B, v
    shift = P @ B.mT @ np.linalg.solve(innovation_covariances(B, P), v)
    B, left = linearised([fixes.models[each] for each in k], fixes.z[k], fixes.W[k], x + shift[..., 0])
    return B, left[..., None] + B @ shift
