"""Numerical Jacobians, for models that do not write their own."""

from collections.abc import Callable

import numpy as np

from primex.estimation.stacks import Array


def numerical_jacobian(
    function: Callable[[Array], Array],
    state: Array,
    subtract: Callable[[Array, Array], Array] = np.subtract,
) -> Array:
    """Central differences, with a step that stays small beside map coordinates."""
    columns = []
    for nudge in np.diag(1e-5 + 1e-10 * np.abs(state)):
        above = state + nudge
        below = state - nudge
        columns.append(subtract(function(above), function(below)) / (above - below).sum())
    return np.column_stack(columns)
