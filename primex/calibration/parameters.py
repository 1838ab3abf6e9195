"""The numbers by which a sensor may differ from its description, and how each changes what it reads."""

from collections.abc import Mapping
from dataclasses import dataclass
from enum import Enum

import numpy as np

from primex.calibration.values import Mask, Values
from primex.estimation.sensor_models import Polar, SignalStrength, TimeDifference
from primex.estimation.stacks import Array


class Kind(Enum):
    OFFSET = "is added to the expected value"
    GAIN = "is added to the factor on the expected value, less its bias or power"
    SHIFT = "is added to a coordinate of the sensors' places"
    DELAY = "is added to the readings' times"


@dataclass(frozen=True, eq=False)
class Parameter:
    """It is 0 where the description is right."""

    kind: Kind
    rows: Mask
    sensors: tuple[str, ...]
    axis: int = 0


def per_row(parameters: Mapping[Parameter, float], kind: Kind, rows: int) -> Array:
    total = np.zeros(rows)
    for each, value in parameters.items():
        if each.kind is kind:
            total[each.rows] += value
    return total


def shifts_of(parameters: Mapping[Parameter, float]) -> dict[str, Array]:
    shifts: dict[str, Array] = {}
    for each, value in parameters.items():
        if each.kind is Kind.SHIFT:
            for name in each.sensors:
                shifts.setdefault(name, np.zeros(3))[each.axis] += value
    return shifts


def pivots_of(values: Values) -> Array:
    """For each row, the part of its expected value that a gain leaves alone."""
    pivots = []
    for sensor, column in values.series_keys:
        model = sensor.model
        if isinstance(model, SignalStrength):
            pivots.append(model.power)
        else:
            pivots.append(model.bias if isinstance(model, Polar | TimeDifference) and column == 0 else 0.0)
    of_rows: Array = np.array(pivots)[values.series]
    return of_rows
