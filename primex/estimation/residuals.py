"""A reading against a state: the residual r = z − h(x) and the Jacobian H of h, and their whitened forms.

With a whitener W, for which Wᵀ W = R⁻¹, the residual v = W r has the covariance I and the Jacobian B = W H.
The filters, the associators, acquisition and the smoother all work on v and B.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from primex.estimation.sensor_model import SensorModel, linearised_for_runs, measure_each, takes_runs
from primex.estimation.stacks import Array, applied, product

# For forward differences: small beside any layout, and large beside the rounding of map coordinates.
_NUDGE = 2.0**-10


class Linearisation(NamedTuple):
    """At one state, or at many in the shapes of `stacks`."""

    expected: Array
    """h(x)."""
    residual: Array
    """z − h(x), with its angles wrapped."""
    H: Array


def linearise(model: SensorModel, z: Array, states: Array, H: Array | None = None) -> Linearisation:
    """At a state (n,) with a reading (m,), or at states (n, k) with a reading (m, k) each.

    Give `H` if it is known already.
    """
    if states.ndim == 1:
        expected = model.measure(states)
        H = model.jacobian(states) if H is None else H
    elif takes_runs(model):
        expected, H = linearised_for_runs(model, states)
    else:
        expected = measure_each(model, states)
        H = np.array([model.jacobian(state) for state in states.T])
    return Linearisation(expected, model.wrapped(z - expected), H)


def whitened(W: Array, residual: Array, H: Array) -> tuple[Array, Array]:
    """v = W r and B = W H."""
    return applied(W, residual), product(W, H)


def linearise_by_differences(
    models: Sequence[tuple[SensorModel, slice]], z: Array, states: Array, components: Sequence[int]
) -> tuple[Array, Array]:
    """The residuals (m, k, s) of readings z (m, k) at s states each (n, k, s), and H (m, k, components, s).

    Each model serves a slice of the readings, and is called once for them all. That is far quicker than
    `linearise` where a plugin has no Jacobian of its own.
    """
    # Each state as it is, and then with one component nudged: (n, k, 1 + components, s).
    nudged = np.repeat(states[:, :, None], len(components) + 1, axis=2)
    for place, component in enumerate(components, 1):
        nudged[component, :, place] += _NUDGE
    h = np.hstack([measure_each(model, nudged[:, own].reshape(len(states), -1)) for model, own in models])
    h = h.reshape(-1, *nudged.shape[1:])
    wrap = models[0][0].wrapped
    return wrap(z[:, :, None] - h[:, :, 0]), wrap(h[:, :, 1:] - h[:, :, :1]) / _NUDGE
