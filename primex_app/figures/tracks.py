"""The picture of a finished run with several targets."""

import itertools
from collections.abc import Mapping

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle
from matplotlib.patheffects import withStroke

from primex.estimation.reading import NANOSECONDS
from primex.estimation.stacks import Array
from primex.runs.store.stored import StoredRun, StoredTrack
from primex_app.figures.health import above_health
from primex_app.figures.map import draw_nodes, draw_region, label_map
from primex_app.figures.style import BLUE, GREEN, INK, ORANGE, PINK, RED, SKY
from primex_app.reports.words import counted, metres

_COLOURS = (BLUE, ORANGE, GREEN, PINK, SKY, RED, "#6A3D9A", "#8C6D31")
_MOST_LABELS = 150
_MOST_REGIONS = 20
_MOST_LINES = 200
_LONGEST_LABEL = 20
_PLACES_TRIED = [(r * np.cos(a), r * np.sin(a)) for r in range(5, 150, 9) for a in np.arange(0.6, 6.8, 0.52)]


def tracks_figure(run: StoredRun) -> Figure:
    tracks = {label: _fixes_of(track.over_nodes()) for label, track in run.tracks.items()}
    colours = dict(zip(tracks, itertools.cycle(_COLOURS), strict=False))
    crowd = _crowd(tracks)
    figure, top = above_health(run.health, 9.5 if crowd else 8.0)
    if crowd:
        panels = top.subplot_mosaic([["map", "crowd"], ["count", "error"]], height_ratios=[3.5, 1])
        _draw_tracks(panels["crowd"], run, tracks, colours)
        _close_in(panels["crowd"], panels["map"], crowd)
    else:
        panels = top.subplot_mosaic([["map", "count"], ["map", "error"]], width_ratios=[2.3, 1])
    _draw_tracks(panels["map"], run, tracks, colours)
    label_map(panels["map"], run, "Tracks")
    _draw_count(panels["count"], run, tracks)
    _draw_errors(panels["error"], run, tracks, colours)
    score = "" if run.gospa is None else f", GOSPA {metres(run.gospa)}"
    title = (
        f"{run.method} on {counted(len(run.topology.names), 'node')}: {counted(len(tracks), 'track')}{score}"
    )
    figure.suptitle(title, x=0.01, ha="left", weight="bold")
    figure.draw_without_rendering()  # Labels are placed on the page, so the layout must be settled.
    size = 10.5 if len(tracks) <= _MOST_REGIONS else 6.0
    _label(panels["map"], {k: track for k, track in tracks.items() if k not in crowd}, colours, size)
    if crowd:
        _label(panels["crowd"], crowd, colours, size)
    return figure


def _fixes_of(track: StoredTrack) -> StoredTrack:
    """A node says which of its estimates are. A track with none is drawn as it is."""
    if track.fixes is None or not track.fixes.any():
        return track
    return StoredTrack(track.times[track.fixes], track.positions[track.fixes], track.covariances[track.fixes])


def _crowd(tracks: Mapping[str, StoredTrack]) -> dict[str, StoredTrack]:
    """Those that end near the median place, if they are too many to tell apart on the whole map."""
    ends = np.array([track.positions[-1, :2] for track in tracks.values()])
    is_near = np.abs(ends - np.median(ends, axis=0)).max(axis=1) < np.ptp(ends, axis=0).max() / 16
    return dict(itertools.compress(tracks.items(), is_near)) if is_near.sum() > _MOST_REGIONS else {}


def _close_in(axes: Axes, whole: Axes, crowd: Mapping[str, StoredTrack]) -> None:
    ends = np.array([track.positions[-1, :2] for track in crowd.values()])
    side = 1.5 * np.ptp(ends, axis=0).max() or 1.0
    x, y = (ends.min(axis=0) + ends.max(axis=0) - side) / 2
    axes.set(
        title="Close-up of the box", xlabel="x (m)", xlim=(x, x + side), ylim=(y, y + side), aspect="equal"
    )
    whole.add_patch(Rectangle((x, y), side, side, fill=False, color=INK, linewidth=0.7, zorder=4))


def _draw_tracks(
    axes: Axes, run: StoredRun, tracks: Mapping[str, StoredTrack], colours: Mapping[str, str]
) -> None:
    draw_nodes(axes, run)
    for k, course in enumerate(run.truth.courses.values() if run.truth else ()):
        axes.plot(
            *course.values.T[:2], color=INK, linewidth=0.7, linestyle="--", label=None if k else "truth"
        )
    for k, (label, track) in enumerate(tracks.items()):
        legend = None if k else "mean of the estimates"
        axes.plot(
            *track.positions.T[:2],
            ".-",
            markevery=[-1],
            markersize=8,
            color=colours[label],
            linewidth=1.2,
            label=legend,
        )
        if len(tracks) <= _MOST_REGIONS:
            draw_region(
                axes, track.positions[-1], track.covariances[-1], None if k else "last 95 % region", 0.35
            )
    for k, track in enumerate(run.smoothed_tracks.values()):
        axes.plot(*track.positions.T[:2], color=INK, linewidth=0.5, label=None if k else "smoothed")


def _draw_count(axes: Axes, run: StoredRun, tracks: Mapping[str, StoredTrack]) -> None:
    """Each counts from its first row to its last."""
    spans = {"tracks": (BLUE, [track.times for track in tracks.values()])}
    if run.truth:
        spans["true targets"] = INK, [course.times for course in run.truth.courses.values()]
    times = np.unique(np.concatenate([run.times, *([run.truth.times] if run.truth else [])]))
    for name, (colour, own) in spans.items():
        starts, ends = (np.sort([each[end] for each in own]) for end in (0, -1))
        count = starts.searchsorted(times, "right") - ends.searchsorted(times)
        style = "-" if colour == BLUE else "--"
        seconds = (times - run.times[0]) / NANOSECONDS
        axes.step(seconds, count, style, where="post", color=colour, linewidth=1.2, label=name)
    axes.set(title="How many there are", xlabel="seconds since the first row", ylim=(0, None))
    axes.yaxis.get_major_locator().set_params(integer=True)  # type: ignore[call-arg]
    axes.legend(loc="lower center", ncols=2)


def _draw_errors(
    axes: Axes, run: StoredRun, tracks: Mapping[str, StoredTrack], colours: Mapping[str, str]
) -> None:
    """A named track's error where it has a truth, and else what each track expects."""
    truth = run.truth
    lines = {}
    scored = [label for label in tracks if truth and label in truth.courses]
    for label in (scored or [*tracks])[:_MOST_LINES]:
        track = tracks[label]
        lines[label] = np.sqrt(track.covariances.trace(axis1=1, axis2=2))
        if truth and scored:
            states = [truth.at(time, label) for time in track.times.tolist()]
            pairs = zip(track.positions, states, strict=True)
            lines[label] = np.array(
                [np.hypot(*(at[:2] - true.values[:2, 0])) if true else np.nan for at, true in pairs]
            )
        seconds = (track.times - run.times[0]) / NANOSECONDS
        axes.plot(seconds, lines[label], color=colours[label], linewidth=0.8)
    title = "Each track's error in x and y" if scored else "The error that each track expects"
    axes.set(title=title, xlabel="seconds since the first row", ylabel="metres")
    axes.set_ylim(0, 1.6 * np.nanpercentile(np.concatenate([[1e-9], *lines.values()]), 99))


def _label(axes: Axes, tracks: Mapping[str, StoredTrack], colours: Mapping[str, str], size: float) -> None:
    """Each label takes the nearest free place to its track's end. The longest tracks go first."""
    per_point = axes.figure.dpi / 72
    ends = {
        label: axes.transData.transform(own.positions[-1, :2]) / per_point for label, own in tracks.items()
    }
    longest = sorted(tracks, key=lambda label: -len(tracks[label].times))[:_MOST_LABELS]
    frame = axes.bbox.get_points() / per_point
    taken = [np.array([ends[label] - 2, ends[label] + 2]) for label in longest]
    for label in longest:
        text = label if len(label) <= _LONGEST_LABEL else f"{label[: _LONGEST_LABEL - 1]}…"
        extent = np.array([0.7 * size * len(text), 1.25 * size])
        corners = ends[label] + _PLACES_TRIED + (np.sign(_PLACES_TRIED) - 1) * extent / 2
        corner = corners[_first_free(corners, extent, np.array(taken), frame)]
        taken.append(np.array([corner, corner + extent]))
        axes.annotate(
            text,
            tuple(tracks[label].positions[-1, :2]),
            tuple(corner + extent / 2 - ends[label]),
            textcoords="offset points",
            ha="center",
            va="center",
            fontsize=size,
            weight="bold" if size > 9 else "normal",
            color=colours[label],
            path_effects=[withStroke(linewidth=2, foreground="white")],
            arrowprops={
                "arrowstyle": "-",
                "color": colours[label],
                "alpha": 0.5,
                "linewidth": 0.4,
                "shrinkA": 0,
                "shrinkB": 2,
            },
        ).set_in_layout(False)
    if len(longest) < len(tracks):
        axes.set_title(f"the {_MOST_LABELS} longest are labelled", loc="right", fontsize=9)


def _first_free(corners: Array, extent: Array, taken: Array, frame: Array) -> int:
    low = corners[:, None]
    high = corners[:, None] + extent
    overlaps = np.any(np.all((low < taken[:, 1]) & (high > taken[:, 0]), axis=2), axis=1)
    inside = ((corners >= frame[0]) & (corners + extent <= frame[1])).all(axis=1)
    return int((inside & ~overlaps).argmax())
