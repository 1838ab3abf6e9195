"""The commands that look at a whole recording after the fact: fit and smooth."""

import shlex
from collections.abc import Iterator
from dataclasses import fields
from pathlib import Path
from typing import Annotated

import typer

from primex.errors import InputError
from primex.options import option_name
from primex.registry import load_plugins
from primex_app.commands.groups import NETWORK, OUTPUT, Placement, Plugins, Recording, TopologyName, option


def fit(
    *,
    topology: TopologyName,
    placement: Placement,
    scenario: Annotated[
        Path | None, option(NETWORK, "A TOML file. By default, constant velocity and no prior.", "FILE")
    ] = None,
    steps: Annotated[int | None, option(NETWORK, "Use only the recording's first steps.", "N")] = None,
    plugin: Plugins = None,
    recording: Recording,
    out: Annotated[Path, option(OUTPUT, "For the fitted topology.toml and scenario.toml.", "DIR")],
    force: Annotated[
        bool, option(OUTPUT, "Replace an earlier fit that is unedited.", None, "--force")
    ] = False,
) -> None:
    """Find q and the sensors' noise and calibration from a recording, with no truth.

    Example: primex fit --topology mine/topology.toml --measurements mine/measurements.csv --out fitted
    """
    from primex.api.fit import fit_job, prepare_fit
    from primex.runs.store.fitted import NAMES, check_folder, write_fit
    from primex_app.commands.log_options import log_format
    from primex_app.reports.console import say
    from primex_app.reports.fit import print_fit, stages

    if not recording.measurements:
        raise InputError("--measurements: a fit needs a recording. Give its file.")
    load_plugins(plugin or ())
    job = prepare_fit(
        placement.open(topology),
        scenario,
        steps=steps,
        measurements=recording.measurements,
        truth=recording.truth,
        log_format=log_format(vars(recording)),
    )
    check_folder(
        out, [*job.inputs, *(str(file) for file in (topology, scenario, placement.positions) if file)], force
    )
    if recording.truth:
        say("The fit does not look at --truth. It is passed on to the command below.", "note: ", "blue")
    with stages() as progress:
        fitted = fit_job(job, progress)
    write_fit(fitted, out)
    print_fit(fitted)
    files = [word for name in NAMES for word in (f"--{Path(name).stem}", str(out / name))]
    plugins = [word for module in plugin or () for word in ("--plugin", module)]
    say(f"Wrote {' and '.join(NAMES)} in {out}. Next:")
    say("  " + shlex.join(["primex", "launch", *files, *plugins, *_words(recording)]))


def smooth(
    run_dir: Annotated[Path, typer.Argument(help="A folder written by --out.")], plugin: Plugins = None
) -> None:
    """Work out a run's best track from all of its measurements, and write smoothed.csv.

    Example: primex smooth run
    """
    from primex.api.fit import steps_to_smooth
    from primex.calibration.fitting.named import steps_by_name
    from primex.calibration.fitting.smoothing import smooth_steps
    from primex.estimation.reading import LONE
    from primex.runs.store.smoothed import SmoothedFile
    from primex.runs.store.stored import job_of
    from primex_app.reports.console import say
    from primex_app.reports.fit import stages

    load_plugins(plugin or ())
    job = job_of(run_dir)
    file = SmoothedFile(run_dir)
    steps = steps_to_smooth(job)
    file.require_room()
    with stages() as progress:
        track = smooth_steps(job.plan, steps, progress)
    steps_for = steps_by_name(job.plan, steps)
    file.write(
        job.plan,
        {
            label: ([step.time for step in steps_for[label]], own.means, own.covariances)
            for label, own in (track.tracks or {LONE: track}).items()
        },
    )
    say(f"Wrote {file.path}. To draw it: {shlex.join(['primex', 'plot', str(run_dir)])}")


def _words(recording: Recording) -> Iterator[str]:
    """The recording's options, as they were given."""
    for field in fields(recording):
        if (given := getattr(recording, field.name)) != field.default:
            values = given if isinstance(given, list | tuple) else [given]
            for value in values:
                yield from (option_name(field.name), str(value))
