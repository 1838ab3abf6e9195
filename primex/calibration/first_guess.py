"""Settings with which the filter can follow the target, taken from the readings and not from the user."""

import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from primex.calibration.noises import (
    MotionNoise,
    motion_noises,
    noise_keys,
    sensor_noises,
    with_motion_noises,
    with_sensor_keys,
)
from primex.estimation.angles import wrapped
from primex.estimation.motion import MotionModel
from primex.estimation.reading import NANOSECONDS, Reading
from primex.estimation.sensor import Sensor
from primex.estimation.stacks import Array
from primex.inputs.steps import Step
from primex.plan import Plan

MEDIAN_SIGMAS = 0.6745
"""Half of a Gaussian's values are within this many sigmas."""
_MARGIN = 2.0
"""A first sigma is at least this many times the jitter, so that it errs on the large side."""
_BIAS_SHARE = 0.02
"""A range's unknown bias, as a share of the usual range or of the layout's size, whichever is less."""
_FEW = 8
"""A series with fewer values gets no jitter of its own."""
_CALMEST = 16
"""The most that `Series.calm` can be."""


class Series(NamedTuple):
    """What one sensor read in one of its columns."""

    sensor: Sensor
    column: int
    example: Reading
    values: Array
    interval: float
    """The usual time between readings, or NaN."""
    resolution: float
    jitter: float
    """The noise as neighbouring readings show it. It takes in some motion, and no slow error."""
    calm: int
    """Over this many readings, the target's manoeuvres are still small beside the noise."""

    @property
    def name(self) -> str:
        return self.sensor.columns[self.column]

    @property
    def is_angle(self) -> bool:
        return self.name in self.sensor.model.angles


class FirstGuess(NamedTuple):
    """The sigmas are by series, in their own units."""

    series: list[Series]
    sigmas: list[float]
    least_sigmas: list[float]
    """Those of the rounding alone."""
    qs: dict[MotionNoise, float]

    @classmethod
    def of(cls, plan: Plan, steps: Sequence[Step]) -> "FirstGuess":
        series = series_of(plan, steps)
        sigmas = wide_sigmas(plan, series)
        qs = {
            noise: 1.0 if noise.key == "q" else noise.given or 1e-3 for noise in motion_noises(plan.scenario)
        }
        ratio = drift_ratio(plan, with_motion_noises(plan.scenario, qs).motion, series, sigmas)
        qs |= {noise: min(ratio ** (1 / noise.power), 1e9) for noise in qs if noise.key == "q"}
        least = [
            min(each.resolution / math.sqrt(12), each.jitter) if each.jitter > 0 else 0.0 for each in series
        ]
        return cls(series, sigmas, least, qs)

    def plan(self, given: Plan) -> Plan:
        """One with which the filter follows the target."""
        pairs = zip(self.series, self.sigmas, strict=True)
        by_column = {(each.sensor, each.column): sigma for each, sigma in pairs}
        guesses = [
            (noise, by_column[key])
            for noise in sensor_noises(given.sensor_list)
            if (key := (noise.sensor, noise.columns[0])) in by_column
        ]
        scenario = with_motion_noises(given.scenario, self.qs)
        scenario = replace(scenario, acquire=True, outlier_sigmas=3.0, origin=given.frame.origin)
        topology = with_sensor_keys(given.topology, noise_keys(given.topology, guesses))
        return Plan.of(topology, scenario, given.settings)


def series_of(plan: Plan, steps: Sequence[Step]) -> list[Series]:
    taken: dict[tuple[int, int], list[tuple[float, Reading]]] = defaultdict(list)
    for step in steps:
        for name, readings in step.readings.items():
            for reading in readings:
                for column in plan.sensors[name].rows_of(reading):
                    time = (step.time + reading.delay - steps[0].time) / NANOSECONDS
                    taken[plan.sensor_index[name], column].append((time, reading))
    return [_series(plan.sensor_list[k], column, own) for (k, column), own in sorted(taken.items())]


def _series(sensor: Sensor, column: int, taken: list[tuple[float, Reading]]) -> Series:
    taken = sorted(taken, key=lambda each: each[1].reference or "")
    times = np.array([time for time, _ in taken])
    values = np.array([reading.values[column, 0] for _, reading in taken])
    is_angle = sensor.columns[column] in sensor.model.angles
    dts = np.diff(times)
    levels = np.diff(np.unique(values))
    # A quick target's values are all far apart, and only the gaps between them differ by single steps.
    steps = np.append(levels, np.abs(np.diff(levels)))
    resolution = float(steps[steps > 1e-3 * levels.min()].min()) if len(levels) else 0.0
    jitter = math.nan
    calm = 1
    if len(values) >= _FEW:
        jitter = max(_roughness(times, values, is_angle, 1), resolution / math.sqrt(12))
        while (
            calm < _CALMEST
            and 32 * calm < len(values)
            and _roughness(times, values, is_angle, 8 * calm) < 2 * jitter
        ):
            calm *= 2
    interval = float(np.median(dts[dts > 0])) if (dts > 0).any() else math.nan
    return Series(sensor, column, taken[0][1], values, interval, resolution, jitter, calm)


def _roughness(times: Array, values: Array, is_angle: bool, lag: int) -> float:
    """The sigma that explains how far values are from the line between those `lag` before and after."""
    rises = wrapped((values[lag:] - values[:-lag])[None], [0] * is_angle)[0]
    spans = np.abs(times[lag:] - times[:-lag]) + 1e-12
    share = spans[lag:] / (spans[lag:] + spans[:-lag])
    bends = (share * rises[:-lag] - (1 - share) * rises[lag:]) / np.sqrt(1 + share**2 + (1 - share) ** 2)
    return float(np.median(np.abs(bends))) / MEDIAN_SIGMAS


def wide_sigmas(plan: Plan, series: Sequence[Series]) -> list[float]:
    """For each series, a sigma that errs on the large side, and covers a range's unknown bias."""
    sigmas = []
    for each in series:
        alike = [other.jitter for other in series if other.name == each.name and other.jitter > 0]
        jitter = each.jitter if each.jitter > 0 else np.median(alike or each.sensor.sigmas[each.column])
        bias = _BIAS_SHARE * min(plan.layout_size, _usual_range(series)) * (each.name == "range")
        sigmas.append(max(_MARGIN * float(jitter), bias, 1e-5))
    return sigmas


def drift_ratio(plan: Plan, motion: MotionModel, series: Sequence[Series], sigmas: Sequence[float]) -> float:
    """By how much Q must grow for the target to stray by one such sigma within two readings of a sensor."""
    state = plan.start.mean.copy()
    reach = max(plan.layout_size / 4, _usual_range(series) / 2) or 100.0
    state[motion.position] += reach * np.array([0.8, 0.6, 0.3])[: motion.dimensions]
    ratios = []
    for each, sigma in zip(series, sigmas, strict=True):
        if each.interval > 0:
            H = each.sensor.model_for(each.example).jacobian(state)[each.column]
            # One coarse reading places the target too vaguely to linearise, so several must be averaged.
            is_coarse = not each.sensor.is_linear and sigma > 0.2 * reach * np.linalg.norm(H)
            dt = each.interval * (each.calm if is_coarse else 1)
            F = motion.jacobian(state, dt)
            Q = motion.noise(dt)
            if (drift := H @ (F @ Q @ F.T + Q) @ H) > 0:
                ratios.append(sigma**2 / drift)
    return float(np.median(ratios or 1.0))


def _usual_range(series: Sequence[Series]) -> float:
    return abs(float(np.median([np.median(each.values) for each in series if each.name == "range"] or 0.0)))
