"""The values that a fit reports and writes, taken from the maximised likelihood."""

import logging
import math
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from primex.calibration.fitting.batch import Batch
from primex.calibration.fitting.first_guess import MEDIAN_SIGMAS, Series
from primex.calibration.fitting.fitter import Fitter
from primex.calibration.fitting.likelihood import GATE, LikelihoodAscent
from primex.calibration.fitting.noises import (
    MotionNoise,
    SensorNoise,
    noise_keys,
    sensor_noises,
    with_motion_noises,
    with_sensor_keys,
)
from primex.calibration.fitting.range_calibration import SCALE, SHARED, is_calibrated
from primex.errors import InputError, listed, quoted
from primex.estimation.stacks import Array

log = logging.getLogger(__name__)

CAUSES = "Check the units, the sensors' positions and names, the clocks, and that there is one target."
# A variance is loose when its logarithm has this standard error. The given one then stays, unless it
# costs this much log likelihood.
_LOOSE = 0.6
_CONTRADICTED = 2.0
_MOST_SCALE = 1.3
_MOST_BIAS = 0.3
_OUTLIER_SIGMAS = 3.0
_GAUSSIAN_BEYOND_4 = 6.4e-5

_FEW = 20
_MOST_OUTLIERS = 0.3
_MOST_JITTERS = 10.0
_WIDEST_ANGLE = 0.6
_WIDEST_RANGE = 0.3
_OWN_SIGMAS = 3.0
_STRANDS = 6
_STRAND_GAP = 25.0


class Value(NamedTuple):
    sensor: str | None
    """None for the scenario's, and for those that all range sensors share."""
    name: str
    value: float
    error: float | None
    """The standard error. None if the value was not fitted."""
    note: str = ""


@dataclass(frozen=True, eq=False)
class Fit:
    """`topology` and `scenario` are the contents of the fitted files, as `simulate` takes them."""

    topology: dict[str, Any] = field(repr=False)
    scenario: dict[str, Any] = field(repr=False)
    values: tuple[Value, ...]


class FittedValues:
    def __init__(self, fitter: Fitter, likelihood: LikelihoodAscent, source: str) -> None:
        self._fitter = fitter
        self._likelihood = likelihood
        self._source = source
        self._plan = fitter.plan
        self._noises: list[SensorNoise | MotionNoise] = [*fitter.sensor_noises, *fitter.motion_noises]
        self._stretch = 1 + float(likelihood.calibration.values[SCALE])
        calibration = likelihood.calibration
        changes, _ = calibration.biases(calibration.values, calibration.covariance)
        self._biases = dict(
            zip((sensor.name for sensor in calibration.sensors), changes.tolist(), strict=True)
        )

    def fit(self) -> Fit:
        """Raises InputError if the recording does not fit."""
        plan = self._plan
        fitter = self._fitter
        misfits = self._misfits()
        sigmas = {noise: self._sigma(noise) for noise in sensor_noises(plan.sensor_list)}
        for noise, sigma in sigmas.items():
            if (name := noise.sensor.name) in misfits and sigma.error is not None:
                # Its bias is not written, so its sigma must cover that too.
                wide = math.hypot(sigma.value, self._biases.get(name, 0.0) * (noise.columns[0] == 0))
                sigmas[noise] = sigma._replace(
                    value=float(f"{wide:.4g}"), note=f"it does not fit, as {misfits[name]}"
                )
        qs = {noise: self._noise(noise) for noise in fitter.motion_noises}
        calibration = self._calibration(misfits)
        rule = self._outlier_rule()

        keys = noise_keys(plan.topology, [(n, v.value) for n, v in sigmas.items() if v.error is not None])
        for sensor, name, value, error, _ in calibration:
            if sensor and error is not None:
                keys.setdefault(sensor, {})[name] = value
        fitted_qs = {noise: value.value for noise, value in qs.items() if value.error is not None}
        scenario = with_motion_noises(plan.scenario, fitted_qs).document()
        scenario |= {value.name: value.value for value in rule}
        values = sorted(
            [*qs.values(), *rule, *sigmas.values(), *calibration],
            key=lambda v: plan.sensor_index.get(v.sensor or "", -1),
        )
        return Fit(with_sensor_keys(plan.topology, keys).document(), scenario, tuple(values))

    def _misfits(self) -> dict[str, str]:
        """Warn of the sensors that do not fit, if the others can do without them."""
        fitter = self._fitter
        likelihood = self._likelihood
        batch = self._likelihood.batch
        factors = likelihood.precisions**-0.5
        misfits = {}
        for each in fitter.series:
            name = each.sensor.name
            rows = (batch.sensors == self._plan.sensor_index[name]) & (batch.columns == each.column)
            sigma = fitter.first.sensors[name].sigmas[each.column] * np.median(factors[rows])
            if problem := misfit(each, batch, rows, likelihood.z_scores, sigma):
                misfits[name] = f"its {each.name} {problem}"
        for name, bias in self._biases.items():
            if (
                not likelihood.calibration.is_free[SCALE]
                and abs(bias) > _MOST_BIAS * likelihood.calibration.reach
            ):
                misfits.setdefault(
                    name, f"its range is off by {bias:.3g} m, more like a wrong unit than a bias"
                )
        sound = [each for each in fitter.series if each.sensor.name not in misfits]
        problems = [f"sensor {quoted(name)}: {cause}" for name, cause in misfits.items()]
        if misfits and (3 * len(sound) < 2 * len(fitter.series) or len(sound) <= batch.motion.dimensions):
            others = list(map(quoted, misfits))[1:]
            self._refuse(problems[0] + (f". Nor can {listed(others, 6)} be fitted" if others else ""))
        if not 1 / _MOST_SCALE < self._stretch < _MOST_SCALE:
            self._refuse(f"the ranges are {self._stretch:.2g} times the distances that would fit")
        if (jumps := len(fitter.nominal.restarts)) > 3 + len(batch.step_knots) / 100:
            self._refuse(f"the track jumps {jumps} times")
        for problem in problems:
            log.warning("%s: %s. Check its unit, position and clock, or leave it out.", self._source, problem)
        if not fitter.has_settled:
            log.warning("%s: the fit did not settle, so its errors may be larger than stated.", self._source)
        return misfits

    def _refuse(self, problem: str) -> None:
        raise InputError(f"{self._source}: no settings fit this recording: {problem}. {CAUSES}")

    def _sigma(self, noise: SensorNoise) -> Value:
        if noise in self._noises:
            return self._noise(noise)
        heard = any(
            (each.sensor, each.column) == (noise.sensor, noise.columns[0]) for each in self._fitter.series
        )
        why = "every reading has its own" if heard else "there are no readings"
        return Value(noise.sensor.name, noise.label, noise.given, None, why)

    def _noise(self, noise: SensorNoise | MotionNoise) -> Value:
        likelihood = self._likelihood
        k = self._noises.index(noise)
        first = self._fitter.first_value(noise)
        sensor = None
        power = 2.0
        if isinstance(noise, MotionNoise):
            power = noise.power
        else:
            sensor = noise.sensor.name
            first /= self._stretch if is_calibrated(noise.sensor) and noise.columns[0] == 0 else 1.0
        value = first * math.exp(likelihood.logs[k] / power)
        error = math.sqrt(likelihood.covariance[k, k])
        if error > _LOOSE:
            given = likelihood.logs.copy()
            given[k] = np.clip(power * math.log(max(noise.given, 1e-300) / first), -60, 30)
            if likelihood.value(given) > likelihood.value(likelihood.logs) - _CONTRADICTED:
                return Value(sensor, noise.label, noise.given, None, "the data cannot determine it")
        note = "only roughly known, but the data rule out the given value" if error > _LOOSE else ""
        error *= value / power * math.sqrt(likelihood.persistence)
        return Value(sensor, noise.label, float(f"{value:.4g}"), error, note)

    def _calibration(self, misfits: dict[str, str]) -> list[Value]:
        calibration = self._likelihood.calibration
        values = []
        free = calibration.is_free
        scale_error = math.sqrt(calibration.covariance[SCALE, SCALE])
        changes, errors = calibration.biases(calibration.values, calibration.covariance)
        for sensor, change, error in zip(calibration.sensors, changes, errors, strict=True):
            bias, scale = (getattr(sensor.model, key) for key in ("bias", "scale"))
            unknown = "its readings do not fit" if sensor.name in misfits else "the data cannot determine it"
            if free[SHARED] and sensor.name not in misfits:
                note = "" if free[SCALE] else "it takes in any error of scale, at these distances"
                values.append(Value(sensor.name, "bias", round(float(bias + change), 5), float(error), note))
            else:
                values.append(Value(sensor.name, "bias", bias, None, unknown))
            if free[SCALE] and sensor.name not in misfits:
                values.append(
                    Value(sensor.name, "scale", round(scale * self._stretch, 6), scale * scale_error)
                )
            else:
                values.append(Value(sensor.name, "scale", scale, None, unknown))
        return values

    def _outlier_rule(self) -> list[Value]:
        sizes = np.abs(self._likelihood.z_scores)
        given = self._plan.scenario.outlier_sigmas
        count = int((sizes > 4).sum())
        usual = _GAUSSIAN_BEYOND_4 * len(sizes)
        seen = f"{count:,} of {len(sizes):,} values are over 4 sigmas off"
        if given is not None:
            return [Value(None, "outlier_sigmas", given, None, f"as given; {seen}")]
        if count > usual + 4 * math.sqrt(usual) + 2 or sizes.max() > 6:
            return [Value(None, "outlier_sigmas", _OUTLIER_SIGMAS, None, f"set, as {seen}")]
        return []


def misfit(
    series: Series, batch: Batch, rows: NDArray[np.bool_], z_scores: Array, sigma: float
) -> str | None:
    """What is wrong with one column of a sensor, whose `rows` are marked. `sigma` is the fitted one."""
    own = z_scores[rows]
    if len(own) < _FEW:
        return None
    if np.mean(batch.has_own_sigma[rows]) > 0.5:
        spread = float(np.median(np.abs(own))) / MEDIAN_SIGMAS
        return f"errs by {spread:.2g} times the sigmas in the log" if spread > _OWN_SIGMAS else None
    if not series.resolution:
        return "never changes"
    if (share := np.mean(np.abs(own) > GATE)) > _MOST_OUTLIERS:
        return f"is far from the track in {share:.0%} of the readings"
    if _has_strands(own[np.abs(own) <= GATE] * sigma, series.resolution):
        return "jumps between separate values, as with several targets"
    if sigma > _MOST_JITTERS * series.jitter:
        return f"is {sigma:.3g} from the track, but steady to {series.jitter:.2g}"
    widest = _WIDEST_RANGE * abs(np.median(series.values)) if series.name == "range" else np.inf
    if sigma > (_WIDEST_ANGLE if series.is_angle else widest):
        return f"is {sigma:.3g} from the track, and so says next to nothing"
    return None


def _has_strands(errors: Array, resolution: float) -> bool:
    """Whether an error is far closer to one of the last few than to the one just before it.

    For white noise, the two distances below are about 8 to 1.
    """
    if len(errors) < 2 * _FEW:
        return False
    windows = np.lib.stride_tricks.sliding_window_view(errors, _STRANDS + 1)
    gaps = np.abs(windows[:, :-1] - windows[:, -1:])
    return bool(np.quantile(gaps[:, -1], 0.75) > _STRAND_GAP * max(np.median(gaps.min(axis=1)), resolution))
