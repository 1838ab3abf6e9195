"""The likelihood of a recording's innovations, and its maximum over the track, noises and hypotheses.

The noises' variances are fitted by restricted maximum likelihood. The smoother gives the exact slope, and the
average information stands in for the curvature (Gilmour, Thompson and Cullis, Biometrics 51, 1995). The
hypotheses' parameters take Gauss–Newton steps beside them. Outliers are weighted down.
"""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from primex.calibration.batch import Batch, Solution, Weighted, z_scores
from primex.calibration.first_guess import MEDIAN_SIGMAS
from primex.calibration.hypotheses import Hypothesis
from primex.calibration.noises import MotionNoise, SensorNoise, sensor_noises, with_motion_noises
from primex.calibration.parameters import Kind, Parameter
from primex.calibration.persistence import Blocks
from primex.calibration.values import Mask
from primex.estimation.losses import outlier_weight
from primex.estimation.stacks import Array

GATE = 3.5
"""Further off than this many sigmas, a row's weight falls with the fourth power."""
_LIFT = 0.25
"""A slight upward slope, which stops a variance that the data bound only from above near that bound."""
_WIDEST = 60.0
"""A variance stays within this many powers of e of its first guess."""
_ROUGH_STEPS = 4
"""Until then the sigmas may be far off, so each sensor's own median says what an outlier is."""
_WIDTH_STEPS = 30
"""Of the fixed point for the widths of the priors, which is slow where a width tends to 0."""
_VAGUE = 3.0
"""Until a usual gain gets its prior, it has one that is this many times as wide."""
_LONGEST_STRIDE = 0.4
"""Of the distance across the sensors and out to the track. Beyond that, a linearisation says nothing."""


class Likelihood:
    def __init__(self, batch: Batch, sigmas: Array, qs: Mapping[MotionNoise, float], used: Mask) -> None:
        """`sigmas` for each row, and `qs`, are first guesses. A row that is not `used` is only scored."""
        values = batch.values
        self.batch = batch
        self.used = used
        self.sensor_noises: list[SensorNoise] = []
        self.first_qs = dict(qs)
        members = []
        for noise in sensor_noises(values.plan.sensor_list):
            own = values.sensors == values.plan.sensor_index[noise.sensor.name]
            if (rows := own & np.isin(values.columns, noise.columns) & ~values.has_own_sigma).any():
                self.sensor_noises.append(noise)
                members.append(rows)
        self.members = np.array(members, float).reshape(-1, len(values)).T
        misfits = np.maximum(np.abs(batch.v) / MEDIAN_SIGMAS, sigmas / values.sigmas)
        self.logs = np.array([2 * np.log(np.median(misfits[rows])) for rows in members] + [0.0] * len(qs))
        """The log of each variance: the sensors' over their stated ones, then the q's over their first."""
        self._least = self.logs - _WIDEST
        self.covariance = np.eye(len(self.logs))
        """Of the `logs`."""
        self.hypotheses: list[Hypothesis] = []
        self.parameter_covariance = np.zeros((0, 0))
        self.unshrunk_covariance = np.zeros((0, 0))
        """The same if the usual parameters had no prior."""
        self.z_scores = batch.v * np.sqrt(self.precisions)
        self.weights = outlier_weight(self.z_scores, GATE) ** 2
        self.overdispersions = np.ones(len(values.series_keys))
        self.has_settled = False
        self.trusts_persistent_sigmas = False
        self.shrinks = False
        """Whether the usual parameters have their prior. While a fault is left, it would hold them at 0."""
        self._knots: object = None
        self._strides = np.ones(len(self.logs))
        self._last_step = np.zeros(len(self.logs))

    @property
    def parameters(self) -> list[Parameter]:
        return [each for hypothesis in self.hypotheses for each in hypothesis.parameters]

    @property
    def precisions(self) -> Array:
        """Of each whitened row, before it is weighted as an outlier."""
        return self._precisions(self.logs)

    def assume(self, hypothesis: Hypothesis) -> None:
        self.hypotheses.append(hypothesis)

    def drop(self, hypothesis: Hypothesis) -> None:
        self.hypotheses.remove(hypothesis)
        kept = {each: self.batch.parameters.get(each, 0.0) for each in self.parameters}
        self.batch.move(np.zeros_like(self.batch.track), kept)

    def floor(self, sigmas: Array) -> None:
        """Keep the noise of each row above these, as its rounding does."""
        for k, rows in enumerate(self.members.T > 0):
            least = np.median((sigmas / self.batch.values.sigmas)[rows])
            self._least[k] = max(self._least[k], 2 * np.log(least)) if least else self._least[k]

    def maximise(self, most_steps: int, tolerance: float = 0.3) -> None:
        """Until a step is shorter than the `tolerance`, in standard errors."""
        self._strides = np.ones(len(self.logs))
        for number in range(most_steps):
            length, distance = self._step(is_rough=number < _ROUGH_STEPS and not self.has_settled)
            if (
                length < tolerance
                and distance < tolerance / 5
                and (number >= _ROUGH_STEPS or self.has_settled)
            ):
                break
        self.has_settled = length < 1.5 and distance < 0.3

    def problem(self, logs: Array | None = None) -> Weighted:
        logs = self.logs if logs is None else logs
        rest, parts = self._process_noise()
        Q = rest + np.tensordot(np.exp(logs[self.members.shape[1] :]), parts, 1)
        return Weighted(self.batch, Q, self._precisions(logs) * self.weights * self.used)

    def deviance(self, logs: Array | None = None) -> float:
        """−2 log likelihood, up to a constant. An outlier costs at most twice what it would on the gate."""
        problem = self.problem(logs)
        batch = self.batch
        squares = problem.products(problem.solve(batch.v[:, None], batch.c[:, :, None])).item()
        outliers = 2 * GATE**2 * (1 - np.sqrt(self.weights))
        of_rows = outliers - np.log(self._precisions(self.logs if logs is None else logs))
        return float(squares + problem.smoother.log_determinant + of_rows[self.used].sum())

    def overdispersions_under(self, residuals: Array) -> Array:
        """For each series. An error that is stated to persist may be the same throughout the recording."""
        seen = self.blocks.overdispersions(residuals)
        if not self.trusts_persistent_sigmas:
            return seen
        values = self.batch.values
        stated = np.array([sensor.persistent_sigmas[column] for sensor, column in values.series_keys])
        shares = (stated[values.series] / values.sigmas) ** 2 * self.precisions
        return np.maximum(seen, np.bincount(values.series, shares * self.used) / 2)

    def overdispersion_of(self, residuals: Array, ratios: Array) -> float:
        """Of a parameter whose design leaves these `residuals`: the series' `ratios`, weighted by them."""
        shares = np.bincount(self.batch.values.series, (residuals**2).sum(axis=1), len(ratios))
        return float(shares @ ratios / shares.sum()) if shares.sum() > 0 else 1.0

    def _precisions(self, logs: Array) -> Array:
        precisions: Array = np.exp(-(self.members @ logs[: self.members.shape[1]]))
        return precisions

    def _process_noise(self) -> tuple[Array, Array]:
        """The part of Q that no q scales, and each q's part (q's, knots, n, n) at its first value."""
        batch = self.batch
        if self._knots is not batch.knots:
            self._knots = batch.knots
            scenario = with_motion_noises(batch.values.plan.scenario, self.first_qs)
            Q = batch.noise_of(scenario.motion)
            parts = np.zeros((len(self.first_qs), *Q.shape))
            for part, (q, value) in zip(parts, self.first_qs.items(), strict=True):
                part[:] = batch.noise_of(with_motion_noises(scenario, {q: 2 * value}).motion) - Q
                part /= 2**q.power - 1
            rest = Q - parts.sum(axis=0)
            self._noise = np.where(np.abs(rest) > 1e-9 * np.abs(Q), rest, 0.0), parts
        return self._noise

    def _step(self, is_rough: bool) -> tuple[float, float]:
        """Returns its length in standard errors, and how far the track moved in sigmas of the readings.

        With `is_rough`, an outlier is judged against its own sensor's median.
        """
        batch = self.batch
        parameters = self.parameters
        precisions = self.precisions
        problem = self.problem()
        design = batch.design(parameters)
        both = problem.solve(np.column_stack([design, batch.v]), batch.c[:, :, None])
        effects = Solution(*(part[..., :-1] for part in both))
        spreads = problem.spreads() * precisions
        leverage = float(np.mean((self.weights * spreads)[self.used]))
        self.blocks = Blocks(batch.values, batch.track[batch.knots][:, batch.motion.position], leverage)
        shift, unknown = self._parameter_step(problem, both)
        change, residuals, pulls = (part @ np.append(-shift, 1.0) for part in both)
        moves = (batch.B * change[batch.knots]).sum(axis=1) + design @ shift
        errors = (batch.v - moves) * np.sqrt(precisions)
        distance = float(np.sqrt(np.mean(moves**2 * precisions * self.weights * self.used)))
        length = self._noise_step(problem, effects, unknown, spreads, residuals, pulls)
        self._reweigh(errors, spreads, is_rough)
        stride = self._stride(change)
        moved = {
            each: batch.parameters.get(each, 0.0) + stride * by
            for each, by in zip(parameters, shift, strict=True)
        }
        batch.move(stride * change, batch.parameters | moved)
        return length, distance

    def _stride(self, change: Array) -> float:
        plan = self.batch.values.plan
        if plan.is_linear or not plan.layout_size:
            return 1.0
        at = self.batch.motion.position
        reach = plan.layout_size + np.linalg.norm(self.batch.track[:, at] - plan.sites.mean(axis=0), axis=1)
        far = np.linalg.norm(change[:, at], axis=1) / (_LONGEST_STRIDE * reach)
        usual = max(float(np.median(far)), 1.0)
        change /= np.maximum(far / usual, 1.0)[:, None]
        return 1 / usual

    def _parameter_step(self, problem: Weighted, both: Solution) -> tuple[Array, Array]:
        """The parameters' change, and their covariance as it would be with white errors."""
        parameters = self.parameters
        now = np.array([self.batch.parameters.get(each, 0.0) for each in parameters])
        products = problem.products(both)
        information = products[:-1, :-1]
        slope = products[:-1, -1] - self.determinant_slopes(problem, parameters, both.changes[..., :-1])
        # No sensor is further from its place than the layout is wide.
        size = self.batch.values.plan.layout_size or np.inf
        vague = np.array([(each.kind is Kind.SHIFT) / size**2 for each in parameters])
        for hypothesis, own in self._slices():
            if hypothesis.least_width and hypothesis.parameters[0].kind is Kind.GAIN:
                vague[own] += (_VAGUE * hypothesis.least_width) ** -2
            vague[own] += 1e-9 * information.diagonal()[own].max()
        vague += 1e-30
        left = both.residuals @ np.append(-np.linalg.solve(information + np.diag(vague), slope), 1.0)
        self.overdispersions = self.overdispersions_under(left)
        ratios = np.array(
            [self.overdispersion_of(e[:, None], self.overdispersions) for e in both.residuals.T[:-1]]
        )
        scales = np.sqrt(np.outer(ratios, ratios))
        centring = self._centring(information)
        prior = vague
        for number in range(
            _WIDTH_STEPS if self.shrinks and any(each.is_usual for each in self.hypotheses) else 1
        ):
            penalty = np.diag(prior * ratios if self.shrinks else vague) + centring
            unknown = np.linalg.inv(information + penalty).astype(np.float64)
            shift = unknown @ (slope - penalty @ now)
            self.parameter_covariance = unknown * scales
            if not number:
                self.unshrunk_covariance = self.parameter_covariance
            prior = np.maximum(self._fitted_prior(now + shift, prior, information.diagonal() / ratios), vague)
        return shift, unknown

    def determinant_slopes(self, problem: Weighted, parameters: Sequence[Parameter], changes: Array) -> Array:
        """Half the slope of log det S by each parameter, which the linear problem does not see.

        A gain steepens the readings' slopes, and so does a track that `changes` towards the sensors. Without
        this term of Laplace's approximation, whatever makes the track smoother would be favoured.
        """
        batch = self.batch
        if not parameters:
            return np.zeros(0)
        weights = self.weights * self.used * self.precisions
        leverages = weights * problem.spreads() / np.maximum(batch.gains, 1e-6)
        slopes = np.array([leverages[each.rows].sum() * (each.kind is Kind.GAIN) for each in parameters])
        if batch.values.plan.is_linear:
            return slopes
        pulled = np.einsum("r,rij,rj->ri", weights, problem.smoother.covariances[batch.knots], batch.B)
        for axis, bend in zip(batch.motion.position, batch.bends(), strict=True):
            slopes -= (pulled * bend).sum(axis=1) @ changes[batch.knots, axis]
        return slopes

    def _centring(self, information: Array) -> Array:
        """A penalty that keeps the sum of the sensors' own offsets at 0. The shared one is their mean."""
        penalty = np.zeros_like(information)
        for hypothesis, own in self._slices():
            if hypothesis.is_usual and len(hypothesis.parameters) > 1:
                penalty[own, own] = 1e3 * information.diagonal()[own].max()
        return penalty

    def _slices(self) -> Iterator[tuple[Hypothesis, slice]]:
        """Where each hypothesis has its parameters."""
        start = 0
        for hypothesis in self.hypotheses:
            yield hypothesis, slice(start, start := start + len(hypothesis.parameters))

    def _fitted_prior(self, values: Array, prior: Array, information: Array) -> Array:
        """1 / width² for each usual parameter.

        width² is Σ value² over the number of values that the data decide (MacKay, Neural Computation 4,
        1992).
        """
        decided = 1 - prior * self.parameter_covariance.diagonal()
        fitted = np.zeros(len(values))
        for hypothesis, own in self._slices():
            if hypothesis.is_usual:
                centred = len(hypothesis.parameters) > 1
                precision = max(decided[own].sum() - centred, 1e-6) / (values[own] @ values[own] + 1e-300)
                fitted[own] = min(precision, 1e4 * information[own].max())
                if hypothesis.least_width:
                    fitted[own] = min(precision, hypothesis.least_width**-2)
        return fitted

    def _noise_step(
        self,
        problem: Weighted,
        effects: Solution,
        unknown: Array,
        spreads: Array,
        residuals: Array,
        pulls: Array,
    ) -> float:
        # The gradient for each noise is its observed effect minus its expected effect.
        weights = self.weights * self.used
        sensors = self.members.shape[1]
        parts = self._process_noise()[1]
        factors = np.exp(self.logs[sensors:])
        free = 1 - weights * spreads - (effects.residuals @ unknown * effects.residuals).sum(axis=1)
        expected = problem.smoother.noise_information - effects.pulls @ unknown @ effects.pulls.mT
        seen = np.einsum("qkij,kj->kiq", parts, pulls) * factors
        of_motion = np.einsum("kiq,ki->q", seen, pulls) - factors * np.tensordot(parts, expected, 3)
        score = np.append((weights * (residuals**2 - free)) @ self.members, of_motion) / 2 + _LIFT

        # The information is half the products of what each noise is seen to have added.
        to_rows = self.members * (residuals / np.sqrt(self.precisions))[:, None]
        added = problem.solve(np.pad(to_rows, ((0, 0), (0, len(parts)))), -seen)
        together = Solution(*(np.concatenate(pair, axis=-1) for pair in zip(added, effects, strict=True)))
        own, shared = np.split(problem.products(together)[: len(score)], [len(score)], axis=1)
        information = (own - shared @ unknown @ shared.T) / 2
        self.covariance = np.linalg.inv(information + _LIFT * np.eye(len(score))).astype(np.float64)
        score[(self.logs <= self._least) & (score < 0)] = 0.0
        return self._move_noises(self.covariance @ score)

    def _move_noises(self, step: Array) -> float:
        turns = step * self._last_step < 0
        self._strides = np.where(turns, self._strides / 2, np.minimum(1, self._strides * 1.5))
        self._last_step = step
        # Newton's step overshoots for a variance that is far too large. For a lone one, this is exact.
        tamed = np.where(step < 0, -np.log1p(np.minimum(np.abs(step), 20)), np.minimum(step, 2))
        logs = np.clip(self.logs + self._strides * tamed, self._least, _WIDEST)
        length = np.abs(logs - self.logs) / np.sqrt(np.abs(self.covariance.diagonal()))
        self.logs = logs
        return float(length.max(initial=0.0))

    def _reweigh(self, errors: Array, spreads: Array, is_rough: bool) -> None:
        self.z_scores = z_scores(errors, spreads, self.weights * self.used)
        series = self.batch.values.series
        gates = np.full(len(errors), GATE)
        if is_rough:
            for number in np.unique(series[self.used]):
                rows = (series == number) & self.used
                gates[rows] *= max(np.median(np.abs(self.z_scores[rows])) / MEDIAN_SIGMAS, 0.3)
        # The weights move only halfway. Otherwise two rows that contradict each other would both drop out,
        # both come back, and never settle.
        self.weights = np.sqrt(self.weights) * outlier_weight(self.z_scores, gates)
        self.weights[self.weights > 0.9] = 1.0
