"""Numbers as reports, screens and figures show them."""

from collections.abc import Mapping


def figure(value: float, digits: int = 3) -> str:
    """With at least this many significant digits, and with no exponent if it is large."""
    return f"{value:,.0f}" if value >= 0.9995 * 10 ** (digits - 1) else f"{value:#.{digits}g}"


def metres(value: float | None) -> str:
    return "–" if value is None else f"{figure(value)} m"


def size(count: float) -> str:
    for unit, scale in (("GB", 1e9), ("MB", 1e6), ("kB", 1e3)):
        if count >= scale:
            return f"{count / scale:.1f} {unit}"
    return f"{count:.0f} B"


def counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def by_cause(counts: Mapping[str, int]) -> str:
    return ", ".join(f"{number:,} {cause}" for cause, number in counts.items())
