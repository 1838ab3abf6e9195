"""The keys of a topology or a scenario that put a hypothesis right, where there are any."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from primex.calibration.explanation import Explanation
from primex.calibration.hypotheses import Hypothesis
from primex.calibration.parameters import Kind, Parameter
from primex.estimation.reading import NANOSECONDS
from primex.estimation.sensor import Sensor
from primex.estimation.sensor_models import Polar, SignalStrength, TimeDifference
from primex.estimation.stacks import Array


class Setting(NamedTuple):
    sensor: str | None
    """None for the scenario's."""
    key: str
    """A coordinate of a sensor's place is x, y or z, and a tag's power is power_offsets.NAME."""
    value: float
    error: float


class _Term(NamedTuple):
    """A key's value is `given` + `slope` times the parameter."""

    sensor: str | None
    key: str
    given: float
    slope: float


def can_mend(explanation: Explanation, hypothesis: Hypothesis) -> bool:
    return all(_terms(explanation, hypothesis, each) for each in hypothesis.parameters)


def settings_for(explanation: Explanation, hypotheses: Sequence[Hypothesis]) -> list[Setting]:
    """Several hypotheses may add to one key."""
    likelihood = explanation.likelihood
    parameters = likelihood.parameters
    values = likelihood.batch.estimates_of(parameters)
    sums: dict[tuple[str | None, str], tuple[float, Array]] = {}
    for hypothesis in hypotheses:
        for parameter in hypothesis.parameters:
            for sensor, key, given, slope in _terms(explanation, hypothesis, parameter):
                slopes = sums.setdefault((sensor, key), (given, np.zeros(len(parameters))))[1]
                slopes[parameters.index(parameter)] += slope
    covariance = likelihood.parameter_covariance
    settings = []
    for (sensor, key), (given, slopes) in sums.items():
        value = given + float(slopes @ values)
        value = math.remainder(value, math.tau) if key == "heading" else value
        settings.append(Setting(sensor, key, value, math.sqrt(max(float(slopes @ covariance @ slopes), 0.0))))
    return settings


def _terms(explanation: Explanation, hypothesis: Hypothesis, parameter: Parameter) -> list[_Term]:
    """Empty if some sensor has no key for it."""
    plan = explanation.values.plan
    if (target := hypothesis.target) is not None:
        return [
            _Term(None, f"power_offsets.{target}", plan.scenario.targets.power_offsets.get(target, 0.0), 1.0)
        ]
    if hypothesis.cause == "height":
        return [_Term(None, "height", plan.scenario.height or 0.0, -1.0)]
    if hypothesis.cause == "heading" and explanation.values.has_own_heading[parameter.rows].any():
        return []
    terms = [_term(plan.sensors[name], hypothesis.column, parameter) for name in parameter.sensors]
    return [term for term in terms if term] if all(terms) else []


def _term(sensor: Sensor, column: str, parameter: Parameter) -> _Term | None:
    model = sensor.model
    name = sensor.name
    is_offset = parameter.kind is Kind.OFFSET
    if parameter.kind is Kind.DELAY:
        return _Term(name, "time_offset", sensor.time_offset / NANOSECONDS, 1.0)
    if parameter.kind is Kind.SHIFT:
        return _Term(name, "xyz"[parameter.axis], float(model.position[parameter.axis]), 1.0)
    if isinstance(model, SignalStrength):
        return (
            _Term(name, "power", model.power, 1.0)
            if is_offset
            else _Term(name, "exponent", model.exponent, model.exponent)
        )
    if isinstance(model, Polar | TimeDifference) and column in ("range", "tdoa") and is_offset:
        return _Term(name, "bias", model.bias, 1.0)
    if isinstance(model, Polar) and column == "range":
        return _Term(name, "scale", model.scale, model.scale)
    if isinstance(model, Polar) and column == "bearing":
        return _Term(name, "heading", sensor.heading, -1.0)
    return None
