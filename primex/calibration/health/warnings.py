"""Each warning in words: who, the likely cause, what it costs, and the remedy."""

import re
from collections.abc import Sequence
from typing import NamedTuple

from primex.errors import listed, quoted

_DISTRUST = "The result is not to be trusted."
_COLUMN_UNITS = dict.fromkeys(("x", "y", "z", "range", "tdoa"), " m") | {
    "bearing": " rad",
    "elevation": " rad",
    "rssi": " dB",
}
COSTLY = 1.5
"""Off by this many times its claimed error, a track is outside its 95 % region about half of the time."""
_FAR_OUTSIDE = 3.0
"""A track that is off by this many times its claimed error is wrong, and does not look it."""


class Notice(NamedTuple):
    cause: str
    sensors: tuple[str, ...]
    """Those that are to blame. It is empty where the model, the layout or a target is."""
    finding: str
    remedy: str = ""
    targets: tuple[str, ...] = ()

    @property
    def text(self) -> str:
        return f"{self.finding} {self.remedy}".strip()

    def costing(self, metres: float, often: float, worst: float) -> "Notice":
        """With how far the track is off: in metres, and over the error that it claims, often and at worst."""
        if often > COSTLY or worst > _FAR_OUTSIDE:
            cost = f"The track is off by about {number(metres, 2)} m."
        else:
            cost = f"So far the track is off by under {number(1.1 * metres, 2)} m, and within its covariance."
        remedy = f"{self.remedy} {_DISTRUST}" if often > _FAR_OUTSIDE else self.remedy
        return self._replace(finding=f"{self.finding} {cost}", remedy=remedy)

    def understating(self, metres: float) -> "Notice":
        cost = f"They may move the track by about {number(metres, 2)} m, which its covariance leaves out."
        return self._replace(finding=f"{self.finding} {cost}")

    def as_warning(self, step: int) -> dict[str, object]:
        """Its entry in a summary."""
        known = {"cause": self.cause, "sensors": [*self.sensors], "step": step, "text": self.text}
        return known | {"targets": [*self.targets], "withdrawn": None}


def unit_of(column: str) -> str:
    return _COLUMN_UNITS.get(column, "")


def number(value: float, digits: int = 3) -> str:
    rounded = float(f"{value:.{digits}g}")
    return f"{rounded:.0f}" if 100 <= abs(rounded) < 1e9 else f"{rounded:g}"


def named(names: Sequence[str], noun: str = "sensor") -> str:
    if len(names) == 2:
        return f"{noun}s {quoted(names[0])} and {quoted(names[1])}"
    return f"{noun}{'s' * (len(names) > 1)} {listed(map(quoted, names), 8)}"


def _of_sensors(cause: str, names: Sequence[str], finding: str, remedy: str) -> Notice:
    return Notice(cause, tuple(names), f"The readings of {named(names)} do not fit: {finding}.", remedy)


def stuck(name: str, share: float) -> Notice:
    finding = f"{share:.0%} of them repeat the one before, so it seems stuck or stale"
    return _of_sensors("stuck", [name], finding, "Mend it, or give it skip_repeats = true.")


def unit(names: Sequence[str], unit: str) -> Notice:
    return _of_sensors("unit", names, f"the unit seems to be {unit}", "Convert the readings to metres.")


def wrapping_column(name: str, column: str) -> Notice:
    finding = f"the {column} is often a whole turn off, so it seems to be an angle that wraps"
    return _of_sensors("wrap", [name], finding, f"List it in the sensor model's `angles`. {_DISTRUST}")


def outliers(names: Sequence[str], share: float, has_rule: bool) -> Notice:
    if has_rule:
        finding = f"{share:.0%} of them are outliers, too many to discount safely"
        return _of_sensors(
            "outliers", names, finding, "Look for reflections, or for several targets in one log."
        )
    finding = f"{number(100 * share, 2)}% of them are outliers, and the outlier rule is off"
    return _of_sensors("outliers", names, finding, "Set outlier_sigmas = 3.")


def bursts(name: str, share: float, metres: float) -> Notice:
    finding = f"{share:.0%} of them are about {number(metres, 2)} m too long, as if the path were blocked"
    remedy = (
        f"Move it into clear view, or set its sigma and persistent_sigma to {number(metres * share**0.5, 2)}."
    )
    return _of_sensors("outliers", [name], finding, remedy)


def bias(names: Sequence[str], column: str, size: float) -> Notice:
    finding = f"the {column} has a bias of about {'+' if size > 0 else ''}{number(size)}{unit_of(column)}"
    return _of_sensors("bias", names, finding, "Check the sensor's position, heading and calibration.")


def scale(names: Sequence[str], column: str, factor: float) -> Notice:
    what = "the signal fades" if column == "rssi" else f"the {column} grows"
    finding = f"{what} {number(factor, 4)} times as fast as expected"
    return _of_sensors("scale", names, finding, "Check its unit and calibration.")


def clock(names: Sequence[str], seconds: float) -> Notice:
    """`seconds` is what their times lack."""
    finding = f"they are stamped about {number(abs(seconds), 2)} s too {'early' if seconds > 0 else 'late'}"
    return _of_sensors("clock", names, finding, "Synchronise the clocks, or give it a time_offset.")


def position(names: Sequence[str], metres: float) -> Notice:
    return _of_sensors(
        "position", names, f"it seems to be {number(metres, 2)} m from its stated place", "Check that."
    )


def sigma(names: Sequence[str], column: str, factor: float) -> Notice:
    finding = f"the {column} scatters {factor:,.1f} times as much as its sigma says"
    return _of_sensors("sigma", names, finding, "Raise that. If it is far off, check the unit.")


def lasting(names: Sequence[str], column: str, size: float) -> Notice:
    finding = f"the {column} has errors of about {number(size, 2)}{unit_of(column)} that persist"
    return _of_sensors("misfit", names, finding, f"Set persistent_sigma to about {number(2 * size, 2)}.")


def weak_tag(label: str, decibels: float) -> Notice:
    how = f"{abs(decibels):.0f} dB {'stronger' if decibels > 0 else 'weaker'}"
    return Notice(
        "bias", (), f"The signal of the target {quoted(label)} is about {how} than expected.", "", (label,)
    )


def shared_label(label: str, metres: float) -> Notice:
    whose = f"of the target {quoted(label)} " * bool(label)
    apart = f", so the track is off by about {number(metres, 2)} m" if metres > 0 else ""
    finding = f"The readings {whose}jump between separate courses, as with several targets{apart}."
    distrust = "That track is not to be trusted." if label else _DISTRUST
    return Notice(
        "misfit",
        (),
        finding,
        f"Give each its own name in the target column. {distrust}",
        (label,) * bool(label),
    )


def disagreement(names: Sequence[str], first: Notice) -> Notice:
    """`first` is what would be said if one of them were known to be the faulty one."""
    finding = f"The readings of {named(names)} disagree, and no other sensor tells which is wrong."
    guess = f"If it is {quoted(first.sensors[0])}, {first.finding.partition(': ')[2]}"
    remedy = "Check each one's position, unit, bias and clock, and that they see the same target."
    return Notice("disagreement", tuple(names), f"{finding} {guess}", remedy)


def stiff_motion(names: Sequence[str], key: str, value: float) -> Notice:
    finding = f"The motion model does not fit: the track lags behind the readings of {named(names)}."
    return Notice("q", (), finding, f"Raise {key} to about {number(value, 2)}.")


def wrong_height(names: Sequence[str]) -> Notice:
    return Notice("height", (), f"The readings of {named(names)} do not fit the target's height.")


def unjudged(readings: int) -> Notice:
    return Notice(
        "unjudged",
        (),
        f"Hardly any of the {readings:,} readings could be checked, since the track had to be found "
        "afresh for most of them. A fault would not have been seen.",
        "Read more often, or lower q if the target is slower than it says.",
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


def doubled(pairs: int, names: Sequence[str], metres: float, cause: Notice | None) -> Notice:
    """`cause` is what an examination of the joined tracks has found."""
    finding = (
        f"Tracks are doubled: {pairs} {'pairs move' if pairs > 1 else 'pair moves'} side by side, about "
        f"{number(metres, 2)} m apart, and no sensor reads both of a pair."
    )
    if cause:
        return cause._replace(finding=f"{finding} {cause.finding}", remedy=_distrusting(cause.remedy))
    remedy = f"Check the heading, position and clock of {named(names)}, or run `primex fit`. {_DISTRUST}"
    return Notice("doubled", tuple(names), finding, remedy)


def _helped(changes: Sequence[str]) -> str:
    return (
        f"The same readings are tracked better with {' and '.join(changes)}. `primex fit` finds such values."
    )


def broken_tracks(count: int, cause: str, changes: Sequence[str]) -> Notice:
    finding = f"Tracks break: {count} times one was lost, and another began in its place."
    return Notice(cause, (), finding, _helped(changes))


def missed_targets(taken: int, takeable: int, cause: str, changes: Sequence[str]) -> Notice:
    tracks = f"Tracks took {taken:,} of the recent readings" if taken else "The recent readings made no track"
    finding = f"Targets are missed. {tracks}, though {takeable:,} readings would fit into tracks."
    return Notice(cause, (), finding, _helped(changes))


def misleading(fault: Notice) -> Notice:
    """For a fault that was found on other tracks than the run's, whose cost says nothing."""
    finding = re.sub(r" (So far t|T)he track is off by .*", "", fault.finding)
    return fault._replace(finding=f"{finding} That misleads the tracker.", remedy=_distrusting(fault.remedy))


def _distrusting(remedy: str) -> str:
    remedy = remedy.removesuffix(_DISTRUST).strip()
    return remedy + " `primex fit` allows for it." * ("primex fit" not in remedy) + f" {_DISTRUST}"


def no_track(readings: int) -> Notice:
    return Notice(
        "no track",
        (),
        f"The last {readings:,} readings made no track. If they are not all clutter, targets are missed.",
        "Check the units, the sigmas, targets.speed and targets.region, and give a turning sensor its "
        "scan_period.",
    )


def cluttered(name: str, strays: float, stated: float) -> Notice:
    finding = (
        f"Sensor {quoted(name)} has {strays:.1f} readings in a scan that no track takes, "
        f"and its clutter is {stated:g}. Tracks may be false."
    )
    return Notice("clutter", (name,), finding, "Raise its clutter or leave that out, or run `primex fit`.")


def ill_fitting(name: str, taken: int, readings: int) -> Notice:
    finding = f"tracks took {taken:,} of the last {readings:,}, and those may have misled them"
    return _of_sensors(
        "misfit", [name], finding, "Check its heading, position and unit, or run `primex fit`."
    )
