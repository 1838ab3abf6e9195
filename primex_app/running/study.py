"""A study as its user meets it: progress, the table and the figures."""

import signal
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path

from rich import box
from rich.table import Table

from primex.errors import RunError
from primex.studies.api import conduct
from primex.studies.design import Design, Task
from primex.studies.results import Row
from primex.studies.store import StudyFolder
from primex.studies.workers import Finished
from primex_app.figures.study import figure_files, save_figures
from primex_app.reports import console
from primex_app.reports.words import counted, figure, size


def run_study(design: Design, run: Callable[[Mapping[str, Task]], Finished], out: Path, force: bool) -> None:
    figure_files(out)  # Refused now, and not after hours of work.
    folder = StudyFolder(out, design, force)
    bar = console.progress_bar()
    task = bar.add_task("studying", total=None, start=True)

    def show(done: int, total: int) -> None:
        if done and bar.tasks[0].total is None:
            console.say(f"Resuming: {done} of {total} parts are in {out} already. --force starts afresh.")
        bar.update(task, completed=done, total=total)

    earlier = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        with bar:
            rows = conduct(design, run, folder, show)
    except KeyboardInterrupt:
        raise RunError(
            f"the study was interrupted. Its finished parts are in {out}: "
            f"repeat the command{' without --force' * force} to resume."
        ) from None
    finally:
        signal.signal(signal.SIGTERM, earlier)
    console.out.print(_table(rows, design))

    save_figures(design, rows, out)
    console.say(f"Wrote results.csv and the figures to {out}")


def _table(rows: Sequence[Row], design: Design) -> Table:
    is_free = any(row["delay"] is not None for row in rows)
    columns: dict[str, Callable[[Row], str]] = {}
    if not is_free or any(row["rounds"] for row in rows):
        columns["rounds"] = lambda row: str(row["rounds"] or "–")
    if is_free:
        columns["delay (s)"] = lambda row: "–" if row["delay"] is None else f"{row['delay']:g}"
    if any(row["drop"] for row in rows):
        columns["loss"] = lambda row: f"{row['drop']:.0%}"
    caption = "RMSE is the mean of each step's RMSE"
    if design.scenario.targets.is_scene:
        caption = "missed and false are numbers in a step, and switches in a run"
        penalty = design.scenario.targets.cutoff**2 / 2
        columns["GOSPA (m)"] = lambda row: _with_interval(row, "gospa")
        columns["missed"] = lambda row: f"{row['gospa_missed'] / penalty:.2f}"
        columns["false"] = lambda row: f"{row['gospa_false'] / penalty:.2f}"
        columns["switches"] = lambda row: f"{row['identity_switches']:.2f}"
        if all(row["idf1"] is not None for row in rows):
            columns["IDF1"] = lambda row: f"{row['idf1']:.2f}"
    else:
        columns["RMSE (m)"] = lambda row: _with_interval(row, "rmse")
        columns["NEES"] = lambda row: f"{row['nees']:.2f}"
    traffic, key = ("msgs", "messages_per_node_and_step") if is_free else ("rate", "transmission_rate")
    if not design.scenario.targets.is_scene:  # A scene's table has no room for it.
        columns[traffic] = lambda row: f"{row[key]:.2f}"
    table = Table(
        title=f"{counted(design.runs, 'run')} of {counted(design.steps, 'step')}; ± is the 95 % interval",
        caption=caption + "; msgs are for each node and step" * is_free,
        box=box.SIMPLE_HEAD,
        pad_edge=False,
        collapse_padding=True,
    )
    table.add_column("method", overflow="fold")
    for title in (*columns, "sent/step", "ms/step"):
        table.add_column(title, justify="right", no_wrap=True)
    for row, before in zip(rows, [None, *rows], strict=False):
        table.add_row(
            "" if before and before["method"] == row["method"] else console.printable(row["method"]),
            *(cell(row) for cell in columns.values()),
            size(row["bytes_per_step"]),
            f"{row['seconds_per_step'] * 1000:.1f}",
        )
    return table


def _with_interval(row: Row, key: str) -> str:
    high = row[f"{key}_high"]
    return figure(row[key]) + ("" if high is None else f" ±{figure(high - row[key], 2)}")
