"""The look that all figures share, and saving them."""

import io
import struct
import warnings
from collections.abc import Iterable
from pathlib import Path

import matplotlib
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from primex.errors import InputError
from primex.files import refuse_to_overwrite, require_own, write_whole, writing

# Okabe and Ito's colours, which stay apart under the common kinds of colour blindness.
BLUE = "#0072B2"
SKY = "#56B4E9"
GREEN = "#009E73"
ORANGE = "#E69F00"
RED = "#D55E00"
PINK = "#CC79A7"
INK = "#222222"
FAINT = "#B8BEC6"

_MAKER = "primex, with Matplotlib"
_MAKER_KEYS = {".png": "Software", ".pdf": "Creator", ".svg": "Creator"}
# Release 0.1 left Matplotlib's name in its figures. They are known by these sizes, in inches at 140 dpi.
_UNSIGNED_SIZES = ((11.5, 6.4), (7.6, 4.2), (7.6, 5.6))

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


def own_pictures(stems: Iterable[Path]) -> list[Path]:
    """The files that `save` writes for these names. A user's picture under one of them is refused."""
    paths = [stem.with_suffix(suffix) for stem in stems for suffix in (".png", ".pdf")]
    require_own(paths, _is_own_picture)
    return paths


def _is_own_picture(path: Path) -> bool:
    data = path.read_bytes()
    return _MAKER.encode() in data or (
        b"Matplotlib" in data
        and any(
            data[16:24] == struct.pack(">II", round(width * 140), round(height * 140))
            or f"/MediaBox [ 0 0 {width * 72:g} {height * 72:g} ]".encode() in data
            for width, height in _UNSIGNED_SIZES
        )
    )


def save(figure: Figure, stem: Path) -> None:
    for path in own_pictures([stem]):
        write_whole(path, _drawn(figure, path.suffix))
        figure.set_layout_engine("none")  # The layout is slow to work out, and serves the next format too.


def save_new(figure: Figure, path: Path, force: bool) -> None:
    if path.suffix.lower() not in _MAKER_KEYS:
        raise InputError(f"--out: {path} names no picture format. End it in .png, .pdf or .svg.")
    refuse_to_overwrite(path, force)
    with writing(path):
        path.write_bytes(_drawn(figure, path.suffix.lower()))


def _drawn(figure: Figure, suffix: str) -> bytes:
    picture = io.BytesIO()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure.savefig(picture, format=suffix[1:], metadata={_MAKER_KEYS[suffix]: _MAKER})
    return picture.getvalue()
