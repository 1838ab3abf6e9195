"""Likelihoods that know how much of each sensor's reading they hold, and their least-squares fusion."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from primex.estimation.gaussian import Gaussian, symmetric
from primex.estimation.stacks import Array, cholesky, solved

UNITS = 64
LEAST = -1.0
MOST = 191 / 64
"""A share is sent as one byte, in 64ths, and so lies between these bounds."""
_RIDGES = (1e-3, 1e-2, 1e-1)
_MOST_ROWS = 48
"""The likelihoods in one fit, which bounds its work."""


class Likelihood(NamedTuple):
    """L = Σ wₛ Lₛ, where Lₛ = [Hᵀ R⁻¹ H | Hᵀ R⁻¹ z] is what sensor s read in this step."""

    shares: Array
    """w, with one entry for each sensor."""
    block: Array


def rounded(shares: Array) -> Array:
    """As they are sent."""
    return np.rint(shares * UNITS) / UNITS


def padded(shares: Array, sensors: int) -> Array:
    """Shares from before a table grew to so many sensors."""
    return shares if len(shares) == sensors else np.concatenate([shares, np.zeros(sensors - len(shares))])


def best_combination(rows: Sequence[Likelihood], weights: Array, prior: Array) -> Likelihood | None:
    """The combination whose shares are nearest to all ones, or None if none is sound.

    With the rows' shares in A and G = A Aᵀ, solve (G + ridge · diag G) c = A 1. The new shares are then
    a projection of all ones, so Σ w² = Σ w: the noise that they let in is what the covariance claims.
    `weights` makes some sensors count for more, and `prior` is the information matrix that it will join.
    """
    A = np.array([padded(row.shares, len(weights)) for row in rows])
    blocks = np.array([row.block for row in rows])
    weighted = A * weights
    G = weighted.dot(A.T)
    totals = np.add.reduce(weighted, 1)
    scale = G.diagonal().copy()
    # The ridge keeps the rounding of the shares from being amplified. More of it gives milder shares.
    for ridge in _RIDGES:
        G.flat[:: len(G) + 1] = scale * (1 + ridge)
        c = solved(G, totals)
        shares = c.dot(A)
        # Undo the ridge's shrinking, which would else lose a little at every hop.
        counted = shares * weights
        total = np.add.reduce(counted)
        if not total > 0:
            break
        gain = total / counted.dot(shares)
        shares = shares * gain
        block = (c * gain)[None].dot(blocks.reshape(len(rows), -1)).reshape(blocks.shape[1:])
        values = shares.tolist()
        if min(values) >= LEAST and max(values) <= MOST and is_sound(block, prior):
            # A product's rounding may differ between the triangles, and only one is sent.
            block[:, : len(block)] = symmetric(block[:, : len(block)])
            return Likelihood(shares, block)
    return None


def is_sound(block: Array, prior: Array) -> bool:
    """Negative shares can take information away. Up to half of the prior's is allowed."""
    try:
        cholesky(prior / 2 + block[:, : len(block)])
    except np.linalg.LinAlgError:
        return False
    return True


class Stage:
    """One step's prior, the likelihoods that were heard in it, and their best combination."""

    def __init__(self, prior: Gaussian, time: int, weights: Callable[[], Array]) -> None:
        """`weights` gives one for each sensor that is known by then."""
        self.prior = prior
        self.time = time
        self._weights = weights
        self.held = Likelihood(np.zeros(len(weights())), np.zeros(prior.block.shape))
        self.total = 0.0
        self.own: list[Likelihood] = []
        self._heard: list[Likelihood] = []
        self._density: Gaussian | None = prior

    @property
    def density(self) -> Gaussian:
        self._density = self._density or Gaussian(self.prior.block + self.held.block, self.prior.origin)
        return self._density

    def consider(
        self, prior: Gaussian, is_credible: Callable[[Gaussian, Gaussian], bool] | None = None
    ) -> None:
        """Adopt a narrower prior. It holds none of this step's readings, so none counts twice."""
        if not prior.total_variance < self.prior.total_variance:
            return
        if (not is_credible or is_credible(prior, self.prior)) and is_sound(
            self.held.block, prior.information
        ):
            self.prior = prior
            self._density = None

    def fuse(self, rows: list[Likelihood]) -> None:
        # Older rows are already part of the combination that is held, so only the latest are kept.
        for start in range(0, len(rows), _MOST_ROWS):
            fresh = rows[start : start + _MOST_ROWS]
            self._heard = [*self._heard, *fresh][-_MOST_ROWS:]
            if not self._fit([*self.own, *self._heard]):
                # One row can spoil the joint fit. What the others bring is still taken.
                for row in fresh:
                    self._fit([row])

    def _fit(self, rows: list[Likelihood]) -> bool:
        best = best_combination(
            [*rows, self.held] if self.total else rows, self._weights(), self.prior.information
        )
        if best:
            self.hold(best)
        return best is not None

    def as_sent(self) -> Likelihood:
        """With rounded shares, and scaled to their sum. Else the rounding would add up from hop to hop."""
        shares = rounded(self.held.shares)
        return Likelihood(shares, self.held.block * (self._total(shares) / (self.total or 1)))

    def hold(self, likelihood: Likelihood) -> None:
        total = self._total(likelihood.shares)
        if total > self.total:
            self.held = likelihood
            self.total = total
            self._density = None

    def _total(self, shares: Array) -> float:
        return float(shares.dot(self._weights()[: len(shares)]))
