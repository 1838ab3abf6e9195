"""Linear algebra that reads alike for one run, and for many runs that each have their own matrix.

Runs are the first axis of a stack of matrices (runs, a, b), and the last axis of vectors (a, runs). A number
or a flag for each run is an array (runs,). One run takes the plain operation, the quickest at this size.
"""

from collections.abc import Callable
from functools import cache
from typing import Any, NoReturn, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]
PerRun: TypeAlias = Any
"""A number or a flag, or an array with one for each run."""


def _refuse_singular(*_: object) -> NoReturn:
    raise np.linalg.LinAlgError("Singular matrix")


def _without_checks(public: Callable[..., Any], inner: str) -> Callable[..., Array]:
    """NumPy's own routine for doubles. On a filter's small matrices, the checks around it take most time."""
    routine = getattr(getattr(np.linalg, "_umath_linalg", None), inner, public)
    quiet = np.errstate(call=_refuse_singular, invalid="call", over="ignore", divide="ignore", under="ignore")
    return quiet(routine)


inverse = _without_checks(np.linalg.inv, "inv")
"""A⁻¹, of a matrix or a stack."""
solution = _without_checks(np.linalg.solve, "solve")
"""A⁻¹ B, of matrices or stacks."""
cholesky = _without_checks(np.linalg.cholesky, "cholesky_lo")


def is_positive_definite(matrix: Array) -> bool:
    try:
        cholesky(matrix)
    except np.linalg.LinAlgError:
        return False
    return True


@cache
def identity(n: int) -> Array:
    """It is shared, so it cannot be changed."""
    matrix = np.eye(n)
    matrix.flags.writeable = False
    return matrix


def product(A: Array, B: NDArray[Any]) -> Array:
    result: Array = A.dot(B) if A.ndim == B.ndim == 2 else A @ B
    return result


def applied(A: Array, v: Array) -> Array:
    """A v."""
    result: Array = A.dot(v) if A.ndim == 2 else np.einsum("rab,br->ar", A, v)
    return result


def trace(A: Array) -> PerRun:
    return A.item() if A.shape == (1, 1) else A.trace(0, -2, -1)


def inner(u: Array, v: Array) -> PerRun:
    return float(u.dot(v)) if u.ndim == 1 else (u * v).sum(axis=0)


def solved(A: Array, v: Array) -> Array:
    """A⁻¹ v."""
    return solution(A, v.T[..., None])[..., 0].T


def inverses(matrices: Array) -> Array:
    """By Gauss-Jordan elimination. The matrices must be positive definite, so that it needs no pivoting.

    Each operation spans the stack. LAPACK takes one matrix at a time, and is several times slower.
    """
    A = matrices.T.copy()
    for k in range(len(A)):
        column = A[:, k].copy()
        if not column[k].min() > 0:
            raise np.linalg.LinAlgError("not positive definite")
        A[:, k] = 0.0
        A[k, k] = 1.0
        row = A[k] / column[k]
        A -= column[:, None] * row
        A[k] = row
    return A.T


def larger(a: PerRun, b: PerRun) -> PerRun:
    if type(a) is np.ndarray or type(b) is np.ndarray:
        return np.maximum(a, b)
    return b if b > a else a


def in_any_run(flag: PerRun) -> bool:
    return bool(flag.any() if type(flag) is np.ndarray else flag)


def in_every_run(flag: PerRun) -> bool:
    return bool(flag.all() if type(flag) is np.ndarray else flag)
