"""`kalman-consensus`: one exchange a step, of readings' information and predicted means.

Olfati-Saber, "Kalman-Consensus Filter: Optimality, Stability, and Performance", 2009.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from primex.bus.data import EXTENDED_TOPIC, Codec, Publication
from primex.bus.densities import FLOAT
from primex.bus.frames import BadMessage
from primex.bus.likelihoods import described, pack_likelihood, unpack_numbers, unpack_semidefinite
from primex.estimation.angles import shifted, whole_turns
from primex.estimation.gaussian import Gaussian, weighted_product
from primex.estimation.stacks import Array
from primex.fusion.sensor_table import SensorTable
from primex.methods.split import Split
from primex.registry import register_unless_taken


@dataclass(slots=True)
class Prediction(Publication):
    sender: str
    means: Array
    """Of shape (n, runs)."""
    likelihood: Gaussian

    code = 0
    topic = EXTENDED_TOPIC

    def fields(self, codec: Codec, step: int) -> tuple[object, ...]:
        return self.means[:, 0].astype(FLOAT).tobytes(), pack_likelihood(self.likelihood.block)

    @classmethod
    def from_fields(cls, codec: Codec, step: int, sender: str, fields: list[Any]) -> "Prediction":
        if len(fields) != 2:
            raise BadMessage("wrong shape")
        origin = codec.plan.origin
        mean = unpack_numbers(fields[0], len(origin))
        return cls(sender, mean[:, None], unpack_semidefinite(fields[1], origin))

    def contents(self, table: SensorTable, step: int) -> dict[str, Any]:
        return {"prior": {"mean": self.means[:, 0].tolist()}, "likelihood": described(self.likelihood.block)}


@register_unless_taken("kalman-consensus")
class KalmanConsensus(Split[Prediction]):
    publishes = Prediction

    def fuse(self, messages: Sequence[Prediction]) -> None:
        """P⁺ = (Y + S)⁻¹ and x⁺ = x + P⁺ (s − S x) + ε P / (1 + ‖P‖) Σ (xⱼ − x)."""
        if not messages:
            return
        parts = [self.density, *(message.likelihood for message in messages)]
        x = self.predicted.means
        P = self.predicted.covariance
        # The source asks only for a small ε. With this one, no node is pulled past its neighbours' mean.
        epsilon = 1 / (1 + len(messages))
        pull = epsilon / (1 + np.linalg.norm(P)) * P.dot(sum(message.means - x for message in messages))
        self.density = shifted(weighted_product(parts, [1] * len(parts)), pull)

    def _aligned(self, message: Prediction) -> Prediction:
        turns = whole_turns(message.means[:, 0], self.predicted.mean, self._angles)
        return Prediction(message.sender, message.means + turns[:, None], shifted(message.likelihood, turns))

    def _speak(self) -> Prediction | None:
        if self.round > 1 or self._is_back:
            return None
        return Prediction(self.name, self.predicted.means, self.likelihood)
