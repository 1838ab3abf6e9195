"""How far estimates are from the truth, and whether their covariances admit it."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from primex.estimation.angles import wrapped
from primex.estimation.stacks import Array, inverses

CHI_SQUARE_95 = {2: 5.991464547107979, 3: 7.814727903251179}
"""By the degrees of freedom."""


class TrueState(NamedTuple):
    components: list[int]
    """The parts of the state that are known, x and y among them."""
    values: Array
    """Of shape (components, runs)."""
    is_on_ground: bool = False
    """Whether it is the ground under a 3D target, as a latitude and longitude without an altitude are."""

    def of_first_run(self) -> "TrueState":
        return self._replace(values=self.values[:, :1])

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


def covered(means: Array, covariances: Array, truth: TrueState, position: list[int]) -> NDArray[np.bool_]:
    """For each node and run, whether the 95 % region of position, on the known axes, holds the truth."""
    axes = [axis for axis in position if axis in truth.components]
    errors = (means[:, axes] - truth.values[[truth.components.index(axis) for axis in axes]]).mT
    P = covariances.take(axes, -2).take(axes, -1)
    weighted = (
        np.linalg.solve(P, errors.mT).mT if P.ndim == 3 else np.linalg.solve(P, errors[..., None])[..., 0]
    )
    inside: NDArray[np.bool_] = (errors * weighted).sum(axis=-1) <= CHI_SQUARE_95[len(axes)]
    return inside
