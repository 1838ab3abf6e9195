"""The message of nodes that flood their scans."""

import math
import zlib
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from primex import limits
from primex.association.existence import CONFIRMED, LEAST_COAST, PATIENCE
from primex.association.multi_target import TrackerState
from primex.association.scan import SIDES, ScanStatistics
from primex.association.track_arrays import TrackArrays
from primex.bus.data import SCANS_TOPIC, Codec, Publication
from primex.bus.densities import FLOAT, LARGEST
from primex.bus.frames import BadMessage, require, shaped
from primex.bus.likelihoods import unpack_numbers
from primex.estimation.reading import NANOSECONDS
from primex.estimation.stacks import Array
from primex.fusion.sensor_table import SensorTable
from primex.fusion.translation import Translation
from primex.methods.flooding import Parcel
from primex.tracks.track_message import read_label

# The most that a sensor's statistics take in a frame, and a track besides its density.
_STATISTICS_BYTES = 128
_TRACK_BYTES = 40
_MOST_SCORE = 700.0
"""Odds beyond this overflow."""


class StateVersion(NamedTuple):
    """Tells two tracker states of one step apart. The greater is adopted."""

    weight: int
    labels: int
    """A checksum of those of the tracks whose score would confirm them."""

    @classmethod
    def of(cls, state: TrackerState, table: SensorTable) -> "StateVersion":
        tracks = state.reported()
        labels = tracks.labels[tracks.scores > CONFIRMED] >> [0, table.digest_bits, 0]
        return cls(state.weight, zlib.crc32(labels.astype("<i8").tobytes()))


@dataclass(slots=True)
class ScanMessage(Publication):
    sender: str
    code: int
    parcel: Parcel
    version: StateVersion
    base: TrackerState | None
    """The sender's tracker state from before the window, to which the version refers."""

    topic = SCANS_TOPIC

    def fields(self, codec: Codec, step: int) -> tuple[object, ...]:
        return self.parcel.fields(codec, step), *self.version, _packed(self.base) if self.base else ()

    @classmethod
    def from_fields(cls, codec: Codec, step: int, sender: str, fields: list[Any]) -> "ScanMessage":
        inner, weight, labels, base = shaped(fields, list, int, int, list)
        require(0 <= weight < 2**62 and labels >= 0)
        parcel = Parcel.from_fields(codec, step, sender, inner)
        state = _state(base, weight, codec, step) if base else None
        return cls(sender, parcel.code, parcel, StateVersion(weight, labels), state)

    def translated(self, to: Translation) -> "ScanMessage":
        parcel = self.parcel.translated(to)
        base = self.base and _translated(self.base, to)
        return ScanMessage(self.sender, parcel.code, parcel, self.version, base)

    def contents(self, table: SensorTable, step: int) -> dict[str, Any]:
        labels = self.base and [each.text(table) for each in self.base.tracks.label_list()]
        return self.parcel.contents(table, step) | {"base": labels}


def as_sent(state: TrackerState, table: SensorTable) -> TrackerState:
    """What a frame holds of a state. If that would pass half of one, the least likely tracks are left out."""
    tracks = state.tracks
    time = state.time or 0
    room = limits.MESSAGE_BYTES // 4
    n = tracks.means.shape[1]
    most = room // (FLOAT.itemsize * n * (n + 1) + _TRACK_BYTES)
    tracks = tracks.only(np.sort(np.argsort(-tracks.scores, kind="stable")[:most]))
    statistics = {
        sensor: _statistics(
            table, sensor, own.scans, min(own.time, time), own.interval, own.unclaimed, own.bounds
        )
        for sensor, own in sorted(state.statistics.items())[: room // _STATISTICS_BYTES]
    }
    tracks = _from_parts(
        time, tracks.labels, tracks.means, tracks.covariances, tracks.scores, tracks.deadlines
    )
    return TrackerState(time, tracks, statistics, state.weight)


def _translated(state: TrackerState, to: Translation) -> TrackerState:
    """Of one `as_sent`."""
    makers = [to.number(sensor) for sensor in state.tracks.labels[:, 1].tolist()]
    tracks = state.tracks.only([k for k, maker in enumerate(makers) if maker is not None])
    tracks.labels[:, 1] = [maker for maker in makers if maker is not None]
    numbers = {to.number(sensor): own for sensor, own in state.statistics.items()}
    statistics = {number: own for number, own in numbers.items() if number is not None}
    return state._replace(tracks=tracks, statistics=statistics)


def _from_parts(
    time: int,
    labels: NDArray[np.int64],
    means: Array,
    covariances: Array,
    scores: Array,
    deadlines: Array,
) -> TrackArrays:
    """A frame has no coasts, but each deadline shows about how long one is. It has no visibilities."""
    scores = scores.clip(-_MOST_SCORE, _MOST_SCORE)
    coasts = np.maximum((deadlines - time) / NANOSECONDS / PATIENCE, LEAST_COAST)
    tracks = TrackArrays.begun(labels, means, covariances, scores, 0)
    return tracks._replace(confirmed=scores > CONFIRMED, deadlines=deadlines, coasts=coasts)


def _statistics(
    table: SensorTable, sensor: int, scans: int, time: int, interval: float, unclaimed: float, bounds: Array
) -> ScanStatistics:
    first = ScanStatistics.first(table.sensor(sensor), time, interval)
    return first._replace(scans=scans, unclaimed=unclaimed, bounds=bounds, is_paced=scans > 1)


def _packed(state: TrackerState) -> tuple[object, ...]:
    """Means and covariances go as they are, since a change of form would change their last digits."""
    labels, means, covariances, scores, _, deadlines, *_ = state.tracks
    rows, columns = np.triu_indices(means.shape[1])
    numbers = np.column_stack([scores, means, covariances[:, rows, columns]]).astype(FLOAT)
    return (
        state.time,
        [*zip(labels.tolist(), deadlines.tolist(), (row.tobytes() for row in numbers), strict=True)],
        [(sensor, *own[:4], own.bounds.astype(FLOAT).tobytes()) for sensor, own in state.statistics.items()],
    )


def _tracks(packed: list[Any], codec: Codec, step: int, time: int) -> TrackArrays:
    n = len(codec.plan.origin)
    if not packed:
        return TrackArrays.empty(n, 0)
    labels, deadlines, bodies = zip(*(shaped(row, list, float, bytes) for row in packed), strict=True)
    require(len({read_label(each, codec, step) for each in labels}) == len(labels))
    require(all(deadline > -math.inf for deadline in deadlines))
    rows, columns = np.triu_indices(n)
    covariances = np.empty((len(labels), n, n))
    numbers = np.array([unpack_numbers(body, 1 + n + len(rows)) for body in bodies])
    covariances[:, rows, columns] = covariances[:, columns, rows] = numbers[:, 1 + n :]
    try:
        np.linalg.cholesky(covariances - np.eye(n) / LARGEST)
    except np.linalg.LinAlgError:
        raise BadMessage("not positive definite") from None
    means = numbers[:, 1 : 1 + n]
    return _from_parts(time, np.array(labels), means, covariances, numbers[:, 0], np.array(deadlines))


def _state(fields: object, weight: int, codec: Codec, step: int) -> TrackerState:
    time, packed, of_sensors = shaped(fields, int, list, list)
    tracks = _tracks(packed, codec, step, time)
    statistics = {}
    for row in of_sensors:
        sensor, scans, latest, interval, unclaimed, bounds = shaped(row, int, int, int, float, float, bytes)
        require(0 <= sensor < codec.table.codebook.sensors and 0 < scans < 2**62 and latest <= time)
        require(
            1e-12 < interval < 4 * limits.SECONDS and 0 <= unclaimed <= limits.READINGS_PER_SENSOR_AND_STEP
        )
        sides = unpack_numbers(bounds, len(SIDES))
        statistics[sensor] = _statistics(codec.table, sensor, scans, latest, interval, unclaimed, sides)
    return TrackerState(time, tracks, statistics, weight)
