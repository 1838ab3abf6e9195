"""The Gaussian density, held in information form so that fusion is a weighted sum."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from primex.errors import InputError
from primex.estimation.stacks import Array, applied, inverse, inverses

_HALF = np.array(0.5)
# The information form cannot hold certainty. A variance is raised to a sigma of a nanometre, and one along
# a slant to a share of the others that an inverse still resolves.
_LEAST_VARIANCE = 1e-18
_LEAST_SHARE = 1e-10


class Gaussian:
    """A Gaussian density. Make one with `from_moments`, and read its `mean` and `covariance`.

    It is held as the information matrix Y = P⁻¹ and the vector y = Y (mean − origin). Nodes share
    densities, so never change one in place.

    `block` is [Y | y], of shape (n, n + runs): it has one column y for each Monte Carlo run that
    shares the covariance. Where each run has its own, it is a stack (runs, n, n + 1), and so is each
    matrix below. Measuring from a nearby `origin` keeps map coordinates precise.
    """

    __slots__ = ("_covariance", "_mean", "_root", "_total_variance", "block", "origin")

    def __init__(self, block: Array, origin: Array) -> None:
        self.block = block
        self.origin = origin
        self._covariance: Array | None = None
        self._mean: Array | None = None
        self._root: Array | None = None
        self._total_variance: float | None = None

    @classmethod
    def from_moments(
        cls, mean: ArrayLike, covariance: ArrayLike, origin: ArrayLike | None = None
    ) -> "Gaussian":
        """Return the density with this `mean` (n,) and `covariance` (n, n).

        `origin` (n,) is 0 by default. One near the mean keeps large coordinates precise. The covariance must
        be positive definite. A singular one raises NumPy's `LinAlgError`.
        """
        x = np.asarray(mean, dtype=float)
        anchor = np.zeros_like(x) if origin is None else np.asarray(origin, dtype=float)
        P = np.asarray(covariance, dtype=float)
        if x.ndim != 1 or P.shape != x.shape * 2:
            raise InputError(
                f"a mean has the shape (n,) and its covariance (n, n), not {x.shape} and {P.shape}."
            )
        Y = symmetric(np.linalg.inv(P))
        return cls(np.column_stack([Y, Y @ (x - anchor)]), anchor)

    @property
    def information(self) -> Array:
        """The information matrix Y, which is the inverse of the covariance, of shape (n, n)."""
        return self.block[..., : len(self.origin)]

    @property
    def covariance(self) -> Array:
        """The covariance P, of shape (n, n)."""
        if self._covariance is None:
            block = self.block
            self._covariance = (
                inverse(block[:, : len(block)]) if block.ndim == 2 else inverses(self.information)
            )
        return self._covariance

    @property
    def total_variance(self) -> float:
        """The trace of P, where all runs share it."""
        if self._total_variance is None:
            self._total_variance = sum(self.covariance.diagonal().tolist())
        return self._total_variance

    @property
    def root(self) -> Array:
        """A matrix L with L Lᵀ = P."""
        if self._root is None:
            self._root = square_root(self.covariance)
        return self._root

    @property
    def means(self) -> Array:
        """Every run's mean, of shape (n, runs)."""
        return applied(self.covariance, vectors_of(self.block)) + self.origin[:, None]

    @property
    def mean(self) -> Array:
        """The mean of the first (usually the only) run, of shape (n,)."""
        if self._mean is None:
            block = self.block
            is_single = block.ndim == 2 and block.shape[1] == len(block) + 1
            self._mean = self.covariance.dot(block[:, -1]) + self.origin if is_single else self.means[:, 0]
        return self._mean.copy()

    def repeated(self, runs: int, stacked: bool = False) -> "Gaussian":
        """This single-run density, carried for `runs` runs. If `stacked`, each has its own covariance."""
        if stacked:
            return Gaussian(np.repeat(self.block[None], runs, axis=0), self.origin)
        return Gaussian(
            np.hstack([self.information, np.repeat(self.block[:, -1:], runs, axis=1)]), self.origin
        )

    def __repr__(self) -> str:
        return f"Gaussian(mean={self.mean.tolist()}, covariance={self.covariance.tolist()})"


def vectors_of(block: Array) -> Array:
    """A view of every run's y, of shape (n, runs)."""
    return block[:, len(block) :] if block.ndim == 2 else block[..., -1].T


def symmetric(matrix: Array) -> Array:
    """Exactly symmetric, so that the upper triangle on the wire holds every digit."""
    # At this size NumPy is quicker with operands that are contiguous, and are arrays.
    result: Array = (matrix + matrix.swapaxes(-1, -2).copy()) * _HALF
    return result


def information_of(covariance: Array) -> Array:
    """P⁻¹, of a matrix or a stack, also where P is singular."""
    n = covariance.shape[-1]
    sigmas = np.sqrt(np.maximum(covariance.diagonal(0, -2, -1), _LEAST_VARIANCE))
    scales = sigmas[..., :, None] * sigmas[..., None, :]
    correlations = covariance / scales
    correlations[..., range(n), range(n)] = 1.0
    values, vectors = np.linalg.eigh(correlations)
    inverse = (vectors / np.maximum(values, _LEAST_SHARE)[..., None, :]) @ vectors.mT
    return symmetric(inverse / scales)


def weighted_product(densities: Sequence[Gaussian], weights: Sequence[float]) -> Gaussian:
    """Return the normalised product of the `densities`, each raised to its entry in `weights`.

    That is Y = Σ wᵢ Yᵢ and y = Σ wᵢ yᵢ. Weights that add up to 1 never count shared information
    twice. Weights of 1 treat the densities as independent, and a weight of −1 divides one out.
    """
    origin = densities[0].origin
    block = densities[0].block * weights[0]
    for density, weight in zip(densities[1:], weights[1:], strict=True):
        block += density.block * weight
        if density.origin is not origin:
            block[..., len(origin) :] += weight * (density.information @ (density.origin - origin))[..., None]
    return Gaussian(block, origin)


def moments(blocks: Array, origin: Array) -> tuple[Array, Array]:
    """Means (k, n, runs) and covariances, (k, n, n) or (k, runs, n, n), of k blocks, in one pass."""
    n = len(origin)
    if blocks.ndim == 4:
        covariances = inverses(blocks[..., :n])
        return np.einsum("krab,krb->kar", covariances, blocks[..., n]) + origin[:, None], covariances
    covariances = symmetric(inverse(blocks[:, :, :n]))
    return covariances @ blocks[:, :, n:] + origin[:, None], covariances


def squared_sigmas(gap: Array, covariance: Array) -> float:
    """dᵀ P⁻¹ d, the squared Mahalanobis distance, also where P is singular."""
    return float(gap @ np.linalg.lstsq(covariance, gap)[0])


def square_root(covariance: Array) -> Array:
    """A matrix L with L Lᵀ = covariance. Unlike Cholesky's, it exists for a singular one."""
    values, vectors = np.linalg.eigh(covariance)
    root: Array = (vectors * np.sqrt(np.maximum(values, 0.0))[..., None, :]) @ vectors.swapaxes(-1, -2)
    return root


def lower_root(density: Gaussian) -> Array:
    """Cholesky's factor of the covariance, or another root where rounding denies that one."""
    try:
        return np.linalg.cholesky(density.covariance).astype(np.float64, copy=False)
    except np.linalg.LinAlgError:
        return density.root
