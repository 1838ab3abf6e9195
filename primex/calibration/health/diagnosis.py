"""When a sensor's own running sums raise an alarm, and what they alone can say of its cause.

That is for a node on its own, which must take the track as it is. A monitor examines the readings instead.
"""

import math
from typing import NamedTuple

from primex.calibration.health import warnings
from primex.calibration.health.statistics import SensorHealth
from primex.calibration.health.sums import CLIP, Sums
from primex.calibration.health.warnings import Notice
from primex.calibration.hypotheses import unit_named

ALARM = 6.0
"""The z-score that raises an alarm. Chance gives it once in 10⁹ looks, and a large run has many."""
QUIET = 3.0
"""The z-score below which a fault has ended. The gap to the alarm keeps a warning from coming and going."""
_MANY_REPEATS = 25
_OUTLIER_DEVIANCE = 12.0
"""About what it costs to call a reading an outlier, and to place it anywhere."""


class _Rival(NamedTuple):
    deviance: float
    notice: Notice


def is_alarming(health: SensorHealth) -> bool:
    """A value that repeats may be that of a parked target, which only an examination can tell."""
    return max(health.z_scores()) >= ALARM or health.repeats >= _MANY_REPEATS


def undeclared_wrap(health: SensorHealth) -> Notice | None:
    for column, sums in zip(health.sensor.columns, health.recent, strict=True):
        if sums.whole_turns > max(1, sums.far / 2):
            return warnings.wrapping_column(health.sensor.name, column)
    return None


def diagnose(health: SensorHealth) -> Notice | None:
    """The likeliest cause, or None if the recent readings fit."""
    z_scores = health.z_scores()
    if max(z_scores) < ALARM:
        return None
    columns = zip(health.sensor.columns, health.recent, z_scores, strict=True)
    column, sums, _ = max(columns, key=lambda each: (each[2] >= QUIET, each[1].mean_square))
    if sums.repeats > sums.n / 2:
        return warnings.stuck(health.sensor.name, sums.repeats / sums.n)
    return (
        undeclared_wrap(health) or min(_rivals(health, column, sums), key=lambda each: each.deviance).notice
    )


def _rivals(health: SensorHealth, column: str, sums: Sums) -> list[_Rival]:
    """Regressions of the innovations on a constant, on their rate and on their size, or on nothing."""
    name = [health.sensor.name]
    n = sums.n

    def regression(squares: float, products: float) -> tuple[float, float]:
        slope = products / squares if squares > 0 else 0.0
        left = max((sums.wrr - slope * products) / n, 1.0)
        return n * (math.log(left) + 1) + 2 * math.log(n), slope

    bias, size = regression(sums.w, sums.wr)
    clock, seconds = regression(sums.wdd, sums.wdr)
    scale, gain = regression(sums.whh, sums.whr)
    inliers = sums.cc - CLIP**2 * sums.far
    has_rule = health.outlier_sigmas is not None
    rivals = [
        _Rival(bias, warnings.bias(name, column, size)),
        _Rival(clock + math.log(n), warnings.clock(name, seconds)),
        _Rival(regression(0, 0)[0] - 2 * math.log(n), warnings.sigma(name, column, sums.mean_square**0.5)),
    ]
    if 0 < sums.far < n / 2:
        rivals.append(
            _Rival(inliers + _OUTLIER_DEVIANCE * sums.far, warnings.outliers(name, sums.far / n, has_rule))
        )
    if column not in health.sensor.model.angles:
        unit = unit_named(1 + gain)
        notice = warnings.unit(name, unit) if unit else warnings.scale(name, column, 1 + gain)
        rivals.append(_Rival(scale + math.log(n), notice))
    return rivals
