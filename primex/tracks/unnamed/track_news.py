"""What a node says of one unnamed track. It travels as a part of a bundle."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from primex import limits
from primex.bus.data import Codec, Publication
from primex.bus.densities import FLOAT
from primex.bus.frames import require, shaped
from primex.estimation.gaussian import Gaussian
from primex.fusion.plan import Plan
from primex.tracks.unnamed.ledger import KEPT_STEPS, POINTS, Evidence, Sighting, Vote
from primex.tracks.unnamed.track_set import Label
from primex.tracks.unnamed.wire import read_label

NEWS_TOPIC = b"n"
CUE_HOPS = 3
_MOST_POINTS = 2**40


@dataclass(slots=True)
class TrackNews(Publication):
    sender: str
    label: Label
    evidence: Evidence
    seed: Gaussian | None
    """The sender's estimate, for a listener that may not have the track."""
    enclosed: Publication | None = None
    """The method's own message."""
    hops: int = 0
    """Above 0 for a cue, which is one sensor's tentative track: how many links it may still cross."""

    topic = NEWS_TOPIC

    @property
    def code(self) -> int:  # type: ignore[override]
        return self.enclosed.code if self.enclosed else 0

    def fields(self, codec: Codec, step: int) -> tuple[object, ...]:
        before, votes, sighting = self.evidence
        return (
            self.label,
            self.hops,
            before,
            [number for (own, sensor), vote in votes.items() for number in (step - own, sensor, *vote)],
            step - sighting.step,
            sighting.patience,
            _pack_seed(self.seed, codec) if self.seed else b"",
            self.enclosed.fields(codec, step) if self.enclosed else (),
        )

    @classmethod
    def from_fields(cls, codec: Codec, step: int, sender: str, fields: list[Any]) -> "TrackNews":
        label, hops, before, numbers, unseen, patience, seed, inner = shaped(
            fields, list, int, int, list, int, int, bytes, list
        )
        require(
            0 <= hops <= CUE_HOPS and abs(before) < _MOST_POINTS and 0 <= unseen <= step and patience >= 0
        )
        require(not hops or (bool(seed) and not inner))
        votes = {}
        for at in range(0, len(numbers), 4):
            age, sensor, points, reading = shaped(numbers[at : at + 4], int, int, int, int)
            require(0 <= age < KEPT_STEPS and 0 <= sensor < len(codec.plan.sensors))
            require(abs(points) < _MOST_POINTS and -1 <= reading < limits.READINGS_PER_SENSOR_AND_STEP)
            votes[step - age, sensor] = Vote(points, reading)
        return cls(
            sender,
            read_label(label, codec, step),
            Evidence(before, votes, Sighting(step - unseen, patience)),
            _read_seed(seed, codec) if seed else None,
            codec.publishes.from_fields(codec, step, sender, inner) if inner else None,
            hops,
        )

    def contents(self, plan: Plan, step: int) -> dict[str, Any]:
        sensors = plan.topology.sensors
        seed = self.seed
        return {
            "target": self.label.text(sensors),
            "cue": self.hops > 0,
            "votes": [
                {"step": own, "sensor": sensors[sensor], "score": vote.points / POINTS}
                for (own, sensor), vote in self.evidence.votes.items()
            ],
            "seed": seed and {"mean": seed.mean.tolist(), "covariance": seed.covariance.tolist()},
            **(self.enclosed.contents(plan, step) if self.enclosed else {}),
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
