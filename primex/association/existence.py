"""Whether a track follows a real target, and whether a sensor can see that target just now.

A score is the log odds of the chance r that the target exists, as in JIPDA (Mušicki and Evans, IEEE TAES 40,
2004). Its visibility v to each sensor is a Markov chain, as in VIMMJIPDA (Brekke, Hem and Tokle, IEEE JOE 46,
2021). Both run in seconds, in units of the track's coast, so a fast sensor and a slow one mean the same.
"""

import math
from typing import TypeVar

import numpy as np
from numpy.typing import NDArray

from primex.estimation.reading import NANOSECONDS
from primex.estimation.stacks import Array

Numbers = TypeVar("Numbers", float, Array)


def log_odds(chance: float) -> float:
    return math.log(chance / (1 - chance))


CONFIRMED = log_odds(0.95)
WITHDRAWN = log_odds(0.5)
"""A track that has once been confirmed is reported whenever it is above this."""
DELETED = log_odds(1e-4)
DORMANT = log_odds(0.01)
"""No confirmed track falls lower before its deadline, since all sensors may lose a target at once."""

LIFETIME = 40.0
"""How long a target stays on average, in coasts."""
VISIBLE = 0.95
"""The share of its time in a sensor's field that a target can be seen. It hides for about a coast."""
VISIBLE_BESIDE = 0.6
"""The same just outside where the sensor has ever read anything. Further out, it falls to 0."""
PATIENCE = 1.1
"""A track's deadline is this many coasts after its last reading, so that a scan at the coast still counts."""

LEAST_COAST = 1.0
_COAST_SCANS = 3
_RARE = 0.002
"""A coast is longer if a target in plain view would be missed for so long more often than this."""
_TINY = 1e-300


def usual_coast(interval: float, detection: float) -> float:
    """In seconds, for a sensor with this time between its scans."""
    scans = max(_COAST_SCANS, math.log(_RARE) / math.log1p(-detection))
    return max(scans * interval, LEAST_COAST)


def chances(scores: Array) -> Array:
    return 0.5 + 0.5 * np.tanh(scores / 2)


def survivals(dt: float, coasts: Array) -> Array:
    return np.exp(-dt / (LIFETIME * coasts))


def survived(scores: Numbers, survivals: Numbers) -> Numbers:
    """The scores of r' = r s."""
    after: Numbers = np.log(survivals + _TINY) - np.logaddexp(-scores, np.log(1 - survivals + _TINY))
    return after


def limits(confirmed: NDArray[np.bool_], deadlines: Array, coasts: Array, time: int) -> tuple[Array, Array]:
    """The least and the most that each score can be.

    Empty scans are seldom logged. So past its deadline a track fades, as it would if they were.
    """
    overdue = (time - deadlines) / NANOSECONDS
    is_overdue = overdue > 0
    least = np.where(confirmed & ~is_overdue, DORMANT, -np.inf)
    most = np.divide(-overdue, coasts, out=np.full(len(coasts), np.inf), where=is_overdue)
    return least, most


def relaxed(visibilities: Array, usual: Array, dt: float, coasts: Array) -> Array:
    """After dt seconds. NaN stands for a track that the sensor has not looked at yet."""
    gaps = (visibilities - usual) * np.exp(-dt / (VISIBLE * coasts))
    return np.where(np.isnan(gaps), usual, usual + gaps)
