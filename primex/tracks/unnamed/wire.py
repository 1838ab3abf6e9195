"""A track's label on the wire. A bad one raises BadMessage."""

from primex import limits
from primex.bus.data import Codec
from primex.bus.frames import require, shaped
from primex.tracks.unnamed.track_set import Label


def read_label(fields: object, codec: Codec, now: int) -> Label:
    step, sensor, reading = label = Label(*shaped(fields, int, int, int))
    require(0 <= step <= now < 2**63 and 0 <= sensor < len(codec.plan.sensors))
    require(0 <= reading < limits.READINGS_PER_SENSOR_AND_STEP)
    return label
