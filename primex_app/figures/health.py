"""The sensors' health, as a row of bar charts and the run's warnings."""

import textwrap

import numpy as np
from matplotlib.figure import Figure, SubFigure

from primex_app.figures.style import BLUE, INK, RED
from primex_app.reports import health
from primex_app.reports.console import printable

_MOST_SENSORS = 12
_MOST_WARNINGS = 4
_ROW_INCHES = 0.22
_LINE_INCHES = 0.16
_LINE_LETTERS = 165


def above_health(summary: health.Summary | None, inches: float) -> tuple[Figure, SubFigure]:
    """A run's figure with the health at its foot, and the part of this height above that."""
    more = health_inches(summary) if summary else 0.0
    figure = Figure((11.5, inches + more), layout="constrained")
    parts = figure.add_gridspec(2, height_ratios=[inches, more]) if summary else figure.add_gridspec(1)
    if summary:
        draw_health(figure.add_subfigure(parts[1]), summary)
    return figure, figure.add_subfigure(parts[0])


def health_inches(summary: health.Summary) -> float:
    """The height that `draw_health` needs."""
    rows = len(health.worst(summary, _MOST_SENSORS))
    return 0.6 + _ROW_INCHES * rows + _LINE_INCHES * len(_warning_lines(summary))


def draw_health(figure: SubFigure, summary: health.Summary) -> None:
    names = health.worst(summary, _MOST_SENSORS)
    blamed = health.faults(summary)
    sensors = [summary["sensors"][name] for name in names]
    rows = range(len(names))
    labels = [*zip(*(health.cells(name, summary) for name in names), strict=True)]
    panels = figure.subplots(1, 5, sharey=True, width_ratios=[1, 1, 1.5, 1.5, 1])
    titles = "Readings", "Discounted", "Mean innovation", "NIS (1 fits)", "Steps acquiring"
    # A mean innovation's columns may differ in unit, so its bar is the first one's size.
    lengths = [
        [own["readings"] for own in sensors],
        [own["discounted"] or 0 for own in sensors],
        [abs(next(iter(own["mean_innovation"].values()), 0)) for own in sensors],
        [np.log1p(own["nis"] or 0) for own in sensors],
        [own["steps_acquiring"] for own in sensors],
    ]
    fullest = 1, 1, 0, np.log1p(3), summary["steps"]
    colours = [(RED if name in blamed else BLUE, 0.35) for name in names]
    for axes, title, bars, texts, full in zip(panels, titles, lengths, labels[1:], fullest, strict=False):
        axes.barh(rows, bars, color=colours)
        for row, text in enumerate(texts):
            axes.text(0.02, row, text, transform=axes.get_yaxis_transform(), va="center", size=9)
        axes.set(title=title, xticks=[], xlim=(0, max(full, *bars) or 1), ylim=(len(names) - 0.5, -0.5))
        axes.grid(False)
        axes.spines["bottom"].set_visible(False)
        axes.tick_params(length=0)
    panels[3].axvline(np.log1p(1), color=INK, linewidth=0.7, linestyle=":")
    panels[0].set_yticks(
        rows,
        [
            name[:24] + (f" ({cause})" if cause else "")
            for name, cause in zip(labels[0], labels[-1], strict=True)
        ],
    )
    if len(names) < len(summary["sensors"]):
        panels[0].set_ylabel(f"the worst of {len(summary['sensors']):,} sensors")
    if lines := _warning_lines(summary):
        figure.supxlabel("\n".join(lines), x=0.01, ha="left", size=9, color=RED)


def _warning_lines(summary: health.Summary) -> list[str]:
    texts = [health.heading(each) + printable(each["text"]) for each in summary["warnings"]]
    if len(texts) > _MOST_WARNINGS:
        texts[_MOST_WARNINGS:] = [f"summary.json has {len(texts) - _MOST_WARNINGS} more."]
    return [line for text in texts for line in textwrap.wrap(text, _LINE_LETTERS, subsequent_indent="    ")]
