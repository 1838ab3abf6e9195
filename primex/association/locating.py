"""The place that a single reading points to, found from the sensor's model alone."""

import itertools
from functools import cache, lru_cache
from typing import NamedTuple

import numpy as np

from primex.estimation.reading import Reading, Readings
from primex.estimation.residuals import linearise, whitened
from primex.estimation.sensor import Sensor
from primex.estimation.sensor_model import SensorModel, measure_each
from primex.estimation.stacks import Array

_ITERATIONS = 20
_NEGLIGIBLE = 1e-3
"""In sigmas of a reading. A smaller step has converged, and a smaller residual is an exact fit."""
_FLAT = 1e-12
"""Where the information on one axis is this small beside that on another, there is no fix."""


class Fixes(NamedTuple):
    """A sensor's k readings of a step, each with m values, and the places that they point to."""

    readings: Readings
    models: list[SensorModel]
    z: Array
    """(k, m)."""
    W: Array
    """(k, m, m), each reading's whitener. A value that is absent has a row of zeros."""
    states: Array
    """(k, n): at the place, and at rest."""
    B: Array
    v: Array
    """W H (k, m, n) and W (z − h) (k, m) at those states."""
    spreads: Array
    """(k,): the trace of each place's covariance, or infinity if the reading fixes none."""

    def only(self, first: int, end: int) -> "Fixes":
        return self if end - first == len(self.readings) else Fixes._make([each[first:end] for each in self])


def locate(sensor: Sensor, readings: Readings, may_fix: bool = True) -> Fixes:
    """Gauss-Newton on the position, from the best of many places around the sensor."""
    models = [*map(sensor.model_for, readings)]
    motion = sensor.model.motion
    z = np.array([reading.values[:, 0] for reading in readings])
    at = motion.position
    W = np.zeros((*z.shape, z.shape[1]))
    for k, whitener in enumerate(map(sensor.whitener_for, readings)):
        W[k, : len(whitener)] = whitener
    if sensor.persistent_sigmas.any():  # The gate must hold a sensor's whole error.
        W /= np.sqrt(1 + sensor.persistent_sigmas**2 * (W * W).sum(axis=1, keepdims=True))
    states = np.zeros((len(z), len(motion.names)))
    if not may_fix:
        B = np.zeros((*z.shape, len(motion.names)))
        return Fixes(readings, models, z, W, states, B, np.zeros(z.shape), np.full(len(z), np.inf))
    if not sensor.is_linear:
        for model, own in by_model(models):
            places, expected = _starts(model)
            misfits = W[own] @ model.wrapped(z[own].T[:, :, None] - expected[:, None]).swapaxes(0, 1)
            states[own] = places[(misfits * misfits).sum(axis=1).argmin(axis=1)]
    for _ in range(_ITERATIONS):
        B, v = linearised(models, z, W, states)
        J = B[:, :, at]
        values, axes = np.linalg.eigh(J.mT @ J)
        is_firm = values > _FLAT * values[:, -1:]
        variances = is_firm / np.where(is_firm, values, 1.0)
        step = np.einsum("kab,kb->ka", axes, variances * np.einsum("kmb,km->kb", J @ axes, v))
        states[:, at] += step
        change = np.einsum("kma,ka->km", J, step)
        if sensor.is_linear or np.abs(change).max() < _NEGLIGIBLE:
            break
    spreads = np.where(is_firm.all(axis=1), variances.sum(axis=1), np.inf)
    return Fixes(readings, models, z, W, states, B, v - change, spreads)


def linearised(models: list[SensorModel], z: Array, W: Array, states: Array) -> tuple[Array, Array]:
    """W H and W (z − h) of each reading, at a state of its own."""
    H = np.empty((*z.shape, states.shape[1]))
    residuals = np.empty(z.shape)
    for model, own in by_model(models):
        _, residual, H[own] = linearise(model, z[own].T, states[own].T)
        residuals[own] = residual.T
    # A plugin may have no value at some states. The reading then says nothing.
    if not np.isfinite(H.sum() + residuals.sum()):
        broken = ~np.isfinite(H.sum(axis=(1, 2)) + residuals.sum(axis=1))
        H[broken] = 0.0
        residuals[broken] = 1e9
    v, B = whitened(W, residuals.T, H)
    return B, v.T


def one_reading_fixes_position(sensor: Sensor) -> bool:
    """Whether exact readings of some places around the sensor lead back to those places, and to no others."""
    motion = sensor.model.motion
    places = _around(sensor.model, np.array([3.7, 41.0, 530.0]))[::3]
    places[:, motion.position] += [0.31, 0.17, 0.23][: motion.dimensions]
    with np.errstate(all="ignore"):
        exact = measure_each(sensor.model, places.T).T
        seen = np.isfinite(exact).all(axis=1)
        if not seen.any():
            return False
        fixes = locate(sensor, tuple(Reading(z[:, None]) for z in exact[seen]))
    fits = np.isfinite(fixes.spreads) & (np.abs(fixes.v).max(axis=1) < _NEGLIGIBLE)
    gaps = ((fixes.states - places[seen])[fits] ** 2).sum(axis=1)
    return bool(fits.any() and (gaps < fixes.spreads[fits]).mean() > 0.9)


def by_model(models: list[SensorModel]) -> list[tuple[SensorModel, slice | list[int]]]:
    distinct = dict.fromkeys(models)
    if len(distinct) == 1:
        return [(models[0], slice(None))]
    return [(model, [k for k, own in enumerate(models) if own is model]) for model in distinct]


@lru_cache(maxsize=256)
def _starts(model: SensorModel) -> tuple[Array, Array]:
    """States (c, n) from 10 cm to 1,000 km away, and their readings (m, c)."""
    places = _around(model, np.logspace(-1, 6, 29))
    with np.errstate(all="ignore"):
        expected = measure_each(model, places.T)
    seen = np.isfinite(expected).all(axis=0)
    return places[seen], expected[:, seen]


def _around(model: SensorModel, distances: Array) -> Array:
    motion = model.motion
    offsets = (distances[:, None, None] * _directions(motion.dimensions)).reshape(-1, motion.dimensions)
    states = np.zeros((len(offsets), len(motion.names)))
    states[:, motion.position] = model.position[: motion.dimensions] + offsets
    return states


@cache
def _directions(dimensions: int) -> Array:
    bearings = (np.arange(16) + 0.3) * np.pi / 8
    elevations = [0.0] if dimensions == 2 else [-1.2, -0.6, 0.05, 0.6, 1.2]
    b, e = np.array([*itertools.product(bearings, elevations)]).T
    return np.column_stack([np.cos(b) * np.cos(e), np.sin(b) * np.cos(e), np.sin(e)])[:, :dimensions]
