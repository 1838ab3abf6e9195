"""A study's figures: the paper's four, and those on honesty, bytes, loss and delay."""

import itertools
from collections.abc import Container, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, MaxNLocator, NullFormatter, PercentFormatter, StrMethodFormatter
from scipy.special import chdtri

from primex.files import writing
from primex.studies.design import METHODS, Design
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

_PAPER_ROUNDS = 7
_DWARFS = 10
_FEW_LINES = 8
_BYTES = "bytes_per_step"
_MESSAGES = "messages_per_node_and_step"
_COLOURS = BLUE, SKY, GREEN, ORANGE, RED, PINK
_STYLES: tuple[dict[str, str], ...] = {}, {"linestyle": ":", "markerfacecolor": "white"}, {"linestyle": "-."}
_LOOKS = [
    {"color": colour, "marker": marker, **style}
    for (style, colour), marker in zip(itertools.product(_STYLES, _COLOURS), itertools.cycle("osD^vPX"))
]
_OWN_LOOKS = dict(zip((*METHODS[1:], "primex-shares"), _LOOKS, strict=False))
"""The usual methods look the same in every study, so that its figures can be set beside another's."""
_RMSE = "position RMSE (m)"
_ROUNDS = "rounds in a step"
_NAMES = (
    *("network", "error_over_time", "error_vs_rounds", "runtime_vs_rounds"),
    *("transmission_rate", "nees", "error_vs_bytes", "error_vs_loss"),
    *("error_vs_delay", "messages_vs_delay"),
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
        looks = _spare_looks(self._rows)
        greys = itertools.cycle((INK, "#888888"))  # For the methods that do not communicate.
        self._looks: dict[str, dict[str, Any]] = {
            label: _OWN_LOOKS.get(label) or next(looks)
            if any(map(_communicates, rows))
            else {"color": next(greys), "marker": "", "linestyle": "--", "linewidth": 1, "zorder": 3}
            for label, rows in self._rows.items()
        }
        self._error = ("gospa", "GOSPA (m)") if design.scenario.targets.is_scene else ("rmse", _RMSE)
        self._lossy = len({row["drop"] for row in rows if _communicates(row)}) > 1
        self._delays = sorted({row["delay"] for row in rows} - {None})
        self._has_rounds = not self._delays or any(row["rounds"] for row in rows)

    def all(self) -> Iterator[tuple[str, Figure]]:
        yield "network", network_figure(self._design.topology)
        yield "error_over_time", self._over_time("Error over time", *self._error)[0]
        title = "Honesty: above the band is overconfident"
        yield "nees", self._over_time(title, "nees", "NEES per degree of freedom")[0]
        title = "Error against traffic" + ", by rounds" * self._has_rounds
        yield "error_vs_bytes", self._against(title, _BYTES, "bytes sent in a step", *self._error)[0]
        if self._has_rounds:
            yield from self._against_rounds()
        if self._delays:
            yield "error_vs_delay", self._against_delay("Error", *self._error)
            yield "messages_vs_delay", self._against_delay("Messages", _MESSAGES, "for each node and step")
        if self._lossy:
            figure, axes = self._against(
                "Error against loss", "drop", "messages lost on each link", *self._error
            )
            axes.xaxis.set_major_formatter(PercentFormatter(1))
            yield "error_vs_loss", figure

    def _against_rounds(self) -> Iterator[tuple[str, Figure]]:
        yield "error_vs_rounds", self._against("Error against rounds", "rounds", _ROUNDS, *self._error)[0]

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

    def _against_delay(self, title: str, y: str, y_label: str) -> Figure:
        figure, axes = self._against(f"{title} against delay", "delay", "delay on each link (s)", y, y_label)
        if (positive := [*filter(None, self._delays)]) and positive[-1] > _DWARFS * positive[0]:
            axes.set_xscale("symlog", linthresh=positive[0], linscale=0.5)
            axes.autoscale(axis="x")
            axes.set_xticks([], minor=True)
            axes.set_xticks(self._delays, [f"{delay:g}" for delay in self._delays])
        return figure

    def _series(self, x: str) -> dict[str, list[Row]]:
        """Each method's rows as `x` varies. The rest is held at the lowest loss and delay, and 7 rounds."""
        series = {}
        for method, rows in self._rows.items():
            rounds = min((row["rounds"] for row in rows), key=lambda count: abs(count - _PAPER_ROUNDS))
            held = {"rounds": rounds, "drop": rows[0]["drop"], "delay": rows[0]["delay"]}
            held.pop(x, None)
            series[method] = [row for row in rows if held.items() <= row.items()]
        return series

    def _over_time(self, title: str, key: str, label: str) -> tuple[Figure, Axes]:
        design = self._design
        chosen = {method: rows[0] for method, rows in self._series("time").items()}
        figure, axes = single(title + _held_at([*chosen.values()], "time"), "time (s)", label)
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
        varied = "rounds" if x == _BYTES else x
        series = self._series(varied)
        figure, axes = single(
            title + _held_at([rows[0] for rows in series.values()], varied), x_label, y_label
        )
        for method, rows in series.items():
            look = self._looks[method]
            if not any(_lies_on(x, row) for row in rows):
                # A share of chances means something else where there are no rounds.
                if y != "transmission_rate" and (y != _MESSAGES or rows[0][y]):
                    level: dict[str, Any] = look | {"marker": "", "linestyle": "--"}
                    axes.axhline(rows[0][y], label=method, **level)
                continue
            xs = [row[x] for row in rows]
            axes.plot(xs, [row[y] for row in rows], label=method, **look)
            if rows[0].get(f"{y}_low") is not None:
                low, high = ([row[f"{y}_{end}"] for row in rows] for end in ("low", "high"))
                axes.fill_between(xs, low, high, color=look["color"], alpha=0.18, linewidth=0)
        if x == "rounds":
            axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
        if x == _BYTES:
            _draw_frontier(axes, [row for rows in series.values() for row in rows if row[_BYTES]], y)
        return _finished(figure, axes, y)


def _spare_looks(methods: Container[str]) -> Iterator[dict[str, str]]:
    """For the other methods: first those of the usual methods that are absent, the least usual first."""
    absent = [look for name, look in reversed(_OWN_LOOKS.items()) if name not in methods]
    return itertools.cycle([*absent, *_LOOKS[len(_OWN_LOOKS) :]])


def frontier(rows: Sequence[Row], error: str = "rmse") -> list[Row]:
    """The rows that no other beats in both traffic and error, by rising traffic."""
    best: list[Row] = []
    for row in sorted(rows, key=lambda row: (row[_BYTES], row[error])):
        if not best or row[error] < best[-1][error]:
            best.append(row)
    return best


def _draw_frontier(axes: Axes, rows: Sequence[Row], error: str) -> None:
    if len({row["method"] for row in rows}) > 1:
        sizes, errors = ([row[key] for row in frontier(rows, error)] for key in (_BYTES, error))
        look: dict[str, Any] = {"color": FAINT, "alpha": 0.7, "linewidth": 6, "zorder": 1}
        axes.plot(sizes, errors, marker="o", markersize=12, label="the frontier", **look)
        axes.set_xscale("log")
        _plain_log_ticks(axes.xaxis)


def _communicates(row: Row) -> bool:
    return bool(row["rounds"]) or row["delay"] is not None


def _lies_on(x: str, row: Row) -> bool:
    return {"rounds": bool(row["rounds"]), "delay": row["delay"] is not None}.get(x, _communicates(row))


def _held_at(rows: Sequence[Row], varied: str) -> str:
    """For a title: the rounds and the delay that the figure does not vary."""
    parts = [
        f"{key}: {', '.join(f'{value:g}' for value in values)}{unit}"
        for key, unit in (("rounds", ""), ("delay", " s"))
        if key != varied and (values := sorted({row[key] for row in rows if _lies_on(key, row)}))
    ]
    return f" ({'; '.join(parts)})" if parts else ""


def _finished(figure: Figure, axes: Axes, key: str) -> tuple[Figure, Axes]:
    if key in ("rmse", "gospa"):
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
