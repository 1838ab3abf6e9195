"""What the raw values show before any track is fitted: held values, and several targets under one name."""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from primex.calibration.values import Mask, Values
from primex.estimation.stacks import Array
from primex.inputs.steps import Step
from primex.plan import Plan

_FEWEST = 8
"""Repeats or jumps. Fewer may be chance."""
_LEAST_SHARE = 0.15
"""Fewer repeats than this do no harm, unless they contradict the track."""
_BEYOND_CHANCE = 3.0
"""A sensor that smooths its readings may repeat them some times more often than white noise would."""
_ROUNDING = 1e-3
"""A second difference below this share of the usual one is 0, but for the conversion of its units."""
_STRANDS = 6
"""A reading is compared with so many before it, which is about the most targets that can be told."""
_JUMP = 8.0
"""A jump is this many times the distance to the nearest of those readings. White noise seldom makes one."""


class Repeats(NamedTuple):
    rows: Mask
    """Those of one sensor's readings that are its last one again."""
    is_beyond_chance: bool
    """Whether its rounding is too fine for so many."""


def repeats_of(values: Values) -> dict[str, Repeats]:
    """For each sensor that has more than a few."""
    found = {}
    for number in np.unique(values.sensors).tolist():
        rows = np.flatnonzero(values.sensors == number)
        readings, which = np.unique(values.readings[rows], return_inverse=True)
        z = np.zeros((len(readings), values.columns[rows].max() + 1))
        z[which, values.columns[rows]] = values.z[rows]
        targets = np.zeros(len(readings))
        targets[which] = values.targets[rows]
        is_repeat = np.append(False, ~np.diff(z, axis=0).any(axis=1) & (np.diff(targets) == 0))
        if is_repeat.sum() >= _FEWEST:
            mask = np.zeros(len(values), bool)
            mask[rows] = is_repeat[which]
            sensor = values.plan.sensor_list[number]
            chance = _chance_of_repeat(z[~is_repeat] / sensor.sigmas[: z.shape[1]])
            found[sensor.name] = Repeats(
                mask, bool(is_repeat.mean() > max(_BEYOND_CHANCE * chance, _LEAST_SHARE))
            )
    return found


def without_held_readings(plan: Plan, steps: Sequence[Step]) -> Sequence[Step]:
    """Without the repeats that are beyond chance."""
    values = Values(plan, steps)
    masks = [each.rows for each in repeats_of(values).values() if each.is_beyond_chance]
    if not masks:
        return steps
    held = set(values.readings[np.any(masks, axis=0)].tolist())
    numbers = itertools.count()
    fresh = []
    for step in steps:
        kept = {
            name: tuple(z for z in own if next(numbers) not in held) for name, own in step.readings.items()
        }
        fresh.append(step._replace(readings={name: own for name, own in kept.items() if own}))
    return fresh


def _chance_of_repeat(z: Array) -> float:
    """About the step of the rounding over the scatter, as the second differences of (k, m) show them."""
    steps = np.linalg.norm(np.diff(z, axis=0), axis=1)
    if len(z) < _FEWEST:
        return 1.0
    # A quick, steady target also takes steps of much the same size, but hardly two of the very same.
    is_least = steps < (1 + _ROUNDING) * steps.min()
    if np.median(steps) < 1.5 * steps.min() and is_least.mean() > _LEAST_SHARE:
        return 1.0  # The rounding is all that can be seen.
    bends = np.linalg.norm(np.diff(z, 2, axis=0), axis=1)
    usual = np.median(bends)
    least = bends[bends > _ROUNDING * usual].min(initial=np.inf)
    # A difference is 0 with the chance step / (2 √π σ), and the median second difference is 1.65 σ.
    return float(0.47 * least / usual) if least < usual else 1.0


def shared_labels(values: Values) -> list[str]:
    """Those whose readings, at most sensors, jump to and fro between separate courses."""
    shared = []
    order = np.lexsort((values.series, values.targets))
    for target in np.split(order, np.flatnonzero(np.diff(values.targets[order])) + 1):
        series = np.split(target, np.flatnonzero(np.diff(values.series[target])) + 1)
        verdicts = [_has_strands(values.z[rows]) for rows in series if len(rows) > 2 * _FEWEST]
        if verdicts and 2 * sum(verdicts) >= len(verdicts):
            shared.append(values.labels[values.targets[target[0]]])
    return shared


def _has_strands(z: Array) -> bool:
    """Outliers jump too, but only the way back ends near an earlier reading."""
    windows = np.lib.stride_tricks.sliding_window_view(z, _STRANDS + 1)
    gaps = np.abs(windows[:, :-1] - windows[:, -1:])
    levels = np.diff(np.unique(z))
    nearest = np.maximum(gaps.min(axis=1), levels.min() if len(levels) else np.inf)
    jumps = gaps[:, -1] > _JUMP * np.quantile(nearest, 0.75)
    returns = jumps & (gaps[:, -1] > _JUMP * nearest)
    return bool(returns.sum() >= max(_FEWEST, len(gaps) / 4, 0.8 * jumps.sum()))
