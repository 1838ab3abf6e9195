"""`hybrid-consensus`: consensus on priors and on measurements side by side, with Metropolis weights.

Battistelli, Chisci, Mugnai, Farina and Graziano, "Consensus-Based Linear and Nonlinear Filtering", 2015.
With `--hybrid-gain nodes` it is Kamal, Farrell and Roy-Chowdhury's information-weighted consensus (2013).
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

from primex.bus.data import EXTENDED_TOPIC, Codec, Publication
from primex.bus.frames import require, shaped
from primex.bus.likelihoods import described, pack_likelihood, unpack_semidefinite
from primex.estimation.angles import shifted, whole_turns
from primex.estimation.gaussian import Gaussian, weighted_product
from primex.estimation.reading import Readings
from primex.fusion.sensor_table import SensorTable
from primex.fusion.tick import Tick
from primex.methods.split import Split
from primex.registry import register_unless_taken

_LEAST_SENSING = 1e-60
"""Keeps the gain finite. Where ⟨b⟩ = 0 there is no likelihood for it to multiply."""


@dataclass(slots=True)
class Averages(Publication):
    sender: str
    prior: Gaussian
    likelihood: Gaussian
    sensing: float
    """⟨b⟩, where b is 1 at a sensor and 0 at a relay."""
    degree: int

    code = 0
    topic = EXTENDED_TOPIC

    def fields(self, codec: Codec, step: int) -> tuple[object, ...]:
        prior = codec.densities.pack(self.prior)
        likelihood = pack_likelihood(self.likelihood.block)
        return prior, likelihood, self.sensing, self.degree

    @classmethod
    def from_fields(cls, codec: Codec, step: int, sender: str, fields: list[Any]) -> "Averages":
        shaped(fields, bytes, bytes, float, int)
        require(0 <= fields[2] <= 1 <= fields[3])
        prior = codec.gaussian(codec.densities.check(fields[0]))
        return cls(sender, prior, unpack_semidefinite(fields[1], codec.plan.origin), *fields[2:])

    def contents(self, table: SensorTable, step: int) -> dict[str, Any]:
        return {
            "prior": {"mean": self.prior.mean.tolist(), "covariance": self.prior.covariance.tolist()},
            "likelihood": described(self.likelihood.block),
            "sensing": self.sensing,
            "degree": self.degree,
        }


@register_unless_taken("hybrid-consensus")
class HybridConsensus(Split[Averages]):
    publishes = Averages
    needs_two_way_links = True
    variants = ("hybrid-gain=nodes",)

    def fuse(self, messages: Sequence[Averages]) -> None:
        # A message that did not come leaves its weight with this node.
        weights = [1 / (1 + max(len(self.sources), message.degree)) for message in messages]
        weights = [1 - sum(weights), *weights]
        held = [self._held, *messages]
        self._hold(
            weighted_product([each.prior for each in held], weights),
            weighted_product([each.likelihood for each in held], weights),
            min(1.0, sum(each.sensing * weight for each, weight in zip(held, weights, strict=True))),
        )

    def _hold(self, prior: Gaussian, likelihood: Gaussian, sensing: float) -> None:
        """Y⁺ = ⟨Y⟩ + ω ⟨U⟩, and y⁺ alike."""
        self._held = Averages(self.name, prior, likelihood, sensing, len(self.sources) or 1)
        by_nodes = self.plan.settings.hybrid_gain == "nodes"
        gain = self.plan.node_count if by_nodes else 1 / max(sensing, _LEAST_SENSING)
        self.density = weighted_product([prior, likelihood], [1, gain])

    def _filter(self, tick: Tick, readings: Readings, missed: int) -> bool:
        reads = super()._filter(tick, readings, missed)
        self._hold(self.predicted, self.likelihood, float(self.name in self.plan.sensors))
        return reads

    def _aligned(self, message: Averages) -> Averages:
        turns = whole_turns(message.prior.mean, self._held.prior.mean, self._angles)
        return replace(
            message, prior=shifted(message.prior, turns), likelihood=shifted(message.likelihood, turns)
        )

    def _speak(self) -> Averages | None:
        return None if self._is_back and self.round == 1 else self._held
