"""The one question that `fit` and health ask: which hypotheses explain a recording's innovations best?

The noises are fitted under each. Hypotheses are added one at a time, the best first, and dropped again if a
later one makes them needless. This is stepwise selection by the Bayes factor.
"""

import contextlib
from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from primex.calibration.batch import Batch
from primex.calibration.evidence import (
    FAULT,
    Bursts,
    Evidence,
    evidence_for,
    evidence_for_bursts,
    evidence_in_common,
    evidence_kept,
    rivals_of,
)
from primex.calibration.first_guess import FirstGuess
from primex.calibration.gross_faults import Faults, gross_faults
from primex.calibration.hypotheses import Hypothesis, hypotheses_for
from primex.calibration.likelihood import GATE, Likelihood
from primex.calibration.nominal import NominalTrajectory, Progress
from primex.calibration.persistence import Persistence, persistence
from primex.calibration.repeats import repeats_of
from primex.calibration.values import Mask, Values
from primex.checkpoint import Checkpoint
from primex.estimation.stacks import Array
from primex.inputs.steps import Step
from primex.plan import Plan

_MOST_CHANGES = 12
"""Of the set of hypotheses. A recording with more faults than that is beyond explaining."""
_USUAL_EVIDENCE = 6.0
"""A range or a signal strength is as likely as not to need calibrating, so slight evidence will do."""
_COMMON_EVIDENCE = 9.0
"""Three standard errors. Nothing in the residuals would show that a correction of all sensors was wrong."""
_STEPS = 12
"""Towards the maximum, after each change."""
_FEWEST_ROWS = 13
"""With fewer in use, a sensor's fitted noise is not trusted, and a hypothesis is not tried."""
_FAR_OFF = 2.0
"""A first track is in doubt if it lies this many times as far from the sensors' centre as they do."""
_MISFIT = 1.5
"""It is also in doubt if the readings are this many times further from it than from one another."""


class _Tried(NamedTuple):
    nominal: NominalTrajectory
    likelihood: Likelihood
    deviance: float

    def score(self) -> float:
        return self.deviance + FAULT * len(self.likelihood.hypotheses)


class Explanation:
    def __init__(
        self,
        plan: Plan,
        steps: Sequence[Step],
        nominal: NominalTrajectory,
        guess: FirstGuess,
        expects_calibration: bool,
        progress: Progress,
    ) -> None:
        """If it `expects_calibration`, the usual hypotheses need little evidence.

        Raises LinAlgError if no track fits at all.
        """
        self.values = values = Values(plan, steps)
        self._steps = steps
        self._guess = guess
        self._expects_calibration = expects_calibration
        self.bursts: dict[int, Mask] = {}
        """By series, the ranges that are too long, and are left out."""
        self._candidates = hypotheses_for(values)
        self._repeats = repeats_of(values)
        progress("Fitting", 0, _MOST_CHANGES)
        self.nominal, self.likelihood = self._best_start(nominal)
        self.held = self._held_sensors()
        """The sensors whose repeats are left out, and whether those contradict the track."""
        self._select(progress)

    @property
    def hypotheses(self) -> list[Hypothesis]:
        return self.likelihood.hypotheses

    def values_of(self, hypothesis: Hypothesis) -> Array:
        return self.likelihood.batch.estimates_of(hypothesis.parameters)

    def effect_of(self, hypothesis: Hypothesis) -> Array:
        """What it adds to each row, in the sigmas that are stated."""
        return self.likelihood.batch.design(hypothesis.parameters) @ self.values_of(hypothesis)

    def rivals_of(self, hypothesis: Hypothesis) -> list[str]:
        if len(hypothesis.sensors) != 1:
            return []
        return rivals_of(self.likelihood, hypothesis, self._candidates)

    def share_held(self, name: str) -> float:
        own = self.values.sensors == self.values.plan.sensor_index[name]
        return float(self._repeats[name].rows[own].mean())

    @cached_property
    def sigmas(self) -> Array:
        """The fitted noise of each series, in the sigmas that are stated."""
        return self.mean_of_series(self.likelihood.precisions**-0.5)

    @cached_property
    def persistence(self) -> Persistence:
        likelihood = self.likelihood
        batch = likelihood.batch
        roots = np.sqrt(likelihood.precisions)
        B = batch.B[:, batch.motion.position] * roots[:, None]
        return persistence(self.values, batch.v * roots, B, likelihood.used)

    def burst_of(self, series: int) -> tuple[float, float]:
        """The share of a series' ranges that are too long, and by how many stated sigmas they usually are."""
        long = self.long_rows(series)
        share = long.sum() / (self.values.series == series).sum()
        return share, float(np.median(self.likelihood.batch.v[long])) if long.any() else 0.0

    def long_rows(self, series: int) -> Mask:
        """Those of a series' bursts, and its other outliers on that side."""
        is_long = self.bursts[series] | (self.likelihood.z_scores > GATE)
        rows: Mask = is_long & (self.values.series == series)
        return rows

    @cached_property
    def persistent_variances(self) -> Array:
        """For each series, the variance of the error that persists, in the square of its stated sigma.

        Sensors of one kind have much the same, but the track absorbs more of it from those that it trusts.
        So none is taken to have less than is usual for its kind.
        """
        units = self.mean_of_series(self.values.sigmas) ** 2
        variances = self.persistence.shares * self.sigmas**2 * units
        for own in self.series_alike():
            variances[own] = np.maximum(variances[own], np.median(variances[own]))
        return variances / units

    @cached_property
    def calibration_variances(self) -> Array:
        """The same for the error that the uncertainty of the fitted parameters leaves."""
        design = self.likelihood.batch.design(self.likelihood.parameters)
        return self.mean_of_series((design @ self.likelihood.parameter_covariance * design).sum(axis=1))

    @cached_property
    def lasting_rounding(self) -> Array:
        """The same for a rounding so coarse that most readings repeat. Sensors may share and hide it."""
        variances = (self._guess.least_sigmas / self.mean_of_series(self.values.sigmas)) ** 2
        coarse = [name for name in self._repeats if name not in self.held and self.share_held(name) > 0.5]
        return variances * [sensor.name in coarse for sensor, _ in self.values.series_keys]

    def series_alike(self) -> list[list[int]]:
        """Grouped by the name of their column."""
        groups: dict[str, list[int]] = {}
        for k, (sensor, column) in enumerate(self.values.series_keys):
            groups.setdefault(sensor.columns[column], []).append(k)
        return [*groups.values()]

    def mean_of_series(self, of_rows: Array) -> Array:
        series = self.values.series
        means: Array = np.bincount(series, of_rows) / np.bincount(series)
        return means

    def _best_start(self, nominal: NominalTrajectory) -> tuple[NominalTrajectory, Likelihood]:
        """A gross fault leads the filter astray, so the sensors' centre is tried too, with what suits it."""
        tried = [*self._tried(nominal, {})]
        plan = self.values.plan
        if (
            plan.layout_size
            and not plan.is_linear
            and not (tried and self._is_plausible(tried[0].likelihood))
        ):
            states = np.tile(plan.unknown_start.mean, (len(self._steps), 1))
            states[:, plan.scenario.motion.position] = plan.sites.mean(axis=0)
            central = nominal._replace(states=states, restarts=[], prior=None)
            for faults in gross_faults(Batch(self.values, self._steps, central), self._candidates):
                tried += self._tried(central, faults)
        if not tried:
            raise np.linalg.LinAlgError("no start leads to a track")
        return min(tried, key=_Tried.score)[:2]

    def _tried(self, nominal: NominalTrajectory, faults: Faults) -> Iterator[_Tried]:
        with contextlib.suppress(np.linalg.LinAlgError):
            likelihood = self._maximised(nominal, faults)
            if np.isfinite(deviance := likelihood.deviance()):
                yield _Tried(nominal, likelihood, deviance)

    def _maximised(self, nominal: NominalTrajectory, faults: Faults) -> Likelihood:
        batch = Batch(self.values, self._steps, nominal)
        if faults:
            start = {p: v for each, own in faults.items() for p, v in zip(each.parameters, own, strict=True)}
            batch.move(np.zeros_like(batch.track), start)
        used = np.ones(len(self.values), bool)
        for repeats in self._repeats.values():
            used &= ~repeats.rows
        guess = self._guess
        sigmas, least = (np.array(each)[self.values.series] for each in (guess.sigmas, guess.least_sigmas))
        likelihood = Likelihood(batch, sigmas, guess.qs, used)
        likelihood.floor(least)
        likelihood.trusts_persistent_sigmas = not self._expects_calibration
        if faults:  # The track must leave the centre before they can be told from each other.
            likelihood.maximise(_STEPS // 2, 1.0)
            likelihood.hypotheses = [*faults]
        likelihood.maximise(2 * _STEPS, 1.0)
        return likelihood

    def _is_plausible(self, likelihood: Likelihood) -> bool:
        """Whether the track is among the sensors, and most of them fit it about as well as they scatter."""
        plan = self.values.plan
        if "rssi" in self.values.names:  # A weaker signal looks much like one from further away.
            return False
        centre = plan.sites.mean(axis=0)
        distances = np.linalg.norm(likelihood.batch.track[:, plan.scenario.motion.position] - centre, axis=1)
        is_near = np.quantile(distances, 0.9) < _FAR_OFF * np.linalg.norm(plan.sites - centre, axis=1).max()
        sigmas = self.mean_of_series(self.values.sigmas * likelihood.precisions**-0.5)
        return bool(is_near and np.median(sigmas / self._guess.sigmas) < _MISFIT)

    def _held_sensors(self) -> dict[str, bool]:
        """The repeats that were left out come back, unless they are too many or contradict the track."""
        likelihood = self.likelihood
        values = self.values
        held = {}
        for name, (rows, is_beyond_chance) in self._repeats.items():
            changing = (values.sensors == values.plan.sensor_index[name]) & ~rows
            spreads = likelihood.problem().spreads()[rows]
            noise = 1 / likelihood.precisions[rows] if changing.sum() >= _FEWEST_ROWS else 1.0
            z_scores = np.abs(likelihood.batch.v[rows]) / np.sqrt(spreads + noise)
            contradicts = bool(np.median(z_scores) > GATE)
            if is_beyond_chance or contradicts:
                held[name] = contradicts
            else:
                likelihood.used = likelihood.used | rows
        if len(held) < len(self._repeats):
            likelihood.has_settled = False
            likelihood.maximise(_STEPS, 1.0)
        return held

    def _select(self, progress: Progress) -> None:
        likelihood = self.likelihood
        untried = [
            each for each in self._candidates if each not in self.hypotheses and not self._is_silenced(each)
        ]
        untried = [each for each in untried if each.cause != "unit"]  # Only a start can find one.
        for number in range(_MOST_CHANGES):
            progress("Fitting", number, _MOST_CHANGES)
            if self._drop_weakest_fault():
                likelihood.maximise(_STEPS, 1.0)
            elif not self._try_best(untried):
                if not (self._shrink() or self._drop_needless_calibration()):
                    break
                likelihood.maximise(_STEPS, 1.0)

    def _try_best(self, untried: list[Hypothesis]) -> bool:
        """Its evidence is that of a linear problem. If the real one fits worse with it, it is undone."""
        likelihood = self.likelihood
        before = likelihood.deviance()
        checkpoint = Checkpoint(likelihood, likelihood.batch)
        count = len(self.hypotheses)
        if not self._add_best(untried):
            return False
        with contextlib.suppress(np.linalg.LinAlgError):
            likelihood.maximise(_STEPS, 1.0)
            if count == len(self.hypotheses) or likelihood.deviance() < before + FAULT:
                return True
        checkpoint.restore()
        likelihood.batch.move(np.zeros_like(likelihood.batch.track))
        return True

    def _shrink(self) -> bool:
        is_new = not self.likelihood.shrinks and any(each.is_usual for each in self.hypotheses)
        self.likelihood.shrinks |= is_new
        return is_new

    def _drop_weakest_fault(self) -> bool:
        likelihood = self.likelihood
        weights = {each: evidence_kept(likelihood, each) for each in self.hypotheses if not each.is_usual}
        if weak := [each for each, weight in weights.items() if not weight > FAULT]:
            likelihood.drop(min(weak, key=weights.__getitem__))
        return bool(weak)

    def _drop_needless_calibration(self) -> bool:
        """A shared offset and gain can stand in for each other, so they stay or go together."""
        likelihood = self.likelihood
        needed = _USUAL_EVIDENCE if self._expects_calibration else FAULT
        usual = [each for each in self.hypotheses if each.is_usual]
        weak = [
            each
            for each in usual
            if len(each.parameters) > 1 and not evidence_kept(likelihood, each) > needed
        ]
        for column in dict.fromkeys(each.column for each in usual):
            shared = [each for each in usual if each.column == column and len(each.parameters) == 1]
            if shared and not evidence_in_common(likelihood, shared) > _COMMON_EVIDENCE:
                weak += shared
        for each in weak:
            likelihood.drop(each)
        return bool(weak)

    def _add_best(self, untried: list[Hypothesis]) -> bool:
        likelihood = self.likelihood
        keys = self.values.series_keys
        ranges = [k for k, (sensor, column) in enumerate(keys) if sensor.columns[column] == "range"]
        found: list[Evidence | Bursts] = [*evidence_for(likelihood, untried)]
        if self._candidates:
            found += [evidence_for_bursts(likelihood, k) for k in ranges if k not in self.bursts]
        best = max(found, key=lambda each: each.weight, default=None)
        usual = [each for each in untried if each.is_usual]
        best = best if best and best.weight > FAULT else None
        if isinstance(best, Bursts):
            self.bursts[best.series] = best.rows
            likelihood.used = likelihood.used & ~best.rows
        elif not (best or (usual and self._expects_calibration)):
            return False
        else:
            # In a fit the usual ones come together, since each is known only beside the others.
            added = usual
            if best and not (best.hypothesis.is_usual and self._expects_calibration):
                added = [best.hypothesis, *self._mean_of(best.hypothesis, usual)]
            for hypothesis in added:
                untried.remove(hypothesis)
                likelihood.assume(hypothesis)
        likelihood.has_settled = False
        return True

    @staticmethod
    def _mean_of(hypothesis: Hypothesis, usual: Sequence[Hypothesis]) -> list[Hypothesis]:
        """The sensors' own offsets add up to 0, so they need the shared one."""
        if not (hypothesis.is_usual and len(hypothesis.parameters) > 1):
            return []
        alike = [each for each in usual if (each.cause, each.column) == (hypothesis.cause, hypothesis.column)]
        return [each for each in alike if each is not hypothesis]

    def _is_silenced(self, hypothesis: Hypothesis) -> bool:
        return bool(self.likelihood.used[hypothesis.parameters[0].rows].sum() < _FEWEST_ROWS)
