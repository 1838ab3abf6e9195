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
from primex.methods.flooding import Parcel
from primex.plan import Plan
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
    def of(cls, state: TrackerState) -> "StateVersion":
        tracks = state.reported()
        labels = tracks.labels[tracks.scores > CONFIRMED]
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

    def contents(self, plan: Plan, step: int) -> dict[str, Any]:
        labels = self.base and [each.text(plan.topology.sensors) for each in self.base.tracks.label_list()]
        return self.parcel.contents(plan, step) | {"base": labels}


def as_sent(state: TrackerState, plan: Plan) -> TrackerState:
    """What a frame holds of a state. If that would pass half of one, the least likely tracks are left out."""
    tracks = state.tracks
    time = state.time or 0
    room = limits.MESSAGE_BYTES // 4
    n = tracks.means.shape[1]
    most = room // (FLOAT.itemsize * n * (n + 1) + _TRACK_BYTES)
    tracks = tracks.only(np.sort(np.argsort(-tracks.scores, kind="stable")[:most]))
    statistics = {
        sensor: _statistics(
            plan, sensor, own.scans, min(own.time, time), own.interval, own.unclaimed, own.bounds
        )
        for sensor, own in sorted(state.statistics.items())[: room // _STATISTICS_BYTES]
    }
    tracks = _from_parts(
        plan, time, tracks.labels, tracks.means, tracks.covariances, tracks.scores, tracks.deadlines
    )
    return TrackerState(time, tracks, statistics, state.weight)


def _from_parts(
    plan: Plan,
    time: int,
    labels: NDArray[np.int64],
    means: Array,
    covariances: Array,
    scores: Array,
    deadlines: Array,
) -> TrackArrays:
    """A frame has no coasts, but each deadline shows about how long one is."""
    scores = scores.clip(-_MOST_SCORE, _MOST_SCORE)
    coasts = np.maximum((deadlines - time) / NANOSECONDS / PATIENCE, LEAST_COAST)
    tracks = TrackArrays.begun(labels, means, covariances, scores, len(plan.sensors))
    return tracks._replace(confirmed=scores > CONFIRMED, deadlines=deadlines, coasts=coasts)


def _statistics(
    plan: Plan, sensor: int, scans: int, time: int, interval: float, unclaimed: float, bounds: Array
) -> ScanStatistics:
    first = ScanStatistics.first(plan.sensor_list[sensor], time, interval)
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
    sensors = len(codec.plan.sensors)
    if not packed:
        return TrackArrays.empty(n, sensors)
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
    return _from_parts(
        codec.plan, time, np.array(labels), means, covariances, numbers[:, 0], np.array(deadlines)
    )


def _state(fields: object, weight: int, codec: Codec, step: int) -> TrackerState:
    time, packed, of_sensors = shaped(fields, int, list, list)
    tracks = _tracks(packed, codec, step, time)
    statistics = {}
    for row in of_sensors:
        sensor, scans, latest, interval, unclaimed, bounds = shaped(row, int, int, int, float, float, bytes)
        require(0 <= sensor < len(codec.plan.sensors) and 0 < scans < 2**62 and latest <= time)
        require(
            1e-12 < interval < 4 * limits.SECONDS and 0 <= unclaimed <= limits.READINGS_PER_SENSOR_AND_STEP
        )
        sides = unpack_numbers(bounds, len(SIDES))
        statistics[sensor] = _statistics(codec.plan, sensor, scans, latest, interval, unclaimed, sides)
    return TrackerState(time, tracks, statistics, weight)
