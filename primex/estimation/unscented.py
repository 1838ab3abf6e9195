"""The unscented transform, with the scaled sigma points of alpha 1, beta 2 and kappa 0."""

from collections.abc import Callable

import numpy as np

from primex.estimation.gaussian import Gaussian, lower_root, symmetric
from primex.estimation.stacks import Array


def unscented(
    function: Callable[[Array], Array], density: Gaussian, wrapped: Callable[[Array], Array]
) -> tuple[Array, Array, Array]:
    """The mean of f(x), its covariance, and its covariance with x. `function` takes many states (n, k)."""
    x = density.mean
    n = len(x)
    L = lower_root(density)
    offsets = np.hstack([np.zeros((n, 1)), L, -L]) * np.sqrt(n)
    images = function(x[:, None] + offsets)
    # Measured from the centre's image, so that angles are averaged on one side of the wrap.
    changes = wrapped(images - images[:, :1])
    shift = changes.sum(axis=1) / (2 * n)
    deviations = changes - shift[:, None]
    weighted = deviations * np.array([2.0, *[1 / (2 * n)] * 2 * n])
    return images[:, 0] + shift, symmetric(weighted @ deviations.T), weighted @ offsets.T
