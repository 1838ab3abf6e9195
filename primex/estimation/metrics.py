"""How far estimates are from the truth, and whether their covariances admit it."""

from typing import NamedTuple

import numpy as np

from primex.estimation.angles import wrapped
from primex.estimation.stacks import Array, inverses


class TrueState(NamedTuple):
    components: list[int]
    """The parts of the state that are known, x and y among them."""
    values: Array
    """Of shape (components, runs)."""

    def place(self, position: list[int]) -> list[float]:
        """The first run's, on those of these axes that are known."""
        return [
            self.values.item(self.components.index(axis), 0) for axis in position if axis in self.components
        ]


def position_rmse(means: Array, truth: TrueState, position: list[int]) -> Array:
    """For each run, the root of the mean over nodes of the squared error on the known axes."""
    position = [axis for axis in position if axis in truth.components]
    errors = means[:, position] - truth.values[[truth.components.index(axis) for axis in position]]
    rmse: Array = np.sqrt((errors * errors).sum(axis=(0, 1)) / len(means))
    return rmse


def nees(means: Array, covariances: Array, truth: TrueState, angles: list[int]) -> Array:
    """For each run, the mean over nodes of eᵀ P⁻¹ e on the known components, per degree of freedom."""
    known = truth.components
    turning = [k for k, component in enumerate(known) if component in angles]
    errors = wrapped((means[:, known] - truth.values).swapaxes(0, 1), turning).swapaxes(0, 1)
    P = covariances.take(known, -2).take(known, -1)
    weighted = np.linalg.inv(P) @ errors if P.ndim == 3 else np.einsum("krab,kbr->kar", inverses(P), errors)
    normalised: Array = (errors * weighted).sum(axis=(0, 1)) / (len(means) * len(known))
    return normalised
