"""From many sensors' complaints to a few notices."""

import statistics
from collections.abc import Mapping

from primex.fusion.plan import Plan
from primex.health.diagnosis import Complaint
from primex.health.warnings import Notice, of_sensors

_MOST_ONE_BY_ONE = 5
_OF_A_COLUMN = ("bias", "scale", "sigma", "stuck", "wrap")
"""The causes whose text names a column, so that sensors with different ones cannot share it."""


def grouped(plan: Plan, complaints: Mapping[str, Complaint]) -> list[Notice]:
    """One notice for the sensors that share a cause, unless its size is each one's own."""
    groups: dict[tuple[str, str, float], list[str]] = {}
    for name in sorted(complaints, key=plan.sensor_index.__getitem__):
        cause, column, size = complaints[name][:3]
        is_own = cause in ("unit", "bias", "scale", "clock") and len(complaints) <= _MOST_ONE_BY_ONE
        groups.setdefault((cause, column if cause in _OF_A_COLUMN else "", size if is_own else 0), []).append(
            name
        )
    has_rule = plan.scenario.outlier_sigmas is not None
    return [
        of_sensors(
            names,
            complaints[names[0]]._replace(size=statistics.median_low(complaints[k].size for k in names)),
            has_rule,
        )
        for names in groups.values()
    ]


def without_causes(complaints: Mapping[str, Complaint]) -> dict[str, Complaint]:
    """For sensors that may only be dragged along."""
    return {name: Complaint("misfit", size=each.mean_square**0.5) for name, each in complaints.items()}
