"""The look that all figures share, and saving them."""

import warnings
from pathlib import Path

import matplotlib
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from primex.errors import InputError
from primex.runs.files import refuse_to_overwrite, writing

# Okabe and Ito's colours, which stay apart under the common kinds of colour blindness.
BLUE, SKY, GREEN, ORANGE, RED, PINK = "#0072B2", "#56B4E9", "#009E73", "#E69F00", "#D55E00", "#CC79A7"
INK, FAINT = "#222222", "#B8BEC6"

matplotlib.rcParams.update(
    {
        "text.parse_math": False,  # A $ in a user's name is a $.
        "axes.spines.top": False,
        "axes.spines.right": False,
        "axes.grid": True,
        "axes.axisbelow": True,
        "axes.titlelocation": "left",
        "axes.titlesize": 11,
        "axes.formatter.useoffset": False,
        "axes.formatter.limits": (-5, 9),
        "grid.color": "#E8EAED",
        "legend.frameon": False,
        "legend.fontsize": 9,
        "lines.markersize": 4.5,
        "pdf.fonttype": 42,
        "savefig.dpi": 140,
    }
)


def single(title: str, x: str, y: str) -> tuple[Figure, Axes]:
    figure = Figure((7.6, 4.2), layout="constrained")
    return figure, figure.add_subplot(title=title, xlabel=x, ylabel=y)


def save(figure: Figure, stem: Path) -> None:
    for suffix in (".png", ".pdf"):
        _write(figure, stem.with_suffix(suffix))


def save_new(figure: Figure, path: Path, force: bool) -> None:
    if path.suffix.lower() not in (".png", ".pdf", ".svg"):
        raise InputError(f"--out: {path} names no picture format. End it in .png, .pdf or .svg.")
    refuse_to_overwrite(path, force)
    _write(figure, path)


def _write(figure: Figure, path: Path) -> None:
    with writing(path), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure.savefig(path)
