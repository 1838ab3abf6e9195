"""Errors as users describe them: standard deviations, variances or a full matrix, and what to simulate."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from primex import limits
from primex.estimation.gaussian import symmetric
from primex.estimation.stacks import Array
from primex.options import Options


class SimulatedErrors(NamedTuple):
    """A sensor's `simulated` table. Only the simulator reads it, so the filter knows nothing of it."""

    persistence: float = 30.0
    """The seconds in which the error of `persistent_sigma` forgets itself."""
    bursts: float = 0.0
    """The share of readings whose first value is too long, as behind a wall."""
    holds: float = 0.0
    """The share of readings that repeat the one before."""
    resolution: tuple[float, ...] = ()
    """For each column, the step to which it is rounded, or 0."""

    @classmethod
    def read(cls, options: Options, columns: Sequence[str]) -> "SimulatedErrors":
        errors = cls(
            options.number("persistence", cls().persistence, positive=True),
            options.number("bursts", 0.0, minimum=0, maximum=0.9),
            options.number("holds", 0.0, minimum=0, maximum=0.9),
            tuple(options.numbers("resolution", len(columns), minimum=0))
            if options.has("resolution")
            else (),
        )
        options.finish()
        return errors


def read_covariance(options: Options, size: int, keys: tuple[str, ...]) -> tuple[Array, list[int]]:
    """The covariance under one of `keys`, and the axes on which it is in use.

    An axis with a huge variance is "unused": its row and column come back as the identity's.
    """
    given = [key for key in keys if options.has(key)]
    if len(given) != 1:
        options.fail(keys[0], f"give exactly one of {', '.join(keys)}.")
    key = given[0]
    if key == "covariance":
        covariance = np.array(options.matrix(key, size))
    else:
        values = options.numbers(key, size, positive=True, maximum=math.inf)
        covariance = np.diag(np.minimum(values, limits.MAGNITUDE) ** 2 if key == "sigma" else values)
    variances = covariance.diagonal()
    if variances.min() < limits.SMALLEST_VARIANCE:
        options.fail(key, f"a variance of {variances.min():g} claims certainty. Give a small positive one.")
    used = variances < limits.UNUSED_VARIANCE
    covariance = np.where(np.outer(used, used), covariance, np.eye(size))
    scale = np.sqrt(np.outer(covariance.diagonal(), covariance.diagonal()))
    if (
        (np.abs(covariance) > scale * (1 + 1e-9)).any()
        or not np.allclose(covariance / scale, covariance.T / scale, rtol=0, atol=1e-9)
        or np.linalg.eigvalsh(covariance / scale).min() < 1e-12
    ):
        options.fail(key, "must be symmetric and positive definite. Check the off-diagonal terms.")
    return symmetric(covariance), np.flatnonzero(used).tolist()
