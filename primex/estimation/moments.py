"""The Kalman filter on stacks of means (k, n) and covariances (k, n, n), for many tracks at once.

Bar-Shalom, Li and Kirubarajan, "Estimation with Applications to Tracking and Navigation", 2001, section 5.2.
`filter` has the information form, in which one track is fused.
"""

from typing import NamedTuple

import numpy as np

from primex.estimation.angles import wrapped
from primex.estimation.backwards import undone
from primex.estimation.gaussian import symmetric
from primex.estimation.motion import MotionModel
from primex.estimation.stacks import Array, PerRun


class Corrected(NamedTuple):
    means: Array
    covariances: Array
    nis: Array
    """vᵀ S⁻¹ v."""
    log_likelihoods: Array
    """See `log_likelihood`."""


def moved(motion: MotionModel, states: Array, dt: float) -> tuple[Array, Array]:
    """The states (k, n) after dt seconds, or before, and F or a stack of them."""
    if motion.linear:
        F = motion.jacobian(states[0], abs(dt))
        ahead = motion.move(states[0], abs(dt)) + (states - states[0]) @ F.T
    else:
        F = np.array([motion.jacobian(x, abs(dt)) for x in states])
        ahead = np.array([motion.move(x, abs(dt)) for x in states])
    if dt < 0:
        F = undone(F)
        change = wrapped((ahead - states).T, motion.angle_rows).T
        ahead = states - (F @ change[..., None])[..., 0]
    return wrapped(ahead.T, motion.angle_rows).T, F


def propagated(
    motion: MotionModel, means: Array, covariances: Array, dt: float
) -> tuple[Array, Array, Array]:
    """x' = f(x) and P' = F P Fᵀ + Q, and a stack of F."""
    means, F = moved(motion, means, dt)
    F = np.broadcast_to(F, covariances.shape)
    return means, F @ covariances @ F.mT + motion.noise(abs(dt)), F


def innovation_covariances(B: Array, P: Array) -> Array:
    """S = B P Bᵀ + I, for whitened readings."""
    S: Array = B @ (P @ B.mT) + np.eye(B.shape[1])
    return S


def corrected(x: Array, P: Array, B: Array, v: Array, S: Array) -> Corrected:
    """x' = x + K v and P' = P − K B P with K = P Bᵀ S⁻¹, for whitened residuals v (k, m, 1)."""
    cross = P @ B.mT
    inverse = np.linalg.inv(S)
    K = cross @ inverse
    nis = (v.mT @ inverse @ v).ravel()
    return Corrected(x + (K @ v)[..., 0], symmetric(P - K @ cross.mT), nis, log_likelihood(nis, S))


def log_likelihood(nis: PerRun, S: Array) -> PerRun:
    """−(vᵀ S⁻¹ v + log det S) / 2: the log density of a whitened innovation, less its constant."""
    return -(nis + np.linalg.slogdet(S)[1]) / 2
