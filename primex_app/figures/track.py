"""The picture of a finished run."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from primex.estimation.metrics import Errors
from primex.estimation.reading import NANOSECONDS
from primex.estimation.stacks import Array
from primex.runs.store.stored import StoredRun, StoredTrack
from primex_app.figures.health import above_health
from primex_app.figures.map import draw_map, draw_region, steps_drawn
from primex_app.figures.style import BLUE, GREEN, INK, ORANGE
from primex_app.figures.tracks import tracks_figure
from primex_app.reports.words import counted, metres


def track_figure(run: StoredRun) -> Figure:
    if run.tracks:
        return tracks_figure(run)
    figure, top = above_health(run.health, 6.4)
    panels = top.subplot_mosaic([["map", "last"], ["map", "error"]], width_ratios=[1.15, 1])
    times, starts = np.unique(run.times, return_index=True)
    steps = [slice(*ends) for ends in zip(starts, [*starts[1:], len(run.times)], strict=True)]
    truths = [run.truth.at(time) if run.truth else None for time in times.tolist()]
    axes = list(range(run.positions.shape[1]))
    true_track = np.array([truth.values[:2, 0] if truth else [np.nan] * 2 for truth in truths])
    errors = [
        Errors(run.positions[step, :, None], truth, axes).rmse()[0] if truth else np.nan
        for step, truth in zip(steps, truths, strict=True)
    ]
    draw_map(panels["map"], run, steps, true_track)
    _draw_last_step(panels["last"], run, steps[-1], true_track[-1])

    seconds = (times - times[0]) / NANOSECONDS
    chart = panels["error"]
    n = 2 if run.truth and run.truth.lacks_z else len(axes)
    claimed = [np.sqrt(run.covariances[step, :n, :n].trace(axis1=1, axis2=2).mean()) for step in steps]
    scored = not np.isnan(errors).all()
    if scored:
        chart.plot(seconds, errors, color=BLUE, linewidth=1, label="RMSE over nodes")
    chart.plot(seconds, claimed, color=ORANGE, label="what the nodes expect")
    if run.smoothed:
        _draw_smoothed_error(chart, run, run.smoothed, n)
    chart.set(
        title="Error over time" + ", in x and y alone" * (n < len(axes)),
        xlabel="seconds since the first step",
        ylabel="metres",
    )
    # The first steps can be far above the rest, and would flatten it.
    chart.set_ylim(0, 1.6 * np.nanpercentile(np.array([errors, claimed])[:, steps_drawn(run)], 99))
    chart.legend(loc="upper right", ncols=2)
    mean = f": {_error_figures(np.array(errors), np.diff([*starts, len(run.times)]))}" if scored else ""
    figure.suptitle(
        f"{run.method} on {counted(len(run.topology.names), 'node')}{mean}", x=0.01, ha="left", weight="bold"
    )
    return figure


def _error_figures(errors: Array, present_nodes: Array) -> str:
    scored = ~np.isnan(errors)
    overall = np.sqrt(np.average(errors[scored] ** 2, weights=present_nodes[scored]))
    return f"mean of each step's RMSE {metres(errors[scored].mean())}, RMSE over all steps {metres(overall)}"


def _draw_smoothed_error(chart: Axes, run: StoredRun, track: StoredTrack, n: int) -> None:
    """Its error in the first `n` axes where there is a truth, and else what it expects."""
    truths = [run.truth.at(time) if run.truth else None for time in track.times.tolist()]
    if any(truths):
        pairs = zip(track.positions[:, :n], truths, strict=True)
        errors = np.array([np.linalg.norm(at - true.values[:, 0]) if true else np.nan for at, true in pairs])
        label = f"smoothed: RMSE {metres(np.sqrt(np.nanmean(errors**2)))}"
    else:
        errors = np.sqrt(track.covariances.trace(axis1=1, axis2=2))
        label = "what the smoother expects"
    chart.plot((track.times - run.times[0]) / NANOSECONDS, errors, color=GREEN, linewidth=1, label=label)


def _draw_last_step(axes: Axes, run: StoredRun, step: slice, truth: Array) -> None:
    positions = run.positions[step][:200]
    covariances = run.covariances[step][:200]
    for position, covariance in zip(positions, covariances, strict=True):
        draw_region(axes, position, covariance, None, 0.4 / len(positions) ** 0.7)
    axes.scatter(positions[:, 0], positions[:, 1], s=10, color=BLUE, label="nodes")
    if not np.isnan(truth).any():
        axes.scatter(truth[0], truth[1], s=90, color=INK, marker="+", label="truth")
    axes.set(
        title="Last step: each node's 95 % region",
        xlabel="x (m)",
        ylabel="y (m)",
        aspect="equal",
        adjustable="datalim",
    )
    axes.legend(loc="upper right")
