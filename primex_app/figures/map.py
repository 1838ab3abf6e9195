"""The map of a finished run: the nodes, the track and its uncertainty."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.patches import Polygon
from numpy.typing import NDArray

from primex.estimation.gaussian import square_root
from primex.estimation.metrics import CHI_SQUARE_95
from primex.estimation.stacks import Array
from primex.runs.store.stored import StoredRun
from primex_app.figures.style import BLUE, FAINT, GREEN, INK, RED, SKY

_ELLIPSE_SIGMAS = CHI_SQUARE_95[2] ** 0.5


def draw_map(axes: Axes, run: StoredRun, steps: list[slice], true_track: Array) -> None:
    draw_nodes(axes, run)
    track = np.array([run.positions[step].mean(axis=0) for step in steps])
    if run.truth:
        axes.plot(*true_track.T[:2], color=INK, linewidth=1, linestyle="--", label="truth", zorder=3)
    drawn = steps_drawn(run)
    first = drawn[0]
    fixes = np.full(track.shape, np.nan)
    fixes[drawn] = track[drawn]
    axes.plot(*fixes.T[:2], color=BLUE, linewidth=1.6, label="mean of the estimates")
    if run.smoothed:
        axes.plot(*run.smoothed.positions.T[:2], color=GREEN, linewidth=1.2, label="smoothed", zorder=2.5)
    for k in drawn[np.unique(np.linspace(0, len(drawn) - 1, 25).astype(int))]:
        label = "95 % region" if k == first else None
        draw_region(axes, track[k], run.covariances[steps[k]].mean(axis=0), label, 0.35)
    label_map(axes, run, "Track")


def steps_drawn(run: StoredRun) -> NDArray[np.intp]:
    """The fixes, from the first of about the usual sigma. Other steps would dwarf the rest of a figure."""
    track = run.track.over_nodes()
    is_fix = track.is_fix() & track._replace(fixes=None).is_fix()
    return np.flatnonzero(is_fix) if is_fix.any() else np.arange(len(is_fix))


def draw_nodes(axes: Axes, run: StoredRun) -> None:
    places = {name: at[:2] for name in run.topology.names if (at := run.topology.position(name))}
    for k, (name, path) in enumerate(run.paths.items()):
        places[name] = tuple(path[-1, :2])
        axes.plot(*path.T[:2], color=RED, linewidth=0.9, alpha=0.55, label=None if k else "sensor's path")
    for has_sensor, colour, marker, label in ((False, FAINT, "o", "relay"), (True, RED, "D", "sensor")):
        if chosen := [
            at for name, at in places.items() if ("sensor" in run.topology.nodes[name]) == has_sensor
        ]:
            x, y = np.transpose(chosen)
            axes.scatter(x, y, s=26, color=colour, marker=marker, label=label)


def label_map(axes: Axes, run: StoredRun, title: str) -> None:
    axes.set(title=title, xlabel="x (m)", ylabel="y (m)", aspect="equal", adjustable="datalim")
    if origin := run.frame.origin:
        axes.set(
            title=f"{title}, from lat {origin.lat:.6f}°, lon {origin.lon:.6f}°",
            xlabel="x, east (m)",
            ylabel="y, north (m)",
        )
    axes.legend(
        loc="upper center",
        bbox_to_anchor=(0.5, -0.09),
        ncols=3 if run.paths or run.smoothed else 5,
        columnspacing=1,
        handletextpad=0.4,
    )


def draw_region(axes: Axes, centre: Array, covariance: Array, label: str | None, opacity: float) -> None:
    angles = np.linspace(0, 2 * np.pi, 60)
    outline = _ELLIPSE_SIGMAS * square_root(covariance[:2, :2]) @ [np.cos(angles), np.sin(angles)]
    axes.add_patch(
        Polygon(
            outline.T + centre[:2], facecolor=(SKY, opacity), edgecolor=(SKY, 0.7), linewidth=0.6, label=label
        )
    )
