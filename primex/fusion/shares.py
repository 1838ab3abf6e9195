"""Likelihoods that know how much of each sensor's reading they hold, and their least-squares fusion."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from primex.estimation.gaussian import Gaussian, symmetric
from primex.estimation.stacks import Array, is_positive_definite, solution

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
    A = np.array([row.shares for row in rows])
    blocks = np.array([row.block for row in rows])
    weighted = A * weights
    G = weighted.dot(A.T)
    totals = np.add.reduce(weighted, 1)
    diagonal = G.ravel()[:: len(G) + 1]
    scale = diagonal.copy()
    # The ridge keeps the rounding of the shares from being amplified. More of it gives milder shares.
    for ridge in _RIDGES:
        np.multiply(scale, 1 + ridge, diagonal)
        c = solution(G, totals[:, None])[:, 0]
        shares = c.dot(A)
        # Undo the ridge's shrinking, which would else lose a little at every hop.
        counted = shares * weights
        total = np.add.reduce(counted)
        if not total > 0:
            break
        gain = total / counted.dot(shares)
        shares *= gain
        block = (c * gain)[None].dot(blocks.reshape(len(rows), -1)).reshape(blocks.shape[1:])
        values = shares.tolist()
        if min(values) >= LEAST and max(values) <= MOST and is_sound(block, prior):
            # A product's rounding may differ between the triangles, and only one is sent.
            block[:, : len(block)] = symmetric(block[:, : len(block)])
            return Likelihood(shares, block)
    return None


def is_sound(block: Array, prior: Array) -> bool:
    """Negative shares can take information away. Up to half of the prior's is allowed."""
    return is_positive_definite(prior / 2 + block[:, : len(block)])


class Stage:
    """One step's prior, the likelihoods that were heard in it, and their best combination."""

    def __init__(self, prior: Gaussian, time: int, weights: Array) -> None:
        self.prior = prior
        self.time = time
        self.weights = weights
        self.held = Likelihood(np.zeros(len(weights)), np.zeros(prior.block.shape))
        self.shares = self.held.shares
        """Those that are held, rounded as they are sent."""
        self.total = 0.0
        self.own: list[Likelihood] = []
        self._heard: list[Likelihood] = []
        self._density: Gaussian | None = prior

    @property
    def density(self) -> Gaussian:
        self._density = self._density or Gaussian(self.prior.block + self.held.block, self.prior.origin)
        return self._density

    def widen(self, weights: Array) -> None:
        """The node's table of sensors has grown."""
        self.weights = weights
        self.shares = padded(self.shares, len(weights))
        self.held, *self.own = self._widened([self.held, *self.own])
        self._heard = self._widened(self._heard)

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
            fresh = self._widened(rows[start : start + _MOST_ROWS])
            self._heard = [*self._heard, *fresh][-_MOST_ROWS:]
            if not self._fit([*self.own, *self._heard]):
                # One row can spoil the joint fit. What the others bring is still taken.
                for row in fresh:
                    self._fit([row])

    def as_sent(self) -> Likelihood:
        """With rounded shares, and scaled to their sum. Else the rounding would add up from hop to hop."""
        return Likelihood(self.shares, self.held.block * (self.shares.dot(self.weights) / (self.total or 1)))

    def hold(self, likelihood: Likelihood) -> None:
        total = float(likelihood.shares.dot(self.weights))
        if total > self.total:
            self.held = likelihood
            self.shares = rounded(likelihood.shares)
            self.total = total
            self._density = None

    def _fit(self, rows: list[Likelihood]) -> bool:
        best = best_combination(
            [*rows, self.held] if self.total else rows, self.weights, self.prior.information
        )
        if best:
            self.hold(best)
        return best is not None

    def _widened(self, rows: list[Likelihood]) -> list[Likelihood]:
        size = len(self.weights)
        return [
            row if len(row.shares) == size else Likelihood(padded(row.shares, size), row.block)
            for row in rows
        ]
