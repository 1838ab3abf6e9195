"""A study's figures: the paper's four, and those on honesty, bytes and loss."""

import itertools
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, MaxNLocator, NullFormatter, PercentFormatter, StrMethodFormatter
from scipy.special import chdtri

from primex.runs.files import writing
from primex.studies.design import Design
from primex.studies.results import Row
from primex_app.figures.network import network_figure
from primex_app.figures.style import (
    BLUE,
    FAINT,
    GREEN,
    INK,
    ORANGE,
    PINK,
    RED,
    SKY,
    own_pictures,
    save,
    single,
)

_PAPER_ROUNDS, _DWARFS, _FEW_LINES = 7, 10, 8
_BYTES = "bytes_per_step"
_COLOURS = BLUE, SKY, GREEN, ORANGE, RED, PINK
_STYLES: tuple[dict[str, str], ...] = {}, {"linestyle": ":", "markerfacecolor": "white"}, {"linestyle": "-."}
_RMSE, _ROUNDS = "position RMSE (m)", "rounds in a step"
_NAMES = (
    *("network", "error_over_time", "error_vs_rounds", "runtime_vs_rounds"),
    *("transmission_rate", "nees", "error_vs_bytes", "error_vs_loss"),
)


def figure_files(folder: Path) -> list[Path]:
    """Every figure that a study may write. A user's file under one of those names is refused."""
    return own_pictures(folder / name for name in _NAMES)


def save_figures(design: Design, rows: Sequence[Row], folder: Path) -> None:
    with writing(folder):  # An earlier study's would be taken for this one's.
        for path in figure_files(folder):
            path.unlink(missing_ok=True)
    for name, figure in _Figures(design, rows).all():
        save(figure, folder / name)


class _Figures:
    def __init__(self, design: Design, rows: Sequence[Row]) -> None:
        self._design = design
        self._rows: dict[str, list[Row]] = {}
        for row in rows:
            self._rows.setdefault(row["method"], []).append(row)
        looks = (
            {"color": colour, "marker": marker, **style}
            for (style, colour), marker in zip(
                itertools.cycle(itertools.product(_STYLES, _COLOURS)), itertools.cycle("osD^vPX")
            )
        )
        greys = itertools.cycle((INK, "#888888"))  # For the methods that do not communicate.
        self._looks: dict[str, dict[str, Any]] = {
            label: next(looks)
            if any(row["rounds"] for row in rows)
            else {"color": next(greys), "marker": "", "linestyle": "--", "linewidth": 1, "zorder": 3}
            for label, rows in self._rows.items()
        }
        self._lossy = len({row["drop"] for row in rows if row["rounds"]}) > 1

    def all(self) -> Iterator[tuple[str, Figure]]:
        yield "network", network_figure(self._design.topology)
        yield "error_over_time", self._over_time("Error over time", "rmse", _RMSE)[0]
        yield "error_vs_rounds", self._against("Error against rounds", "rounds", _ROUNDS, "rmse", _RMSE)[0]

        figure, axes = self._against(
            "Runtime of a single run", "rounds", _ROUNDS, "seconds_per_step", "seconds per step"
        )
        axes.set_ylim(auto=True)
        axes.set_yscale("log")
        _plain_log_ticks(axes.yaxis)
        yield "runtime_vs_rounds", figure

        figure, axes = self._against(
            "Transmission rate", "rounds", _ROUNDS, "transmission_rate", "share of chances to transmit"
        )
        axes.yaxis.set_major_formatter(PercentFormatter(1))
        axes.set_ylim(0, 1.05)
        yield "transmission_rate", figure

        figure, axes = self._over_time(
            "Honesty: above the band is overconfident", "nees", "NEES per degree of freedom"
        )
        yield "nees", figure

        yield (
            "error_vs_bytes",
            self._against("Error against traffic, by rounds", _BYTES, "bytes sent in a step", "rmse", _RMSE)[
                0
            ],
        )

        if self._lossy:
            figure, axes = self._against(
                "Error against loss", "drop", "messages lost on each link", "rmse", _RMSE
            )
            axes.xaxis.set_major_formatter(PercentFormatter(1))
            yield "error_vs_loss", figure

    def _at_paper_rounds(self, rows: list[Row]) -> list[Row]:
        rounds = min((row["rounds"] for row in rows), key=lambda count: abs(count - _PAPER_ROUNDS))
        return [row for row in rows if row["rounds"] == rounds]

    def _over_time(self, title: str, key: str, label: str) -> tuple[Figure, Axes]:
        design = self._design
        chosen = {method: self._at_paper_rounds(rows)[0] for method, rows in self._rows.items()}
        figure, axes = single(title + _at_rounds(chosen.values()), "time (s)", label)
        seconds = np.arange(design.steps) * design.scenario.period
        if key == "nees":
            freedom = design.runs * len(design.scenario.motion.names)
            axes.axhspan(
                *chdtri(freedom, [0.975, 0.025]) / freedom,
                color=FAINT,
                alpha=0.4,
                lw=0,
                label="95 % chi-square band",
            )
        for method, row in chosen.items():
            axes.plot(seconds, row[f"{key}_by_step"], label=method, markevery=0.1, **self._looks[method])
        return _finished(figure, axes, key)

    def _against(self, title: str, x: str, x_label: str, y: str, y_label: str) -> tuple[Figure, Axes]:
        series = {
            method: self._at_paper_rounds(rows)
            if x == "drop"
            else [row for row in rows if row["drop"] == rows[0]["drop"]]
            for method, rows in self._rows.items()
        }
        figure, axes = single(
            title + (_at_rounds(rows[0] for rows in series.values()) if x == "drop" else ""), x_label, y_label
        )
        for method, rows in series.items():
            look = self._looks[method]
            if not any(row["rounds"] for row in rows):
                if y != "transmission_rate":
                    axes.axhline(rows[0][y], label=method, **look)
                continue
            xs = [row[x] for row in rows]
            axes.plot(xs, [row[y] for row in rows], label=method, **look)
            if rows[0].get(f"{y}_low") is not None:
                low, high = ([row[f"{y}_{end}"] for row in rows] for end in ("low", "high"))
                axes.fill_between(xs, low, high, color=look["color"], alpha=0.18, linewidth=0)
        if x == "rounds":
            axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
        if x == _BYTES:
            _draw_frontier(axes, [row for rows in series.values() for row in rows if row[_BYTES]])
        return _finished(figure, axes, y)


def frontier(rows: Sequence[Row]) -> list[Row]:
    """The rows that no other beats in both traffic and error, by rising traffic."""
    best: list[Row] = []
    for row in sorted(rows, key=lambda row: (row[_BYTES], row["rmse"])):
        if not best or row["rmse"] < best[-1]["rmse"]:
            best.append(row)
    return best


def _draw_frontier(axes: Axes, rows: Sequence[Row]) -> None:
    if len({row["method"] for row in rows}) > 1:
        sizes, errors = ([row[key] for row in frontier(rows)] for key in (_BYTES, "rmse"))
        look: dict[str, Any] = {"color": FAINT, "alpha": 0.7, "linewidth": 6, "zorder": 1}
        axes.plot(sizes, errors, marker="o", markersize=12, label="the frontier", **look)
        axes.set_xscale("log")
        _plain_log_ticks(axes.xaxis)


def _at_rounds(rows: Any) -> str:
    counts = sorted({row["rounds"] for row in rows} - {0})
    return f" (rounds: {', '.join(map(str, counts))})" if counts else ""


def _finished(figure: Figure, axes: Axes, key: str) -> tuple[Figure, Axes]:
    if key == "rmse":
        _leave_off_the_lost(axes)
    axes.set_ylim(bottom=0)
    if entries := len(axes.get_legend_handles_labels()[0]):
        figure.set_size_inches(figure.get_size_inches() * (1.4 if entries > _FEW_LINES else 1))
        figure.legend(loc="outside right center")
    return figure, axes


def _leave_off_the_lost(axes: Axes) -> None:
    """A method whose error dwarfs the others' would flatten them, so the legend gives its figure."""
    errors = {line: np.asarray(line.get_ydata(), float) for line in axes.get_lines()}
    limit = _DWARFS * np.median([values.mean() for values in errors.values()] or [0])
    if lost := [line for line, values in errors.items() if values.mean() > limit]:
        for line in lost:
            line.set_label(f"{line.get_label()} (off the scale: {errors.pop(line).mean():,.4g} m)")
        axes.set_ylim(top=1.08 * max(values.max() for values in errors.values()))


def _plain_log_ticks(axis: Any) -> None:
    """matplotlib's own labels for a log axis are written as mathematics, which is turned off here."""
    axis.set_major_locator(LogLocator(subs=(1, 2, 5)))
    axis.set_major_formatter(StrMethodFormatter("{x:g}"))
    axis.set_minor_formatter(NullFormatter())
