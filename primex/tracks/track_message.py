"""What a node says of one unnamed track. It travels as a part of a bundle."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from primex import limits
from primex.association.track_arrays import Label
from primex.association.track_score import KEPT_STEPS, POINTS, LastDetection, ScoreIncrement, ScoreUpdate
from primex.bus.data import Codec, Publication
from primex.bus.densities import FLOAT
from primex.bus.frames import require, shaped
from primex.estimation.gaussian import Gaussian
from primex.fusion.sensor_table import SensorTable
from primex.fusion.translation import Translation

TRACK_TOPIC = b"n"
CUE_HOPS = 3
_MOST_POINTS = 2**40
"""Sums of such scores are still exact as floats."""


@dataclass(slots=True)
class TrackMessage(Publication):
    sender: str
    label: Label
    score_update: ScoreUpdate
    seed: Gaussian | None
    """The sender's estimate, for a listener that may not have the track."""
    enclosed: Publication | None = None
    """The method's own message."""
    hops: int = 0
    """Above 0 for a cue, which is one sensor's tentative track: how many links it may still cross."""

    topic = TRACK_TOPIC

    @property
    def code(self) -> int:  # type: ignore[override]
        return self.enclosed.code if self.enclosed else 0

    def fields(self, codec: Codec, step: int) -> tuple[object, ...]:
        before, increments, last_detection = self.score_update
        return (
            self.label,
            self.hops,
            before,
            [
                number
                for (own, sensor), increment in increments.items()
                for number in (step - own, sensor, *increment)
            ],
            step - last_detection.step,
            last_detection.timeout,
            _pack_seed(self.seed, codec) if self.seed else b"",
            self.enclosed.fields(codec, step) if self.enclosed else (),
        )

    @classmethod
    def from_fields(cls, codec: Codec, step: int, sender: str, fields: list[Any]) -> "TrackMessage":
        label, hops, before, numbers, unseen, timeout, seed, inner = shaped(
            fields, list, int, int, list, int, int, bytes, list
        )
        require(0 <= hops <= CUE_HOPS and abs(before) < _MOST_POINTS and 0 <= unseen <= step and timeout >= 0)
        require(not hops or (bool(seed) and not inner))
        increments = {}
        for at in range(0, len(numbers), 4):
            age, sensor, points, reading = shaped(numbers[at : at + 4], int, int, int, int)
            require(0 <= age < KEPT_STEPS and 0 <= sensor < codec.table.codebook.sensors)
            require(abs(points) < _MOST_POINTS and -1 <= reading < limits.READINGS_PER_SENSOR_AND_STEP)
            increments[step - age, sensor] = ScoreIncrement(points, reading)
        return cls(
            sender,
            read_label(label, codec, step),
            ScoreUpdate(before, increments, LastDetection(step - unseen, timeout)),
            _read_seed(seed, codec) if seed else None,
            codec.publishes.from_fields(codec, step, sender, inner) if inner else None,
            hops,
        )

    def translated(self, to: Translation) -> "TrackMessage | None":
        maker = to.number(self.label.sensor)
        if maker is None:
            return None
        before, increments, last_detection = self.score_update
        kept = {
            (step, number): increment
            for (step, sensor), increment in increments.items()
            if (number := to.number(sensor)) is not None
        }
        return TrackMessage(
            self.sender,
            Label(self.label.step, maker, self.label.reading),
            ScoreUpdate(before, kept, last_detection),
            self.seed and to.density(self.seed),
            self.enclosed and self.enclosed.translated(to),
            self.hops,
        )

    def contents(self, table: SensorTable, step: int) -> dict[str, Any]:
        seed = self.seed
        return {
            "target": self.label.text(table),
            "cue": self.hops > 0,
            "votes": [
                {"step": own, "sensor": table.sensor(sensor).name, "score": increment.points / POINTS}
                for (own, sensor), increment in self.score_update.increments.items()
            ],
            "seed": seed and {"mean": seed.mean.tolist(), "covariance": seed.covariance.tolist()},
            **(self.enclosed.contents(table, step) if self.enclosed else {}),
        }


def _pack_seed(density: Gaussian, codec: Codec) -> bytes:
    """A mask of the numbers of its usual form that are not 0, and those. A young track has few."""
    numbers = np.frombuffer(codec.densities.pack(density), FLOAT)
    return b"".join([np.packbits(numbers != 0, bitorder="little").tobytes(), numbers[numbers != 0].tobytes()])


def _read_seed(packed: bytes, codec: Codec) -> Gaussian:
    numbers = np.zeros(codec.densities.size // FLOAT.itemsize, FLOAT)
    size = -(-len(numbers) // 8)
    places = np.flatnonzero(np.unpackbits(np.frombuffer(packed[:size], np.uint8), bitorder="little"))
    require(len(packed) == size + FLOAT.itemsize * len(places) and bool((places < len(numbers)).all()))
    numbers[places] = np.frombuffer(packed[size:], FLOAT)
    return codec.gaussian(codec.densities.check(numbers.tobytes()))


def read_label(fields: object, codec: Codec, now: int) -> Label:
    step, sensor, reading = label = Label(*shaped(fields, int, int, int))
    require(0 <= step <= now < 2**63 and 0 <= sensor < codec.table.codebook.sensors)
    require(0 <= reading < limits.READINGS_PER_SENSOR_AND_STEP)
    return label
