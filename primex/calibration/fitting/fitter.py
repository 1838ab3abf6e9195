"""The whole fit: a first guess, a first track, and then maximising the likelihood."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from primex.calibration.fitting.batch import Batch
from primex.calibration.fitting.first_guess import drift_ratio, series_of, wide_sigmas
from primex.calibration.fitting.likelihood import LikelihoodAscent
from primex.calibration.fitting.noises import (
    MotionNoise,
    SensorNoise,
    motion_noises,
    noise_keys,
    sensor_noises,
    with_motion_noises,
    with_sensor_keys,
)
from primex.calibration.fitting.nominal import Progress, follow
from primex.calibration.fitting.range_calibration import Calibration
from primex.inputs.steps import Step
from primex.plan import Plan

_ROUGH_PASSES = 3
_PASSES = 14
_STEPS_IN_A_PASS = 3
_LONGEST_UNFIXED = 32


class Fitter:
    def __init__(self, plan: Plan, steps: Sequence[Step], progress: Progress) -> None:
        self.plan = plan
        self._steps = steps
        self._progress = progress
        self.series = series_of(plan, steps)
        self.motion_noises = motion_noises(plan.scenario)
        self.first = self._first_plan()
        self.nominal = follow(self.first, steps, progress, has_budget=True)
        near = np.ones(2 * _LONGEST_UNFIXED + 1)
        self.is_followed = np.convolve(self.nominal.is_fixed, near)[_LONGEST_UNFIXED:-_LONGEST_UNFIXED] > 0
        """False deep within a stretch of steps that fix no position. Their readings are left out."""
        self.sensor_noises: list[SensorNoise] = []
        """Those that some reading has, in the order of the likelihood's variances."""
        self.has_settled = False

    def maximise(self) -> LikelihoodAscent:
        pairs = zip(self._steps, self.is_followed, strict=True)
        steps = [step if is_followed else step._replace(readings={}) for step, is_followed in pairs]
        likelihood = self._likelihood(Batch(self.first, steps, self.nominal))
        for number in range(_PASSES):
            self._progress("Fitting", number, _PASSES)
            if number >= _ROUGH_PASSES:
                likelihood.calibration.keep_what_is_determined(likelihood.precisions)
            for _ in range(_STEPS_IN_A_PASS):
                if (length := likelihood.maximise(is_rough=number < _ROUGH_PASSES)) < 0.1:
                    break
            self.has_settled = length < 1 and likelihood.track_distance < 0.2
            if number > _ROUGH_PASSES and length < 0.2 and likelihood.track_distance < 0.03:
                break
            likelihood.batch.move(likelihood.change)
        return likelihood

    def first_value(self, noise: SensorNoise | MotionNoise) -> float:
        if isinstance(noise, MotionNoise):
            return self._first_qs[noise]
        return float(self.first.sensors[noise.sensor.name].sigmas[noise.columns[0]])

    def _first_plan(self) -> Plan:
        plan = self.plan
        series = self.series
        sigmas = wide_sigmas(plan, series)
        by_column = {(each.sensor, each.column): sigma for each, sigma in zip(series, sigmas, strict=True)}
        guesses = [
            (noise, by_column[key])
            for noise in sensor_noises(plan.sensor_list)
            if (key := (noise.sensor, noise.columns[0])) in by_column
        ]
        self._first_qs = {
            noise: 1.0 if noise.key == "q" else noise.given or 1e-3 for noise in self.motion_noises
        }
        ratio = drift_ratio(plan, with_motion_noises(plan.scenario, self._first_qs).motion, series, sigmas)
        self._first_qs |= {n: min(ratio ** (1 / n.power), 1e9) for n in self.motion_noises if n.key == "q"}
        scenario = replace(
            with_motion_noises(plan.scenario, self._first_qs),
            acquire=True,
            outlier_sigmas=3.0,
            origin=plan.frame.origin,
        )
        return Plan.of(
            with_sensor_keys(plan.topology, noise_keys(plan.topology, guesses)), scenario, plan.settings
        )

    def _likelihood(self, batch: Batch) -> LikelihoodAscent:
        groups = np.full(len(batch.v), -1)
        for noise in sensor_noises(self.plan.sensor_list):
            own = batch.sensors == self.plan.sensor_index[noise.sensor.name]
            if (rows := own & np.isin(batch.columns, noise.columns) & ~batch.has_own_sigma).any():
                groups[rows] = len(self.sensor_noises)
                self.sensor_noises.append(noise)
        scenario = self.first.scenario
        parts = np.zeros((len(self.motion_noises), *batch.Q.shape))
        Q = batch.noise_of(scenario.motion)
        for part, (q, value) in zip(parts, self._first_qs.items(), strict=True):
            part[:] = batch.noise_of(with_motion_noises(scenario, {q: 2 * value}).motion) - Q
            part /= 2**q.power - 1
        is_redundant = len(self.series) > scenario.motion.dimensions
        return LikelihoodAscent(batch, groups, parts, Calibration(batch, self.plan.sensor_list, is_redundant))
