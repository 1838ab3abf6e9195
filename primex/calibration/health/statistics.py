"""What a node keeps about its own sensor. Its size does not grow with the run."""

import math
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field

from primex import limits
from primex.calibration.health.sums import Sums
from primex.estimation.gaussian import Gaussian
from primex.estimation.innovation import Innovation
from primex.estimation.motion import rates_of_change
from primex.estimation.sensor import Sensor
from primex.networks.scenario import DIFFUSE_VARIANCE, Scenario


@dataclass(slots=True)
class Totals:
    """Over the whole run. A restarted node's are added to those of its earlier lives."""

    readings: float = 0
    judged: float = 0
    """The readings that were set against a settled track. The figures below are of those."""
    discounted: float = 0
    nis: float = 0.0
    degrees_of_freedom: float = 0


@dataclass(slots=True)
class _Before:
    """A track's last reading."""

    clipped: list[float]
    values: list[float] = field(default_factory=list)


class SensorHealth:
    """Takes one sensor's innovations, from any number of tracks. It is plain Python, which is
    faster than NumPy on so few numbers."""

    def __init__(self, sensor: Sensor, scenario: Scenario) -> None:
        self.sensor = sensor
        self.outlier_sigmas = scenario.outlier_sigmas
        self._motion = scenario.motion
        self._persistent: list[float] = sensor.persistent_sigmas.tolist()
        self._persistent_shares = [
            b * b / (b * b + s * s) for b, s in zip(self._persistent, sensor.sigmas.tolist(), strict=True)
        ]
        self.totals = Totals()
        self.counts = [0.0] * len(sensor.columns)
        self.residuals = [0.0] * len(sensor.columns)
        """For each column, over the whole run: the judged values, and the sum of their innovations."""
        self.recent = [Sums() for _ in sensor.columns]
        self.repeats = 0
        """How many times in a row a reading was its track's last again. One target may well stand still."""
        self._before: dict[Hashable, _Before] = {}

    def z_scores(self) -> list[float]:
        """For each column: how unlikely its recent innovations are."""
        has_rule = self.outlier_sigmas is not None
        return [
            sums.z_score(has_rule, share)
            for sums, share in zip(self.recent, self._persistent_shares, strict=True)
        ]

    def observe(self, innovations: Sequence[Innovation], settled: bool, track: Hashable = None) -> None:
        """They are only counted unless the track is `settled`, as its prediction then says nothing."""
        if (before := self._before.get(track)) is None:
            if len(self._before) >= limits.TARGETS:
                del self._before[next(iter(self._before))]
            before = self._before[track] = _Before([0.0] * len(self.recent))
        for innovation in innovations:
            values = innovation.reading.values.ravel().tolist()
            self.totals.readings += 1
            self.repeats = self.repeats + 1 if values == before.values else 1
            if settled and not (innovation.is_vague or self._is_unknown(innovation.predicted)):
                self._judge(innovation, values, before)
            before.values = values

    def _is_unknown(self, predicted: Gaussian) -> bool:
        """The mean of an unknown start is arbitrary, so its distance from a reading says nothing."""
        x = self._motion.position[0]
        return predicted.covariance.item(x, x) > DIFFUSE_VARIANCE / 2

    def _judge(self, innovation: Innovation, values: list[float], before: _Before) -> None:
        reading = innovation.reading
        totals = self.totals
        v = innovation.v.tolist()
        spread = innovation.spread.tolist()
        residual = innovation.residual.tolist()
        nis = _small_nis(v, spread) if len(v) <= 2 else innovation.nis
        if not 0 <= nis < 1e100:
            return
        totals.judged += 1
        totals.nis += nis
        totals.degrees_of_freedom += len(v)
        if self.outlier_sigmas is not None:
            totals.discounted += nis > self.outlier_sigmas**2
        for k, row in enumerate(self.sensor.rows_of(reading) if reading.absent else self.sensor.used):
            r = residual[row]
            scale = innovation.W.item(k, row)
            variance = 1 + abs(spread[k][k]) + (scale * self._persistent[row]) ** 2
            sums = self.recent[row]
            self.counts[row] += 1
            self.residuals[row] += r
            # The reading's rate of change only serves to explain a misfit, and takes time to work out.
            rate = (
                innovation.H[row].dot(rates_of_change(self._motion, innovation.x)).item()
                if sums.cc >= 1.3 * sums.n
                else 0.0
            )
            u = v[k] / math.sqrt(variance)
            weight = scale**2 / variance
            before.clipped[row] = sums.add(u, r, weight, values[row] - r, rate, before.clipped[row])
            if before.values and values[row] == before.values[row]:
                sums.repeats += 1


def _small_nis(v: list[float], spread: list[list[float]]) -> float:
    """vᵀ (I + spread)⁻¹ v for one or two values, in a tenth of the time of a solver."""
    if len(v) == 1:
        return v[0] * v[0] / (1 + abs(spread[0][0]))
    (a, b), (_, d) = spread
    second = v[1] - b / (1 + abs(a)) * v[0]
    return v[0] * v[0] / (1 + abs(a)) + second * second / max(1.0, 1 + d - b * b / (1 + abs(a)))
