"""The recent readings, explained as `fit` would explain them, and those findings that are worth a warning."""

import itertools
import math
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from primex.calibration.explanation import Explanation
from primex.calibration.first_guess import FirstGuess
from primex.calibration.health import warnings
from primex.calibration.health.sums import FAR, TOLERATED
from primex.calibration.health.warnings import Notice, number
from primex.calibration.hypotheses import Hypothesis, unit_named
from primex.calibration.nominal import NominalTrajectory, follow, silent
from primex.calibration.remedies import can_mend, settings_for
from primex.calibration.repeats import shared_labels, without_held_readings
from primex.calibration.values import Mask, Values
from primex.errors import InputError, quoted
from primex.estimation.gaussian import Gaussian
from primex.estimation.persistent_errors import PersistentErrors
from primex.estimation.reading import SensorReadings
from primex.estimation.stacks import Array
from primex.inputs.steps import Step
from primex.plan import Plan

MOST_SENSORS = 12
_MOST_READINGS = 1500
"""These two keep an examination to about a second."""
_FEWEST_STEPS = 5
"""A shorter track can absorb any error."""
_ACQUIRING_STEPS = 12
"""Searches are slow, so a track that is followed again gets only this many."""
_WIDER_START = 25.0
"""A track that is followed again starts from its own estimate, with five times the sigma."""
_ACQUIRING_CLAIM = 25.0
"""A track whose variance is over this many times its median is being acquired, and adds no cost."""
_LARGE = 1.8
"""A sensor that errs by this many times what it states is worth a warning, whatever that costs."""
_SURE = 4.0
"""In standard errors."""
_LASTED = 0.9
"""If this share of the ranges has been too long since the first was, it is no burst but a new bias."""
_FEW_OUTLIERS = 3
"""One or two may be chance, or a single bad moment."""


class RecordedStep(NamedTuple):
    time: int
    readings: SensorReadings
    density: Gaussian
    """The central filter's, after them."""
    label: str = ""


class Examination(NamedTuple):
    notices: list[Notice]
    sensors: list[str]
    """Those that it has looked at."""
    has_jump: bool = False
    """Whether even a filter that suits the readings loses the track."""
    is_clean: bool = False
    """Whether it found nothing at all, however slight."""


def examine(
    plan: Plan, history: Sequence[RecordedStep], suspects: Sequence[str], was_lost: bool
) -> Examination | None:
    """The worst of the `suspects` come first. None if the readings are too few, or fit no track at all."""
    heard = Counter(name for recorded in history for name in recorded.readings)
    first = [name for name in suspects if name in heard][: MOST_SENSORS // 2]
    sensors = [*dict.fromkeys([*first, *(name for name, _ in heard.most_common())])][:MOST_SENSORS]
    if not (recorded := _by_label(history, sensors)):
        return None
    try:
        with np.errstate(all="ignore"):
            return _examined(plan, recorded, sensors, was_lost)
    except (np.linalg.LinAlgError, InputError):  # Wild readings can take a first guess out of bounds.
        return None


def _by_label(history: Sequence[RecordedStep], sensors: Sequence[str]) -> list[RecordedStep]:
    """The latest steps in which these sensors read, with their readings only, one track after another."""
    tracks: dict[str, list[RecordedStep]] = {}
    room = _MOST_READINGS
    for each in reversed(history):
        if room > 0 and (own := {name: z for name, z in each.readings.items() if name in sensors}):
            tracks.setdefault(each.label, []).append(each._replace(readings=own))
            room -= sum(map(len, own.values()))
    return [
        each
        for own in tracks.values()
        if len({each.time for each in own}) >= _FEWEST_STEPS
        for each in own[::-1]
    ]


def _steps(recorded: Sequence[RecordedStep]) -> list[Step]:
    return [Step(each.time, each.readings, targets=(each.label,)) for each in recorded]


def _examined(plan: Plan, recorded: list[RecordedStep], sensors: list[str], was_lost: bool) -> Examination:
    shared = shared_labels(Values(plan, _steps(recorded)))
    notices = [warnings.shared_label(label, _usual_jump(plan, recorded, label)) for label in shared]
    if not (recorded := [each for each in recorded if each.label not in shared]):
        return Examination(notices, sensors)
    steps = _steps(recorded)
    fresh = without_held_readings(plan, steps)
    guess = FirstGuess.of(plan, fresh)
    labels = [each.label for each in recorded]
    firsts = [k for k, label in enumerate(labels) if not k or label != labels[k - 1]]
    if was_lost:
        densities = {labels[k]: recorded[k].density for k in firsts}
        starts = {
            label: Gaussian(each.block / _WIDER_START, each.origin) for label, each in densities.items()
        }
        nominal = follow(guess.plan(plan), fresh, silent, _ACQUIRING_STEPS, starts)
    else:
        states = np.array([each.density.mean for each in recorded])
        angles = plan.scenario.motion.angle_rows
        states[:, angles] = np.unwrap(states[:, angles], axis=0)
        nominal = NominalTrajectory(states, np.ones(len(steps), bool), [], None, False, firsts[1:])
    explanation = Explanation(plan, steps, nominal, guess, False, silent)
    notices += _Findings(explanation, recorded).notices()
    has_faults = (
        notices or explanation.hypotheses or explanation.bursts or explanation.persistence.shares.any()
    )
    return Examination(notices, sensors, bool(explanation.nominal.restarts), not has_faults)


def _usual_jump(plan: Plan, recorded: Sequence[RecordedStep], label: str) -> float:
    places = np.array(
        [each.density.mean[plan.scenario.motion.position] for each in recorded if each.label == label]
    )
    return float(np.quantile(np.linalg.norm(np.diff(places, axis=0), axis=1), 0.75))


class _Cost(NamedTuple):
    """How far the track is from the mended one."""

    metres: float
    """The root mean square."""
    often: float
    """Over the error that it claims, in a quarter of the steps or more."""
    worst: float


class _Findings:
    """Errors are measured in what a sensor states: its sigma together with its persistent_sigma."""

    def __init__(self, explanation: Explanation, recorded: Sequence[RecordedStep]) -> None:
        self._explanation = explanation
        self._likelihood = explanation.likelihood
        self._values = values = explanation.values
        self._plan = values.plan
        self._names = [sensor.name for sensor, _ in values.series_keys]
        self._columns = [sensor.columns[column] for sensor, column in values.series_keys]
        self._units = explanation.mean_of_series(values.sigmas)
        self._declared = (
            np.array([sensor.persistent_sigmas[c] for sensor, c in values.series_keys]) / self._units
        )
        self._stated = np.hypot(1.0, self._declared)
        self._labels = np.array([each.label for each in recorded])
        self._squares, self._claims = self._distances(recorded)
        self._is_costly = self._cost().often > warnings.COSTLY

    def notices(self) -> list[Notice]:
        held = self._explanation.held
        notices = [*self._of_held(filter(held.get, held)), *self._of_hypotheses(), *self._of_bursts()]
        blamed = {name for each in notices for name in each.sensors}
        notices += self._of_noises(blamed)
        notices += self._of_motion(is_alone=not notices)
        if not notices and (lasting := [*self._of_persistence()]):
            return lasting
        notices = notices or [*self._of_held(held if self._is_costly else ())]
        return [each.costing(*self._cost(each.targets)) for each in notices]

    def _distances(self, recorded: Sequence[RecordedStep]) -> tuple[Array, Array]:
        """At each step: the squared distance from the mended track, and what the two covariances allow."""
        plan = self._plan
        at = plan.scenario.motion.position
        batch = self._likelihood.batch
        means, covariances = plan.estimates(np.array([each.density.block for each in recorded]))
        persistent = PersistentErrors(plan.sensor_list, plan.scenario.motion)
        if persistent.exist:
            persistent.note({name: own for each in recorded for name, own in each.readings.items()})
            counts = np.tile([name in self._names for name in plan.sensors], (len(means), 1))
            covariances = persistent.widened(means[..., 0], covariances, counts)
        covariances = covariances + self._likelihood.problem().smoother.covariances[batch.step_knots]
        gaps = (means[..., 0] - batch.track[batch.step_knots])[:, at]
        return (gaps**2).sum(axis=1), covariances[:, at, at].sum(axis=1)

    def _cost(self, labels: Sequence[str] = ()) -> _Cost:
        own = np.isin(self._labels, labels) if labels else np.ones(len(self._labels), bool)
        own &= self._claims <= _ACQUIRING_CLAIM * np.median(self._claims[own])
        ratios = np.sqrt(self._squares[own] / self._claims[own])
        return _Cost(
            math.sqrt(self._squares[own].mean()), float(np.quantile(ratios, 0.75)), float(ratios.max())
        )

    def _matters(self, size: float) -> bool:
        return size > _LARGE or (self._is_costly and size > 1 / _LARGE)

    def _of_held(self, names: Iterable[str]) -> Iterator[Notice]:
        return (warnings.stuck(name, self._explanation.share_held(name)) for name in names)

    def _of_hypotheses(self) -> Iterator[Notice]:
        """The usual ones are told together, under the name of the one that does most."""
        explanation = self._explanation
        usual = [each for each in explanation.hypotheses if each.is_usual]
        groups = [[each] for each in explanation.hypotheses if not each.is_usual] + [usual] * bool(usual)
        for group in groups:
            effects = {each: explanation.effect_of(each) for each in group}
            effect = np.sum([*effects.values()], axis=0)
            rows = np.any([each.rows for hypothesis in group for each in hypothesis.parameters], axis=0)
            shares = np.maximum(explanation.mean_of_series(rows.astype(float)), 1e-9)
            sizes = np.sqrt(explanation.mean_of_series(effect**2 * rows) / shares) / self._stated
            if self._matters(sizes.max()):
                main = max(group, key=lambda each: float(effects[each] @ effects[each]))
                names = [*dict.fromkeys(itertools.compress(self._names, sizes > sizes.max() / 2))]
                yield self._told(
                    main,
                    group,
                    names if len(main.parameters) > 1 and main.is_usual else [*main.sensors],
                    effect,
                )

    def _told(self, main: Hypothesis, group: Sequence[Hypothesis], names: list[str], effect: Array) -> Notice:
        explanation = self._explanation
        values = explanation.values_of(main)
        if main.target is not None:
            notice = warnings.weak_tag(main.target, values[0])
        elif main.cause == "height":
            notice = warnings.wrong_height(main.parameters[0].sensors)
        elif main.cause == "position":
            notice = warnings.position(names, math.hypot(*values))
        elif main.cause == "clock":
            notice = warnings.clock(names, values[0])
        elif main.cause in ("scale", "unit") and (unit := unit_named(1 + values[0])):
            notice = warnings.unit(names, unit)
        elif main.cause in ("scale", "unit", "path loss"):
            notice = warnings.scale(names, main.column, 1 + values[0])
        else:
            sizes = explanation.mean_of_series(effect) * self._units
            own = [
                size
                for size, name, column in zip(sizes, self._names, self._columns, strict=True)
                if name in names and column == main.column
            ]
            notice = warnings.bias(names, main.column, max(own, key=abs))
        if rivals := explanation.rivals_of(main):
            return warnings.disagreement(
                sorted([*names, *rivals], key=self._plan.sensor_index.__getitem__), notice
            )
        if notice.cause == "unit" or not all(can_mend(explanation, each) for each in group):
            return notice
        return notice._replace(remedy=self._remedy(group, names))

    def _remedy(self, group: Sequence[Hypothesis], names: Sequence[str]) -> str:
        """The keys with which the recent readings fit."""
        settings = [each for each in settings_for(self._explanation, group) if each.sensor in (None, *names)]
        if group[0].cause == "position":
            if self._plan.topology.in_degrees(names[0]):
                return "Check its lat, lon and alt. `primex fit` finds them."
            place = ", ".join(f"{each.key} = {each.value:.2f}" for each in settings)
            return f"It fits at {place}. Check its position."
        if (target := group[0].target) is not None:
            return f"In the scenario's targets.power_offsets, set {quoted(target)} = {settings[0].value:.1f}."
        if group[0].cause == "height":
            return f"They fit with height = {settings[0].value:.2f}. Check the scenario, and the sensors' z."
        keys: dict[str, list[float]] = {}
        for each in settings:
            keys.setdefault(each.key, []).append(each.value)
        spans = {
            key: dict.fromkeys(number(pick(own), 4 if key == "scale" else 3) for pick in (min, max))
            for key, own in keys.items()
        }
        values = " and ".join(f"{key} = {' to '.join(ends)}" for key, ends in spans.items())
        is_fitted = self._declared.any()
        if len(names) > 1 and not is_fitted:
            return f"They fit with {values}. `primex fit` finds such values for a whole recording."
        return f"They fit with {values}."

    def _of_bursts(self) -> Iterator[Notice]:
        for series in self._explanation.bursts:
            share, size = self._explanation.burst_of(series)
            if self._matters(size * share**0.5 / self._stated[series]):
                name = self._names[series]
                metres = size * self._units[series]
                is_long = self._explanation.long_rows(series)[self._values.series == series]
                has_lasted = is_long[is_long.argmax() :].mean() > _LASTED
                yield (
                    warnings.bias([name], "range", metres)
                    if has_lasted
                    else warnings.bursts(name, share, metres)
                )

    def _of_noises(self, blamed: set[str]) -> Iterator[Notice]:
        explanation = self._explanation
        likelihood = self._likelihood
        used = np.maximum(np.bincount(self._values.series, likelihood.used), 1)
        sizes = explanation.sigmas / self._stated
        errors = np.sqrt(likelihood.overdispersions / used / 2)
        is_wide = (sizes > _LARGE) & (np.log(sizes) > _SURE * errors)
        is_lasting = explanation.persistence.shares > 0.5
        misfits = np.abs(likelihood.batch.v) / self._stated[self._values.series]
        counts = np.bincount(
            self._values.series, (np.minimum(np.abs(likelihood.z_scores), misfits) > FAR) & likelihood.used
        )
        has_rule = self._plan.scenario.outlier_sigmas is not None
        if has_rule:
            has_outliers = counts > np.maximum(TOLERATED * used, _FEW_OUTLIERS)
        else:
            has_outliers = (counts > 0) & (counts.sum() >= _FEW_OUTLIERS or self._cost().worst > _SURE)
        is_free = np.array([name not in blamed for name in self._names])
        for column in dict.fromkeys(self._columns):
            own = is_free & (np.array(self._columns) == column)
            if (wide := own & is_wide & ~is_lasting).any():
                yield warnings.sigma(self._named(wide), column, float(np.median(explanation.sigmas[wide])))
            if (wide := own & is_wide & is_lasting).any():
                yield warnings.lasting(
                    self._named(wide), column, float(np.median((explanation.sigmas * self._units)[wide]))
                )
        is_free &= np.array([name not in self._named(is_wide) for name in self._names])
        if (spoilt := is_free & has_outliers).any():
            yield warnings.outliers(
                self._named(spoilt), float(counts[spoilt].sum() / used[spoilt].sum()), has_rule
            )

    def _of_motion(self, is_alone: bool) -> list[Notice]:
        """Another fault may have cost the track as much, so beside one q must be far too small."""
        likelihood = self._likelihood
        overdispersion = np.median(likelihood.overdispersions)
        for k, (noise, first) in enumerate(likelihood.first_qs.items(), len(likelihood.sensor_noises)):
            value = first * math.exp(likelihood.logs[k] / noise.power)
            growth = noise.power * math.log(value / max(noise.given, 1e-300))
            is_sure = growth > _SURE * math.sqrt(likelihood.covariance[k, k] * overdispersion)
            if is_sure and self._cost().often > 1 and growth > math.log(3 if is_alone else 100):
                return [warnings.stiff_motion([*dict.fromkeys(self._names)], noise.label, value)]
        return []

    def _of_persistence(self) -> Iterator[Notice]:
        """The mended track has such errors too, so their cost is worked out from the sensors' geometry."""
        seen = np.sqrt(self._explanation.persistent_variances)
        is_understated = (seen > _LARGE * self._declared) & (seen > 1 / _LARGE)
        batch = self._likelihood.batch
        B = batch.B[:, batch.motion.position]
        information = B.T @ B * len(seen) / len(B)
        metres = math.sqrt(np.linalg.pinv(information).trace() * np.mean(seen**2))
        for column in dict.fromkeys(self._columns):
            if (own := is_understated & (np.array(self._columns) == column)).any():
                notice = warnings.lasting(
                    self._named(own), column, float(np.median((seen * self._units)[own]))
                )
                yield notice.understating(metres)

    def _named(self, series: Mask) -> list[str]:
        return [*dict.fromkeys(itertools.compress(self._names, series))]
