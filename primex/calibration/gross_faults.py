"""First values for faults that are too large to be found by small steps from the filter's track."""

from collections.abc import Iterator, Sequence

import numpy as np

from primex.calibration.batch import Batch
from primex.calibration.hypotheses import UNITS, Hypothesis
from primex.calibration.parameters import Kind

Faults = dict[Hypothesis, list[float]]

_NEAR = 5.0
"""A usual range or time difference is within this factor of a third of the layout's size."""
_EXPONENTS = (0.5, -0.2)
"""Changes of the path loss. One that is far off drives the track past the sensors, and traps it there."""


def gross_faults(batch: Batch, candidates: Sequence[Hypothesis]) -> Iterator[Faults]:
    """Sets of them with which the readings could come from the batch's track, which lies amid the sensors."""
    shared = [each for each in candidates if len(each.parameters[0].sensors) > 1]
    yield {}
    for hypothesis in shared:
        if hypothesis.cause == "unit":
            yield from ({hypothesis: [unit - 1]} for unit in _units_near(batch, hypothesis))
    if signals := [each for each in shared if each.column == "rssi"]:
        for gain in _EXPONENTS:
            yield dict(_powers(batch, signals, gain))


def _units_near(batch: Batch, hypothesis: Hypothesis) -> list[float]:
    """Those in which the readings would be of about the layout's size."""
    values = batch.values
    size = np.median(np.abs(values.z[hypothesis.parameters[0].rows])) / (values.plan.layout_size / 3)
    return [unit for unit in UNITS if 1 / _NEAR < size / unit < _NEAR]


def _powers(
    batch: Batch, signals: Sequence[Hypothesis], gain: float
) -> Iterator[tuple[Hypothesis, list[float]]]:
    misfits = batch.residuals - gain * batch.scaled
    usual = float(np.median(misfits[batch.values.names == "rssi"]))
    for hypothesis in signals:
        rows = hypothesis.parameters[0].rows
        if hypothesis.parameters[0].kind is Kind.GAIN:
            yield hypothesis, [gain]
        elif hypothesis.target is None:
            yield hypothesis, [usual]
        elif abs(own := float(np.median(misfits[rows])) - usual) > np.median(batch.values.sigmas[rows]):
            yield hypothesis, [own]
