"""The values that a fit reports and writes, taken from the best explanation of a recording."""

import logging
import math
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from primex.calibration.explanation import Explanation
from primex.calibration.hypotheses import Hypothesis, unit_named
from primex.calibration.noises import (
    MotionNoise,
    SensorNoise,
    noise_keys,
    sensor_noises,
    with_motion_noises,
    with_sensor_keys,
)
from primex.calibration.remedies import Setting, can_mend, settings_for
from primex.errors import listed, quoted
from primex.estimation.sensor import Sensor
from primex.estimation.sensor_models import Polar
from primex.estimation.stacks import Array
from primex.networks.topology import Topology

log = logging.getLogger(__name__)

# A variance is loose when its logarithm has this standard error. The given one then stays, unless it
# adds this much to the deviance.
_LOOSE = 0.6
_CONTRADICTED = 4.0
_OUTLIER_SIGMAS = 3.0
_GAUSSIAN_BEYOND_4 = 6.4e-5
_UNSEEN = 2.0
"""The residuals show only what the sensors do not share. What they do share is taken to be as large."""


class Value(NamedTuple):
    sensor: str | None
    """None for the scenario's."""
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
    def __init__(self, explanation: Explanation, source: str) -> None:
        self._explanation = explanation
        self._likelihood = likelihood = explanation.likelihood
        self._source = source
        self._plan = explanation.values.plan
        self._noises: list[SensorNoise | MotionNoise] = [*likelihood.sensor_noises, *likelihood.first_qs]
        self._series = {key: k for k, key in enumerate(explanation.values.series_keys)}
        self._unmended = np.zeros(len(self._series))
        """For each series, the mean square of the faults that no key puts right, in its stated sigmas."""
        for series in explanation.bursts:
            share, size = explanation.burst_of(series)
            self._unmended[series] = share * size**2
            log.warning(
                "%s: %.0f%% of the ranges of sensor %s are too long, as if the path were blocked. Its sigma "
                "and persistent_sigma now cover that. A clear view would give a better track.",
                source,
                100 * share,
                quoted(explanation.values.series_keys[series][0].name),
            )
        self._factors = self._weighing_factors()
        self._settings = settings_for(explanation, [*filter(self._is_mended, explanation.hypotheses)])

    def fit(self) -> Fit:
        plan = self._plan
        sigmas = {noise: self._sigma(noise) for noise in sensor_noises(plan.sensor_list)}
        qs = {noise: self._noise(noise) for noise in self._likelihood.first_qs}
        rule = self._outlier_rule()
        keys = noise_keys(plan.topology, [(n, v.value) for n, v in sigmas.items() if v.error is not None])
        values = [*qs.values(), *rule, *sigmas.values(), *self._calibration()]
        for sensor in plan.sensor_list:
            if lasting := self._persistent_sigmas(sensor):
                each = [value.value for value in lasting]
                keys.setdefault(sensor.name, {})["persistent_sigma"] = each if len(each) > 1 else each[0]
                values += lasting
        for name in self._explanation.held:
            keys.setdefault(name, {})["skip_repeats"] = True
            note = f"set, as {self._explanation.share_held(name):.0%} of its readings repeat the one before"
            values.append(Value(name, "skip_repeats", True, None, note))
        fitted_qs = {noise: value.value for noise, value in qs.items() if value.error is not None}
        scenario = with_motion_noises(plan.scenario, fitted_qs).document()
        scenario |= {value.name: value.value for value in rule}
        if "filter" not in scenario and "rssi" in self._explanation.values.names:
            # The extended filter is easily trapped on the wrong side of a sensor that the target passes.
            scenario["filter"] = "ukf"
            log.info('The fitted scenario has filter = "ukf", which suits signal strengths better.')
        topology = self._with_settings(with_sensor_keys(plan.topology, keys), scenario)
        values.sort(key=lambda value: plan.sensor_index.get(value.sensor or "", -1))
        return Fit(topology.document(), scenario, tuple(values))

    def _weighing_factors(self) -> Array:
        """For each series' variance, so that the filter weighs sensors of a kind by their whole errors.

        A sensor whose error is smooth looks precise, and would pull the track along with that error.
        The factors leave the geometric mean as it is, and so the filter as quick.
        """
        explanation = self._explanation
        logs = np.log1p(explanation.persistent_variances / explanation.sigmas**2)
        for own in explanation.series_alike():
            logs[own] -= logs[own].mean()
        return np.exp(logs)

    def _is_mended(self, hypothesis: Hypothesis) -> bool:
        """If not, the sensors that may have the fault are weighed by its size, and a warning says so."""
        explanation = self._explanation
        who = listed(map(quoted, hypothesis.sensors), 6)
        rivals = explanation.rivals_of(hypothesis)
        if hypothesis.cause in ("scale", "unit") and (
            unit := unit_named(1 + explanation.values_of(hypothesis)[0])
        ):
            log.warning("%s: the readings of sensor %s seem to be in %s.", self._source, who, unit)
        if can_mend(explanation, hypothesis) and not rivals:
            return True
        squares = explanation.mean_of_series(explanation.effect_of(hypothesis) ** 2)
        for (sensor, _), k in self._series.items():
            self._unmended[k] += squares.max() if sensor.name in rivals else squares[k]
        why = (
            f"sensor {listed(map(quoted, rivals))} may have it instead" if rivals else "no key corrects that"
        )
        log.warning(
            "%s: sensor %s seems to have a wrong %s, but %s. Its sigma and persistent_sigma now cover the "
            "error. Check the sensor.",
            self._source,
            who,
            hypothesis.cause,
            why,
        )
        return False

    def _with_settings(self, topology: Topology, scenario: dict[str, Any]) -> Topology:
        """The scenario is changed in place."""
        keys: dict[str, dict[str, float]] = {}
        places: dict[str, list[float]] = {}
        for sensor, key, value, _ in map(_rounded, self._settings):
            if sensor and key in "xyz":
                place = places.setdefault(sensor, [*(topology.position(sensor) or ())])
                place["xyz".index(key)] = value
            elif sensor:
                keys.setdefault(sensor, {})[key] = value
            elif key == "height":
                scenario[key] = value
            else:
                targets = scenario.get("targets", {})
                offsets = targets.get("power_offsets", {}) | {key.partition(".")[2]: value}
                scenario["targets"] = targets | {"power_offsets": offsets}
        topology = with_sensor_keys(topology, keys)
        nodes: dict[str, Any] = {**topology.nodes}
        for name, place in places.items():
            nodes[name] = nodes[name] | self._place_keys(name, place)
        return replace(topology, nodes=nodes)

    def _place_keys(self, name: str, place: list[float]) -> dict[str, Any]:
        plan = self._plan
        if not plan.topology.in_degrees(name):
            return {"position": place}
        degrees = plan.frame.degrees(np.array([place[: plan.scenario.motion.dimensions]]))[0]
        return dict(zip(("lat", "lon", "alt"), degrees.round(9).tolist(), strict=False))

    def _calibration(self) -> list[Value]:
        """A range's bias and scale are listed even where they are left alone."""
        found = {(each.sensor, each.key): Value(*_rounded(each)) for each in self._settings}
        heard = {sensor for sensor, column in self._series if column == 0}
        is_visible = self._explanation.persistence.is_visible
        why = "the data show no error in it" if is_visible else "the data cannot determine it"
        for sensor in self._plan.sensor_list:
            if sensor in heard and isinstance(sensor.model, Polar) and sensor.columns[0] == "range":
                for key in ("bias", "scale"):
                    left = Value(sensor.name, key, getattr(sensor.model, key), None, why)
                    found.setdefault((sensor.name, key), left)
        return [*found.values()]

    def _scale_of(self, sensor: Sensor, column: int) -> float:
        """By how much a fitted scale has grown. A range's sigmas are those of the corrected range."""
        scales = [each.value for each in self._settings if each[:2] == (sensor.name, "scale")]
        return abs(scales[0]) / getattr(sensor.model, "scale", 1.0) if scales and column == 0 else 1.0

    def _persistent_sigmas(self, sensor: Sensor) -> list[Value]:
        """One for each column, or none if its errors are white."""
        explanation = self._explanation
        is_visible = explanation.persistence.is_visible
        variances = np.zeros(len(sensor.columns))
        for column in sensor.used:
            if (k := self._series.get((sensor, column))) is not None:
                white = self._explanation.sigmas[k] ** 2
                if is_visible:
                    if seen := explanation.persistent_variances[k]:
                        # Where errors persist, much of what passes for white lasts a few readings too.
                        variances[column] = _UNSEEN * (seen + explanation.calibration_variances[k]) + white
                    variances[column] += self._unmended[k] + _UNSEEN * explanation.lasting_rounding[k]
                elif self._is_surely_narrower(sensor, column):
                    variances[column] = 1 - white
        if not variances.any():
            return []
        note = "" if is_visible else "no other sensor shows it, so the given sigma stays the total"
        values = []
        for column, name in enumerate(sensor.columns):
            sigma = math.sqrt(variances[column]) * sensor.sigmas[column] / self._scale_of(sensor, column)
            label = "persistent_sigma" + f"_{name}" * (len(sensor.columns) > 1)
            values.append(Value(sensor.name, label, float(f"{sigma:.3g}"), None, note))
        return values

    def _is_surely_narrower(self, sensor: Sensor, column: int) -> bool:
        """Whether the fitted white noise is four standard errors below the given sigma."""
        for k, noise in enumerate(self._likelihood.sensor_noises):
            if noise.sensor is sensor and column in noise.columns:
                error = math.sqrt(self._likelihood.covariance[k, k])
                return bool(error < _LOOSE and self._likelihood.logs[k] < -4 * error)
        return False

    def _sigma(self, noise: SensorNoise) -> Value:
        if noise in self._noises:
            return self._noise(noise)
        heard = (noise.sensor, noise.columns[0]) in self._series
        why = "every reading has its own" if heard else "there are no readings"
        return Value(noise.sensor.name, noise.label, noise.given, None, why)

    def _noise(self, noise: SensorNoise | MotionNoise) -> Value:
        likelihood = self._likelihood
        k = self._noises.index(noise)
        if isinstance(noise, MotionNoise):
            sensor = None
            power = noise.power
            first = likelihood.first_qs[noise]
            unmended = 0.0
            factor = 1.0
        else:
            sensor = noise.sensor.name
            power = 2.0
            first = noise.given / self._scale_of(noise.sensor, noise.columns[0])
            series = next(
                self._series[key] for c in noise.columns if (key := (noise.sensor, c)) in self._series
            )
            unmended = self._unmended[series]
            factor = self._factors[series]
        value = first * (factor * math.exp(likelihood.logs[k]) + unmended) ** (1 / power)
        error = math.sqrt(likelihood.covariance[k, k])
        if error > _LOOSE and not unmended:
            given = likelihood.logs.copy()
            given[k] = np.clip(power * math.log(max(noise.given, 1e-300) / first), -60, 30)
            if likelihood.deviance(given) < likelihood.deviance() + _CONTRADICTED:
                return Value(sensor, noise.label, noise.given, None, "the data cannot determine it")
        note = "only roughly known, but the data rule out the given value" if error > _LOOSE else ""
        error *= value / power * math.sqrt(np.median(likelihood.overdispersions))
        return Value(sensor, noise.label, float(f"{value:.4g}"), float(error), note)

    def _outlier_rule(self) -> list[Value]:
        sizes = np.abs(self._likelihood.z_scores[self._likelihood.used])
        given = self._plan.scenario.outlier_sigmas
        count = int((sizes > 4).sum())
        usual = _GAUSSIAN_BEYOND_4 * len(sizes)
        seen = f"{count:,} of {len(sizes):,} values are over 4 sigmas off"
        if given is not None:
            return [Value(None, "outlier_sigmas", given, None, f"as given; {seen}")]
        if count > usual + 4 * math.sqrt(usual) + 2 or sizes.max() > 6:
            return [Value(None, "outlier_sigmas", _OUTLIER_SIGMAS, None, f"set, as {seen}")]
        return []


def _rounded(setting: Setting) -> Setting:
    return setting._replace(value=round(setting.value, 6))
