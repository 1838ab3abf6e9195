"""What `primex fit` shows: its progress, and the values that it found."""

import contextlib
from collections.abc import Iterator

from rich.table import Table

from primex.calibration.fitting.fitted_values import Fit, Value
from primex.calibration.nominal import Progress
from primex.errors import listed, quoted
from primex.runs.store.fitted import with_error
from primex_app.reports import console

_CHOSEN = ("outlier_sigmas", "persistent_sigma", "skip_repeats")
"""These are set without a standard error."""


@contextlib.contextmanager
def stages() -> Iterator[Progress]:
    """A bar on a terminal, and elsewhere one line for each stage."""
    with console.progress_bar() as bar:
        task = bar.add_task("Reading", total=None)
        shown = set()

        def progress(stage: str, done: int, total: int) -> None:
            if not console.err.is_terminal and stage not in shown:
                shown.add(stage)
                console.say(f"{stage}...")
            bar.update(task, description=stage, completed=done, total=total)

        yield progress


def print_fit(fit: Fit) -> None:
    of_sensors = [value for value in fit.values if value.sensor]
    cells: dict[str, dict[str, list[str]]] = {}
    notes: dict[tuple[str, str], list[str]] = {}
    for value in of_sensors:
        name, column = _split(value.name)
        cell = cells.setdefault(str(value.sensor), {}).setdefault(name, [])
        cell.append(console.printable(f"{with_error(value)} {column}".strip()))
        if note := _note(value):
            notes.setdefault((value.name, note), []).append(quoted(value.sensor))
    names = [*dict.fromkeys(name for own in cells.values() for name in own)]
    table = Table(box=None, header_style="dim", padding=(0, 0, 0, 2))
    for name in ("sensor", *names):
        table.add_column(name, overflow="fold")
    for sensor, own in cells.items():
        table.add_row(console.printable(sensor), *("\n".join(own.get(name, ())) for name in names))

    shared = [
        (console.printable(v.name), f"{with_error(v)}  {_note(v)}".strip())
        for v in fit.values
        if not v.sensor
    ]
    console.out.print("Fitted values, each ± one standard error", style="bold")
    console.out.print(console.facts(shared), "", table, "")
    for (name, note), sensors in notes.items():
        whose = "every sensor" if len(sensors) == len(cells) > 1 else listed(sensors, 6)
        console.out.print(console.printable(f"  The {name} of {whose}: {note}."), soft_wrap=True)


def _split(name: str) -> tuple[str, str]:
    """The heading of a value's column in the table, and what tells it from the others in its cell."""
    if name in ("x", "y", "z"):
        return "position", name
    if name == "detection_probability":
        return "detection", ""
    for heading in ("sigma", "persistent_sigma"):
        if name.startswith(f"{heading}_"):
            return heading, name.removeprefix(f"{heading}_")
    return name, ""


def _note(value: Value) -> str:
    is_left = (
        value.error is None and not value.name.startswith(_CHOSEN) and not value.note.startswith("raised")
    )
    return f"left alone, as {value.note}" if is_left else value.note
