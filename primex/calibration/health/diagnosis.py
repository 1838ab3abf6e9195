"""What one sensor's own statistics say is wrong. It needs nothing from other nodes."""

import math
from typing import NamedTuple

from primex.calibration.health.statistics import SensorHealth
from primex.calibration.health.sums import CLIP, Sums

ALARM = 6.0
"""The z-score that raises an alarm. Chance gives it once in 10⁹ looks, and a large run has many."""
UNITS = {1 / 0.3048: "feet", 100.0: "centimetres", 1000.0: "millimetres", 0.001: "kilometres"}
"""By how many of them make a metre."""
_STUCK_REPEATS = 25
_CORRELATED = 0.35


class SensorFault(NamedTuple):
    cause: str
    """stuck, unit, wrap, outliers, bias, scale, clock, q, sigma or misfit."""
    column: str = ""
    size: float = 0.0
    """The factor of a unit, scale or sigma, the share of outliers, the bias, seconds late, or repeats."""
    unexplained: float = 0.0
    """The mean squared innovation, in sigmas, that this cause leaves."""
    mean_square: float = 0.0
    """The same before it is allowed for."""

    @property
    def is_plain_to_see(self) -> bool:
        """Whether the raw values show it, so that no other sensor can be to blame."""
        return self.cause == "stuck" and self.size > 0


def z_score(health: SensorHealth) -> float:
    return max([sums.z_score(health.outlier_sigmas is not None) for sums in health.recent])


def mean_square(health: SensorHealth) -> float:
    return max(sums.mean_square for sums in health.recent)


def diagnose(health: SensorHealth, alarm: float = ALARM) -> SensorFault | None:
    """None if the sensor's recent readings fit. A sensor that drags the track makes others fail too."""
    sensor = health.sensor
    if health.repeats >= _STUCK_REPEATS:
        return SensorFault("stuck", size=health.repeats, mean_square=math.inf)
    if z_score(health) < alarm:
        return None
    column, sums = max(zip(sensor.columns, health.recent, strict=True), key=lambda pair: _severity(pair[1]))
    return _cause(sums, column in sensor.model.angles)._replace(column=column, mean_square=sums.mean_square)


def _severity(sums: Sums) -> tuple[bool, float]:
    return sums.z_score(False) > ALARM / 2, sums.mean_square


def _cause(sums: Sums, is_angle: bool) -> SensorFault:
    n = sums.n
    total = sums.mean_square
    if sums.repeats > 0.7 * n:
        return SensorFault("stuck")
    if sums.whole_turns > max(1, sums.far / 2):
        return SensorFault("wrap")
    near = (sums.cc - CLIP**2 * sums.far) / max(n - sums.far, 1)
    if 0 < sums.far < 0.6 * n and near < 2.2 and sums.correlation < 0.6 and total > 1.5 * sums.cc / n:
        return SensorFault("outliers", size=sums.far / n, unexplained=near)
    fit = _best_fit(sums, is_angle)
    if total - fit.unexplained > 0.6 * max(total - 1, 0.4 * total):
        return fit
    cause = "q" if sums.correlation > _CORRELATED else "sigma"
    return SensorFault(cause, size=math.sqrt(total), unexplained=total)


def _best_fit(sums: Sums, is_angle: bool) -> SensorFault:
    """The best of r = bias, r = (scale − 1) h and r = −lateness · dh/dt. A bias is the commonest."""

    def fitted(cause: str, squares: float, products: float) -> SensorFault:
        slope = products / squares if squares > 0 else 0.0
        return SensorFault(cause, size=slope, unexplained=max(0.0, sums.wrr - slope * products) / sums.n)

    bias = fitted("bias", sums.w, sums.wr)
    clock = fitted("clock", sums.wdd, -sums.wdr)
    scale = fitted("scale", sums.whh, sums.whr)
    scale = scale._replace(size=scale.size + 1)
    if not is_angle:
        for factor in UNITS:
            if abs(scale.size / factor - 1) < 0.1 and scale.unexplained < 0.05 * sums.mean_square:
                # The noise is in that unit too.
                return SensorFault("unit", "", factor, scale.unexplained / max(1, factor**2))
    rival = min([clock] if is_angle else [clock, scale], key=lambda each: each.unexplained)
    # A bias that began recently fits no explanation well. So another explanation that leaves much unexplained
    # must be far better than a bias to be preferred.
    margin = 1 + 10 / sums.n if rival.unexplained < 2 else 3
    return rival if margin * rival.unexplained < bias.unexplained else bias
