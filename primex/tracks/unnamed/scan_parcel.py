"""The message of nodes that flood their scans."""

import math
import zlib
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from primex import limits
from primex.bus.data import SCANS_TOPIC, Codec, Publication
from primex.bus.densities import FLOAT, LARGEST
from primex.bus.likelihoods import unpack_numbers
from primex.fusion.plan import Plan
from primex.methods.flooding import Parcel
from primex.tracks.unnamed.scan import SIDES, Habits
from primex.tracks.unnamed.track_set import TrackSet
from primex.tracks.unnamed.tracker import Picture
from primex.tracks.unnamed.wire import pack_density, read_density, read_label, require, shaped

_HABITS_BYTES, _TRACK_BYTES = 128, 40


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
        return self.parcel.fields(codec, step), *self.stamp, _packed(self.base, codec) if self.base else ()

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


def _packed(picture: Picture, codec: Codec) -> tuple[object, ...]:
    """It takes half a frame at most. If need be, the least likely tracks are left out."""
    habits = [*picture.habits.items()][: limits.MESSAGE_BYTES // 4 // _HABITS_BYTES]
    most = limits.MESSAGE_BYTES // 4 // (codec.densities.size + _TRACK_BYTES)
    tracks = picture.tracks.only(np.sort(np.argsort(-picture.tracks.scores, kind="stable")[:most]))
    densities = [pack_density(each, codec) for each in tracks.densities(codec.plan.origin)]
    return (
        picture.time,
        [
            *zip(
                tracks.labels.tolist(),
                densities,
                tracks.scores.tolist(),
                tracks.deadlines.tolist(),
                strict=True,
            )
        ],
        [(sensor, *own[:-1], own.bounds.astype(FLOAT).tobytes()) for sensor, own in habits],
    )


def _picture(fields: object, weight: int, codec: Codec, step: int) -> Picture:
    time, rows, of_sensors = shaped(fields, int, list, list)
    tracks, habits = TrackSet.empty(len(codec.plan.origin)), {}
    if rows:
        packed, densities, scores, deadlines = zip(
            *(shaped(row, list, bytes, float, float) for row in rows), strict=True
        )
        labels = [read_label(each, codec, step) for each in packed]
        require(len({*labels}) == len(labels) and all(abs(score) < LARGEST for score in scores))
        require(all(deadline > -math.inf for deadline in deadlines))
        tracks = TrackSet.of(labels, [read_density(each, codec) for each in densities], scores)
        tracks = tracks._replace(deadlines=np.array(deadlines))
    for row in of_sensors:
        sensor, scans, latest, interval, unclaimed, bounds = shaped(row, int, int, int, float, float, bytes)
        require(0 <= sensor < len(codec.plan.sensors) and 0 < scans < 2**62 and latest <= time)
        require(
            1e-12 < interval < 4 * limits.SECONDS and 0 <= unclaimed <= limits.READINGS_PER_SENSOR_AND_STEP
        )
        habits[sensor] = Habits(scans, latest, interval, unclaimed, unpack_numbers(bounds, len(SIDES)))
    return Picture(time, tracks, habits, weight)
