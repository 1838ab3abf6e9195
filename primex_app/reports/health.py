"""The sensors' health in a summary, as cells and lines of text."""

from collections.abc import Mapping
from typing import Any

from rich.table import Table
from rich.text import Text

from primex.calibration.health.warnings import unit_of
from primex_app.reports.console import printable
from primex_app.reports.words import counted

Summary = Mapping[str, Any]
HEADINGS = ("sensor", "readings", "discounted", "mean innovation", "NIS", "acquiring", "")


def faults(summary: Summary) -> dict[str, str]:
    """The cause for which each sensor is still blamed. A summary from before health was judged has none."""
    in_force = [each for each in summary.get("warnings", ()) if not each.get("withdrawn")]
    return {name: each["cause"] for each in in_force for name in each["sensors"]}


def heading(warning: Mapping[str, Any]) -> str:
    """What goes before its text."""
    step = warning.get("withdrawn")
    return f"withdrawn at step {printable(str(step))}: " if step else "warning: "


def worst(summary: Summary, most: int) -> list[str]:
    """The sensors that most need a look. They are in the topology's order if all fit."""
    sensors = summary.get("sensors", {})
    blamed = faults(summary)
    if len(sensors) <= most:
        return [*sensors]
    return sorted(sensors, key=lambda name: (name not in blamed, -(sensors[name]["nis"] or 0)))[:most]


def ratio(value: float | None) -> str:
    if value is None:
        return "–"
    if value < 100:
        return f"{value:.2f}"
    return f"{value:,.0f}" if value < 1e6 else f"{value:.1e}"


def cells(name: str, summary: Summary) -> list[str]:
    """One for each of the `HEADINGS`."""
    own = summary["sensors"][name]
    means = [
        f"{value:+,.0f}{unit_of(column)}" if 100 <= abs(value) < 1e9 else f"{value:+.2g}{unit_of(column)}"
        for column, value in own["mean_innovation"].items()
    ]
    return [
        printable(name),
        f"{own['readings']:,}",
        "–" if own["discounted"] is None else f"{100 * own['discounted']:.1f} %",
        ", ".join(means) or "–",
        ratio(own["nis"]),
        f"{own['steps_acquiring']:,}",
        printable(faults(summary).get(name, "")),
    ]


def overview(summary: Summary) -> str:
    """All sensors in a line."""
    sensors = summary["sensors"].values()
    parts = [f"{sum(own['readings'] for own in sensors):,} readings"]
    if judged := [own for own in sensors if own["judged"]]:
        ends = dict.fromkeys(ratio(pick(own["nis"] for own in judged)) for pick in (min, max))
        parts.append(f"NIS {' to '.join(ends)}")
        if discounted := sum(own["discounted"] * own["judged"] for own in judged):
            parts.append(f"{100 * discounted / sum(own['judged'] for own in judged):.1f} % discounted")
    if steps := summary["steps_acquiring"]:
        parts.append(f"{counted(steps, 'step')} acquiring")
    return ", ".join(parts)


def table(summary: Summary, most: int) -> Table:
    names = worst(summary, most)
    rest = len(summary["sensors"]) - len(names)
    grid = Table(box=None, padding=(0, 0, 0, 2), header_style="dim", caption_justify="left")
    grid.caption = Text(f"  The worst are shown, and --json has the other {rest:,}.", "dim") if rest else None
    grid.add_column(HEADINGS[0], overflow="fold", max_width=24)
    for heading in HEADINGS[1:-1]:
        grid.add_column(heading, justify="right", overflow="fold")
    grid.add_column(style="bold red", no_wrap=True)
    for name in names:
        grid.add_row(*map(Text, cells(name, summary)))
    return grid
