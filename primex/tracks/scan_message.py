"""The message of nodes that flood their scans."""

import math
import zlib
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from primex import limits
from primex.association.multi_target import TrackerState
from primex.association.scan import SIDES, ScanStatistics
from primex.association.track_arrays import TrackArrays
from primex.bus.data import SCANS_TOPIC, Codec, Publication
from primex.bus.densities import FLOAT, LARGEST
from primex.bus.frames import BadMessage, require, shaped
from primex.bus.likelihoods import unpack_numbers
from primex.methods.flooding import Parcel
from primex.plan import Plan
from primex.tracks.track_message import read_label

# The most that a sensor's statistics take in a frame, and a track besides its density.
_STATISTICS_BYTES = 128
_TRACK_BYTES = 40


class StateVersion(NamedTuple):
    """Tells two tracker states of one step apart. The greater is adopted."""

    weight: int
    labels: int
    """A checksum of those of the confirmed tracks."""

    @classmethod
    def of(cls, state: TrackerState) -> "StateVersion":
        return cls(state.weight, zlib.crc32(state.confirmed().labels.astype("<i8").tobytes()))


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


def trimmed(state: TrackerState) -> TrackerState:
    """To half a frame at most. If need be, the least likely tracks are left out."""
    tracks = state.tracks
    room = limits.MESSAGE_BYTES // 4
    n = tracks.means.shape[1]
    likeliest = np.argsort(-tracks.scores, kind="stable")[
        : room // (FLOAT.itemsize * n * (n + 1) + _TRACK_BYTES)
    ]
    statistics = dict(sorted(state.statistics.items())[: room // _STATISTICS_BYTES])
    if len(likeliest) == tracks.size and len(statistics) == len(state.statistics):
        return state
    return TrackerState(state.time, tracks.only(np.sort(likeliest)), statistics, state.weight)


def _packed(state: TrackerState) -> tuple[object, ...]:
    """Means and covariances go as they are, since a change of form would change their last digits."""
    labels, means, covariances, scores, deadlines = state.tracks
    rows, columns = np.triu_indices(means.shape[1])
    numbers = np.column_stack([scores, means, covariances[:, rows, columns]]).astype(FLOAT)
    return (
        state.time,
        [*zip(labels.tolist(), deadlines.tolist(), (row.tobytes() for row in numbers), strict=True)],
        [(sensor, *own[:-1], own.bounds.astype(FLOAT).tobytes()) for sensor, own in state.statistics.items()],
    )


def _tracks(packed: list[Any], codec: Codec, step: int) -> TrackArrays:
    n = len(codec.plan.origin)
    if not packed:
        return TrackArrays.empty(n)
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
    return TrackArrays(
        np.array(labels), numbers[:, 1 : 1 + n], covariances, numbers[:, 0], np.array(deadlines)
    )


def _state(fields: object, weight: int, codec: Codec, step: int) -> TrackerState:
    time, packed, of_sensors = shaped(fields, int, list, list)
    tracks = _tracks(packed, codec, step)
    statistics = {}
    for row in of_sensors:
        sensor, scans, latest, interval, unclaimed, bounds = shaped(row, int, int, int, float, float, bytes)
        require(0 <= sensor < len(codec.plan.sensors) and 0 < scans < 2**62 and latest <= time)
        require(
            1e-12 < interval < 4 * limits.SECONDS and 0 <= unclaimed <= limits.READINGS_PER_SENSOR_AND_STEP
        )
        statistics[sensor] = ScanStatistics(
            scans, latest, interval, unclaimed, unpack_numbers(bounds, len(SIDES))
        )
    return TrackerState(time, tracks, statistics, weight)
