"""Running a motion model backwards, also where it forgets part of the state.

A velocity with drag, after a long gap, no longer says what it was before. F is then singular, or so nearly
that its inverse would magnify rounding errors and noise. The Drazin inverse undoes F in all other directions
(Campbell and Meyer, "Generalized Inverses of Linear Transformations", 1979, chapter 7).
"""

import numpy as np

from primex.estimation.stacks import Array

_FORGOTTEN = 0.01
"""F forgets a direction that it shrinks by more than this. Undoing that would cost a variance four digits."""


def forgets(F: Array) -> bool:
    """Of a matrix, or of any in a stack. Eigenvalues, unlike singular values, do not depend on the units."""
    return bool(np.abs(np.linalg.eigvals(F)).min() < _FORGOTTEN)


def undone(F: Array) -> Array:
    """F⁻¹. If F forgets, F³ (F⁴ + ε⁴ I)⁻¹, which turns an eigenvalue λ into 1 / λ, or into 0 if λ ≪ ε."""
    if not forgets(F):
        return np.linalg.inv(F).astype(np.float64)
    cube = F @ F @ F
    return np.linalg.solve(cube @ F + _FORGOTTEN**4 * np.eye(F.shape[-1]), cube).astype(np.float64)
