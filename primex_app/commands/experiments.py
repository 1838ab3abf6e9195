"""The commands that compare and draw: study and plot."""

import re
from dataclasses import asdict
from functools import partial
from pathlib import Path
from typing import Annotated

import typer

from primex import limits
from primex.errors import InputError, quoted
from primex.options import Options
from primex.registry import load_plugins
from primex_app.commands.groups import (
    FREE,
    METHOD,
    NETWORK,
    OUTPUT,
    PROCESSES,
    Force,
    FreeRunning,
    Mistiming,
    Placement,
    Plugins,
    ScenarioFile,
    TopologyName,
    Tuning,
    option,
    warn_if_unused,
)


def study(
    *,
    topology: TopologyName = "grid40",
    placement: Placement,
    scenario: ScenarioFile = None,
    steps: Annotated[int | None, option(NETWORK, "By default the scenario's.", "N")] = None,
    runs: Annotated[int, option(NETWORK, "Monte Carlo runs.", "N")] = 100,
    method: Annotated[
        list[str] | None,
        option(
            METHOD,
            "NAME, NAME:option=value,... or all. Repeat it. By default the paper's, and primex-exact.",
            "SPEC",
        ),
    ] = None,
    rounds: Annotated[
        str | None, option(METHOD, "Numbers of rounds, such as 7 or 1-3,7. By default 1-10.", "LIST")
    ] = None,
    tuning: Tuning,
    drop: Annotated[str, option(METHOD, "Probabilities of loss, such as 0,0.1,0.3.", "LIST")] = "0",
    free: FreeRunning,
    delay: Annotated[str, option(FREE, "Seconds on a link, such as 0.02,0.2,2.", "LIST")] = "0",
    mistiming: Mistiming,
    plugin: Plugins = None,
    workers: Annotated[int | None, option(PROCESSES, "By default, one for each core.", "N")] = None,
    scheduler: Annotated[
        str | None, option(PROCESSES, "Run on this Dask cluster instead.", "ADDRESS")
    ] = None,
    out: Annotated[Path, option(OUTPUT, "For results.csv and the figures.", "DIR")] = Path("primex-study"),
    force: Force = False,
) -> None:
    """Compare methods over many runs, with a table and figures.

    With no options this is the paper's experiment. Repeat the command to resume an interrupted study.
    With --free-running it compares the methods that need no rounds, at each --delay.

    Example: primex study --method primex-consensus:trigger=aware --method ci-uniform --rounds 1-4
    """
    from primex.inputs.setup_files import load_scenario
    from primex.studies.design import design_study
    from primex.studies.workers import run_locally, run_on_cluster, usable_cores
    from primex_app.running.study import run_study

    load_plugins(plugin or ())
    cores = Options({"--workers": workers}, "").integer("--workers", usable_cores(), minimum=1, maximum=1024)
    methods = [name for spec in method or () for name in ([spec] if ":" in spec else spec.split(","))]
    design = design_study(
        placement.open(topology),
        load_scenario(scenario),
        methods or None,
        None if rounds is None else _round_counts(rounds),
        _numbers("--drop", drop),
        runs,
        steps,
        asdict(tuning) | asdict(free) | asdict(mistiming),
        _numbers("--delay", delay),
    )
    warn_if_unused("--workers", bool(scheduler and workers), "with --scheduler")
    if scheduler:
        run_study(design, partial(run_on_cluster, scheduler=scheduler), out, force)
    else:
        run_study(design, partial(run_locally, workers=cores, plugins=plugin or ()), out, force)


def plot(
    run_dir: Annotated[Path, typer.Argument(help="A folder written by --out.")],
    out: Annotated[
        Path | None,
        option(OUTPUT, "A .png, .pdf, .svg or .geojson file. By default RUN_DIR/track.png and .pdf.", "FILE"),
    ] = None,
    force: Force = False,
) -> None:
    """Draw a finished run: the track, the sensors, the uncertainty and the error.

    Example: primex plot run
    """
    from primex.files import write_new
    from primex.runs.store.geojson import as_geojson
    from primex.runs.store.stored import read_run
    from primex_app.figures.style import save, save_new
    from primex_app.figures.track import track_figure
    from primex_app.reports.console import say

    run = read_run(run_dir)
    if out and out.suffix.lower() == ".geojson":
        write_new(out, as_geojson(run), force)
    elif out:
        save_new(track_figure(run), out, force)
    else:
        save(track_figure(run), run_dir / "track")
    say(f"Wrote {out or run_dir / 'track.png'}")


def _round_counts(text: str) -> list[int]:
    counts: set[int] = set()
    for part in text.split(","):
        found = re.fullmatch(r"\s*(\d{1,9})(?:-(\d{1,9}))?\s*", part)
        if not found or not int(found[1]) <= int(found[2] or found[1]) <= limits.ROUNDS:
            raise InputError(
                f"--rounds: cannot use {quoted(part)}. Write 7 or 1-3,7, up to {limits.ROUNDS:,}."
            )
        counts.update(range(int(found[1]), int(found[2] or found[1]) + 1))
    return sorted(counts)


def _numbers(name: str, text: str) -> list[float]:
    try:
        return sorted({float(part) for part in text.split(",")})
    except ValueError:
        raise InputError(f"{name}: cannot read {quoted(text)}. Write 0.3 or 0,0.1,0.3.") from None
