"""Units in headers: `range [mm]`, `time (s)`, `bearing_deg`."""

import math
import re
from typing import NamedTuple


class Quantity(NamedTuple):
    """What a column holds, and how large each of its units is. The first is the one that primex works in."""

    name: str
    units: dict[str, float]


def _quantity(name: str, sizes: dict[str, float]) -> Quantity:
    return Quantity(name, {unit: size for spellings, size in sizes.items() for unit in spellings.split()})


_METRES = {"": 1.0, "centi": 1e-2, "milli": 1e-3, "kilo": 1e3}
_DEGREE = math.pi / 180

LENGTH = _quantity(
    "length",
    {f"{p[:1]}m {p}metre {p}metres {p}meter {p}meters": size for p, size in _METRES.items()}
    | {"ft feet": 0.3048},
)
ANGLE = _quantity("angle", {"rad radian radians": 1.0, "deg degree degrees ° º": _DEGREE, "mrad": 1e-3})
TIME = _quantity(
    "time",
    {
        "s sec secs second seconds": 1.0,
        "ms msec millis milliseconds": 1e-3,
        "us μs usec micros microseconds": 1e-6,
        "ns nsec nanos nanoseconds": 1e-9,
        "min mins minute minutes": 60.0,
        "h hr hrs hour hours": 3600.0,
        "day days": 86400.0,
    },
)
SPEED = _quantity(
    "speed",
    {"m/s m_s mps": 1.0, "cm/s": 1e-2, "mm/s": 1e-3, "km/s": 1e3, "km/h kmh": 1 / 3.6, "knots": 1852 / 3600},
)
ACCELERATION = _quantity("acceleration", {"m/s^2 m/s2 m/s² m_s2 mps2": 1.0})
TURN_RATE = _quantity("rate of turn", {"rad/s rad_s": 1.0, "deg/s deg_s °/s": _DEGREE})
DEGREES = _quantity(
    "latitude or longitude", {"deg degree degrees ° º": 1.0, "rad radian radians": 1 / _DEGREE, "dege7": 1e-7}
)
PACKED_MINUTES = "ddmm"
"""Degrees and minutes in one number, which no factor converts."""
POWER = _quantity("signal strength", {"dbm db": 1.0})
PLAIN = Quantity("plain number", {})
"""A number that primex knows no unit for, such as a plugin's. It is used as written."""

_BUILT_IN = {"range": LENGTH, "omega": TURN_RATE} | {
    prefix + axis: quantity
    for prefix, quantity in (("", LENGTH), ("v", SPEED), ("a", ACCELERATION))
    for axis in "xyz"
}
_SUFFIXES = {unit for q in (LENGTH, ANGLE, TIME, SPEED, ACCELERATION, TURN_RATE, POWER) for unit in q.units}
# `range_min` is no range in minutes.
_SUFFIXED = re.compile(f"(.+?)[_ /]({'|'.join(map(re.escape, sorted(_SUFFIXES - {'min', 'h', 'day'})))})")
_BRACKETED = re.compile(r"([^\[(]*[^\[(_ ])[_ ]?[\[(]([^\[\]()]*)[\])]")


def quantity_of(column: str) -> Quantity:
    """What a column of the built-in models holds. Angles are known by their model, not by name."""
    return _BUILT_IN.get(column, PLAIN)


def split_unit(key: str) -> tuple[str, str]:
    """A lower-case title's name and unit. Brackets may hold anything; a suffix must be a known unit."""
    found = _BRACKETED.fullmatch(key) or _SUFFIXED.fullmatch(key)
    return (found[1], found[2].strip()) if found else (key, "")
