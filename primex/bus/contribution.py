"""The message of `primex-shares`."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from primex.bus.data import EXTENDED_TOPIC, Codec, Publication
from primex.bus.densities import LARGEST
from primex.bus.frames import BadMessage
from primex.bus.likelihoods import described, pack_likelihood, pack_shares, unpack_likelihood, unpack_shares
from primex.estimation.gaussian import Gaussian
from primex.fusion.sensor_table import SensorTable
from primex.fusion.shares import Likelihood, padded
from primex.fusion.translation import Translation


@dataclass(slots=True)
class Contribution(Publication):
    sender: str
    code: int
    """The bits of the readings that the likelihood has a share of. It is not sent."""
    likelihood: Likelihood
    widths: tuple[int, int]
    """Of the sender's prior and of its estimate."""
    prior: Gaussian | None
    angles: Sequence[float] = ()
    """The sender's prediction of the state's angles, which says on which side of the wrap it is."""

    topic = EXTENDED_TOPIC

    def fields(self, codec: Codec, step: int) -> tuple[object, ...]:
        shares, block = self.likelihood
        prior = self.prior and codec.densities.pack(self.prior)
        shares = padded(shares, codec.table.codebook.sensors)
        return pack_shares(shares), pack_likelihood(block), *self.widths, prior, *self.angles

    @classmethod
    def from_fields(cls, codec: Codec, step: int, sender: str, fields: list[Any]) -> "Contribution":
        plan = codec.plan
        if len(fields) != 5 + len(plan.scenario.motion.angles):
            raise BadMessage("wrong shape")
        packed, block, before, after, prior, *angles = fields
        if not (type(before) is type(after) is int and all(type(angle) is float for angle in angles)):
            raise BadMessage("wrong shape")
        if not all(abs(angle) < LARGEST for angle in angles):
            raise BadMessage("non-finite")
        book = codec.table.codebook
        shares = unpack_shares(packed, book.sensors)
        likelihood = Likelihood(shares, unpack_likelihood(block, len(plan.origin)))
        density = None if prior is None else codec.gaussian(codec.densities.check(prior))
        return cls(sender, book.fresh_code(shares), likelihood, (before, after), density, angles)

    def translated(self, to: Translation) -> "Contribution":
        shares = to.shares(self.likelihood.shares)
        block = to.block(self.likelihood.block)
        if shares is None:
            shares = np.zeros(to.target.codebook.sensors)
            block = np.zeros_like(block)
        code = to.target.codebook.fresh_code(shares)
        prior = self.prior and to.density(self.prior)
        return Contribution(self.sender, code, Likelihood(shares, block), self.widths, prior, self.angles)

    def contents(self, table: SensorTable, step: int) -> dict[str, Any]:
        shares, block = self.likelihood
        prior = self.prior
        return {
            "shares": {each.name: w for each, w in zip(table.sensors, shares.tolist(), strict=False) if w},
            "likelihood": described(block),
            "prior": prior and {"mean": prior.mean.tolist(), "covariance": prior.covariance.tolist()},
        }
