"""The message of nodes that flood their scans."""

import math
import zlib
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from primex import limits
from primex.bus.data import SCANS_TOPIC, Codec, Publication
from primex.bus.densities import FLOAT, LARGEST
from primex.bus.frames import BadMessage, require, shaped
from primex.bus.likelihoods import unpack_numbers
from primex.fusion.plan import Plan
from primex.methods.flooding import Parcel
from primex.tracks.unnamed.scan import SIDES, ScanStatistics
from primex.tracks.unnamed.track_set import TrackSet
from primex.tracks.unnamed.tracker import Picture
from primex.tracks.unnamed.wire import read_label

_HABITS_BYTES = 128
_TRACK_BYTES = 40


class Stamp(NamedTuple):
    """Tells two pictures of one step apart. The greater is adopted."""

    weight: int
    labels: int
    """A checksum of those of the confirmed tracks."""

    @classmethod
    def of(cls, picture: Picture) -> "Stamp":
        return cls(picture.weight, zlib.crc32(picture.confirmed().labels.astype("<i8").tobytes()))


@dataclass(slots=True)
class ScanParcel(Publication):
    sender: str
    code: int
    parcel: Parcel
    stamp: Stamp
    base: Picture | None
    """The sender's picture from before the window, to which the stamp refers."""

    topic = SCANS_TOPIC

    def fields(self, codec: Codec, step: int) -> tuple[object, ...]:
        return self.parcel.fields(codec, step), *self.stamp, _packed(self.base) if self.base else ()

    @classmethod
    def from_fields(cls, codec: Codec, step: int, sender: str, fields: list[Any]) -> "ScanParcel":
        inner, weight, labels, base = shaped(fields, list, int, int, list)
        require(0 <= weight < 2**62 and labels >= 0)
        parcel = Parcel.from_fields(codec, step, sender, inner)
        picture = _picture(base, weight, codec, step) if base else None
        return cls(sender, parcel.code, parcel, Stamp(weight, labels), picture)

    def contents(self, plan: Plan, step: int) -> dict[str, Any]:
        labels = self.base and [each.text(plan.topology.sensors) for each in self.base.tracks.label_list()]
        return self.parcel.contents(plan, step) | {"base": labels}


def trimmed(picture: Picture) -> Picture:
    """To half a frame at most. If need be, the least likely tracks are left out."""
    tracks = picture.tracks
    room = limits.MESSAGE_BYTES // 4
    n = tracks.means.shape[1]
    likeliest = np.argsort(-tracks.scores, kind="stable")[
        : room // (FLOAT.itemsize * n * (n + 1) + _TRACK_BYTES)
    ]
    habits = dict(sorted(picture.habits.items())[: room // _HABITS_BYTES])
    if len(likeliest) == tracks.size and len(habits) == len(picture.habits):
        return picture
    return Picture(picture.time, tracks.only(np.sort(likeliest)), habits, picture.weight)


def _packed(picture: Picture) -> tuple[object, ...]:
    """Means and covariances go as they are, since a change of form would change their last digits."""
    labels, means, covariances, scores, deadlines = picture.tracks
    rows, columns = np.triu_indices(means.shape[1])
    numbers = np.column_stack([scores, means, covariances[:, rows, columns]]).astype(FLOAT)
    return (
        picture.time,
        [*zip(labels.tolist(), deadlines.tolist(), (row.tobytes() for row in numbers), strict=True)],
        [(sensor, *own[:-1], own.bounds.astype(FLOAT).tobytes()) for sensor, own in picture.habits.items()],
    )


def _tracks(packed: list[Any], codec: Codec, step: int) -> TrackSet:
    n = len(codec.plan.origin)
    if not packed:
        return TrackSet.empty(n)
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
    return TrackSet(np.array(labels), numbers[:, 1 : 1 + n], covariances, numbers[:, 0], np.array(deadlines))


def _picture(fields: object, weight: int, codec: Codec, step: int) -> Picture:
    time, packed, of_sensors = shaped(fields, int, list, list)
    tracks = _tracks(packed, codec, step)
    habits = {}
    for row in of_sensors:
        sensor, scans, latest, interval, unclaimed, bounds = shaped(row, int, int, int, float, float, bytes)
        require(0 <= sensor < len(codec.plan.sensors) and 0 < scans < 2**62 and latest <= time)
        require(
            1e-12 < interval < 4 * limits.SECONDS and 0 <= unclaimed <= limits.READINGS_PER_SENSOR_AND_STEP
        )
        habits[sensor] = ScanStatistics(
            scans, latest, interval, unclaimed, unpack_numbers(bounds, len(SIDES))
        )
    return Picture(time, tracks, habits, weight)
