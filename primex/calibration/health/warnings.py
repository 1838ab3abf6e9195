"""Each warning in words: who, the likely cause, and the remedy."""

import statistics
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from primex.calibration.health.diagnosis import UNITS, SensorFault
from primex.errors import listed, quoted
from primex.plan import Plan

_DISTRUST = "The result is not to be trusted."
# A run cannot tell whether its settings were fitted, so this must hold either way.
_FIT = "If the settings are not from `primex fit`, try that."
_COLUMN_UNITS = dict.fromkeys(("x", "y", "z", "range", "tdoa"), " m") | {
    "bearing": " rad",
    "elevation": " rad",
    "rssi": " dB",
}

_MOST_ONE_BY_ONE = 5
_OF_A_COLUMN = ("bias", "scale", "sigma", "stuck", "wrap")
"""The causes whose text names a column, so that sensors with different ones cannot share it."""


class Notice(NamedTuple):
    cause: str
    sensors: tuple[str, ...]
    """Those that are to blame. It is empty where the model or the layout is."""
    text: str

    def as_warning(self, step: int) -> dict[str, object]:
        """Its entry in a summary."""
        return {"cause": self.cause, "sensors": [*self.sensors], "step": step, "text": self.text}


def unit_of(column: str) -> str:
    return _COLUMN_UNITS.get(column, "")


def named(names: Sequence[str], noun: str = "sensor") -> str:
    if len(names) == 2:
        return f"{noun}s {quoted(names[0])} and {quoted(names[1])}"
    return f"{noun}{'s' * (len(names) > 1)} {listed(map(quoted, names), 8)}"


def of_sensors(names: Sequence[str], fault: SensorFault, has_rule: bool) -> Notice:
    """These sensors do not fit, all for this cause."""
    cause, column, size = fault[:3]
    column = column or "value"
    match cause:
        case "stuck":
            why = (
                f"the same {column} comes again and again, so it seems stuck. Mend it, or remove those rows."
            )
        case "unit":
            why = f"the unit seems to be {UNITS[size]}. Convert the readings to metres. {_DISTRUST}"
        case "wrap":
            why = (
                f"the {column} is often a whole turn off, so it seems to be an angle that wraps. "
                f"List it in the sensor model's `angles`. {_DISTRUST}"
            )
        case "outliers" if has_rule:
            why = (
                f"{size:.0%} of them are outliers, too many to discount safely. Look for reflections, or "
                f"for several targets in one log. {_DISTRUST}"
            )
        case "outliers":
            why = f"{size:.0%} of them are outliers, and the outlier rule is off. Set outlier_sigmas = 4."
            why += f" With so many, the log may hold several targets. {_DISTRUST}" * (size > 0.2)
        case "bias":
            why = (
                f"the {column} has a bias of about {size:+.3g}{unit_of(column)}. Check the sensor's position"
                + {"range": f" and `bias`. {_FIT}", "bearing": " and `heading`."}.get(
                    column, " and calibration."
                )
            )
        case "scale":
            why = f"the {column} is about {size:.4g} times what is expected. Check its unit and scale"
            why += f". {_FIT}" if column == "range" else "."
        case "clock":
            why = (
                f"they are stamped about {abs(size):.2g} s too {'late' if size > 0 else 'early'}, which "
                "looks like a clock offset. Synchronise the clocks, or shift the times."
            )
        case "sigma":
            why = (
                f"the {column} scatters {size:,.1f} times as much as expected, so sigma seems too small. "
                f"Raise it. {_FIT}"
            )
            if size > 5:
                why += f" This may also mean a wrong unit, or several targets in one log. {_DISTRUST}"
        case _:
            cause = "misfit"
            why = (
                f"the {column} is off by {size:,.1f} sigmas, for long stretches. Check units, positions, "
                f"clocks and calibration, and that the log holds one target. {_FIT}"
            )
            why += f" {_DISTRUST}" * (size > 2)
    return Notice(cause, tuple(names), f"The readings of {named(names)} do not fit: {why}")


def disagreement(names: Sequence[str], fault: SensorFault) -> Notice:
    """`fault` is that of the first, set against the others."""
    column = fault.column
    size = fault.size
    how = {
        "bias": f", by about {abs(size):.3g}{unit_of(column)} in {column}",
        "unit": f", by a factor of {max(size, 1 / (size or 1)):.4g}, as if in different units",
        "clock": f", as if their clocks were {abs(size):.2g} s apart",
    }.get(fault.cause, "")
    return Notice(
        "disagreement",
        tuple(names),
        f"The readings of {named(names)} disagree{how}, and no other sensor tells which is wrong. "
        f"Check each one's position, unit, bias and clock, and that they see the same target. {_DISTRUST}",
    )


def stiff_motion(names: Sequence[str], factor: float | None) -> Notice:
    remedy = f"They fit with {factor:,.0f} times as much. Raise it" if factor else "Raise it"
    return Notice(
        "q",
        (),
        f"The motion model does not fit: the track lags behind the readings of {named(names)}, so q seems "
        f"too small. {remedy}. {_FIT} {_DISTRUST}",
    )


def wrong_height(names: Sequence[str], height: float) -> Notice:
    return Notice(
        "height",
        (),
        f"The readings of {named(names)} do not fit the target's height. They fit with "
        f"height = {height:.2f} in the scenario. Check it, and the sensors' z.",
    )


def nodes_misfit(names: Sequence[str], acquires: bool) -> Notice:
    remedy = (
        "Try more --rounds or another --method. List any angle of the state in the model's `angles`."
        if acquires
        else "Check the prior, or remove acquire = false."
    )
    return Notice(
        "estimates",
        (),
        f"The nodes' estimates do not fit the readings of {named(names)}, though a central filter started "
        f"afresh does. {remedy} {_DISTRUST}",
    )


def undeclared_angle(component: str) -> Notice:
    return Notice(
        "wrap",
        (),
        f"The motion model wraps {quoted(component)} like an angle, but does not list it in its `angles`. "
        f"Estimates on either side of the wrap are then averaged wrongly. List it. {_DISTRUST}",
    )


def wrong_prior(acquires: bool) -> Notice:
    outcome = "the track was started from them instead" if acquires else "the first estimates are wrong"
    return Notice(
        "prior",
        (),
        f"The prior does not fit the first readings, so {outcome}. Correct the prior's mean, widen its "
        "variance, or remove it.",
    )


def lost(step: int, times: int) -> Notice:
    return Notice(
        "lost",
        (),
        f"The track was lost and found again{' more than once, first' * (times > 1)} at step {step}. "
        "The estimates just before that are wrong. If no sensor is at fault, the target turned harder "
        "than q allows: raise q.",
    )


def unfixed(nodes: Sequence[str], ever_fixed: bool, alone: bool) -> Notice:
    what = "no longer fix" if ever_fixed else "have never fixed"
    remedy = (
        "With this method a node has only its own sensor: choose one that communicates."
        if alone
        else "Check that enough sensors read and are linked, and check their positions and units."
    )
    return Notice(
        "acquiring",
        (),
        f"The readings {what} a position at {named(nodes, 'node')}, so the track is still being acquired "
        f"and its mean says little. {remedy}",
    )


def side_chosen(step: int) -> Notice:
    return Notice(
        "ambiguous",
        (),
        f"The position was ambiguous at step {step}: two places fitted the readings alike, and the one "
        "nearer the prior was chosen. The track may be a mirror image. Add a sensor off the line or plane "
        "of those that were reading, or give a prior on the right side.",
    )


def grouped(plan: Plan, faults: Mapping[str, SensorFault]) -> list[Notice]:
    """One notice for the sensors that share a cause, unless its size is each one's own."""
    groups: dict[tuple[str, str, float], list[str]] = {}
    for name in sorted(faults, key=plan.sensor_index.__getitem__):
        cause, column, size = faults[name][:3]
        is_own = cause in ("unit", "bias", "scale", "clock") and len(faults) <= _MOST_ONE_BY_ONE
        groups.setdefault((cause, column if cause in _OF_A_COLUMN else "", size if is_own else 0), []).append(
            name
        )
    has_rule = plan.scenario.outlier_sigmas is not None
    return [
        of_sensors(
            names,
            faults[names[0]]._replace(size=statistics.median_low(faults[k].size for k in names)),
            has_rule,
        )
        for names in groups.values()
    ]


def without_causes(faults: Mapping[str, SensorFault]) -> dict[str, SensorFault]:
    """For sensors that may only be dragged along."""
    return {name: SensorFault("misfit", size=each.mean_square**0.5) for name, each in faults.items()}
