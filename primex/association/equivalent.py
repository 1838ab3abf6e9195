"""One reading that stands in for a track's mixture of them, for the methods, which filter plain readings.

It lies at the weighted mean of the readings. With their total weight β and their scatter D it has the noise
R + S (1 / β − 1) + D, so that its gain is about β times the usual one, as that of the mixture is.
"""

from collections.abc import Iterator

import numpy as np

from primex.association.scan_update import ScanUpdate
from primex.estimation.earth import ANY_ALTITUDE
from primex.estimation.reading import Reading

_CERTAIN = 0.99
"""A reading with this weight is used as it is, which is quicker."""


def equivalent_readings(update: ScanUpdate) -> Iterator[tuple[int, Reading]]:
    """For each track that took a reading."""
    gated = update.gated
    for pair in update.taken.tolist():
        reading = update.scan.fixes.readings[gated.readings[pair]]
        yield gated.tracks.item(pair), reading if update.weights[pair] > _CERTAIN else _mixed(update, pair)


def _mixed(update: ScanUpdate, likeliest: int) -> Reading:
    gated = update.gated
    fixes = update.scan.fixes
    sensor = update.scan.sensor
    k = gated.readings[likeliest]
    reading: Reading = fixes.readings[k]
    # Only readings of one time and pose can be averaged.
    pairs = np.flatnonzero(gated.tracks == gated.tracks[likeliest])
    pairs = pairs[[fixes.readings[each][1:] == reading[1:] for each in gated.readings[pairs]]]
    weights = update.weights[pairs]
    offsets = fixes.models[k].wrapped((fixes.z[gated.readings[pairs]] - fixes.z[k]).T)
    mean = offsets @ weights / weights.sum()
    scatter = (fixes.W[k] @ (offsets - mean[:, None])) ** 2 @ weights / weights.sum()
    scales = np.sqrt(1 + gated.variances[likeliest] * (1 / weights.sum() - 1) + scatter)
    sigmas = [*(reading.sigma or [None] * len(sensor.columns))]
    for row, scale in zip(sensor.rows_of(reading), scales.tolist(), strict=False):
        if sigmas[row] != ANY_ALTITUDE:
            sigmas[row] = (sigmas[row] or float(sensor.sigmas[row])) * scale
    return reading._replace(values=reading.values + mean[:, None], sigma=tuple(sigmas))
