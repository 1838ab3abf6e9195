"""The terminal monitor's list of tracks, in a run with several targets."""

from rich.cells import cell_len, set_cell_size
from rich.text import Text

from primex.bus.watching import Event
from primex_app.reports.console import printable
from primex_app.reports.words import counted, metres

_LONGEST_LABEL = 20


def track_lines(snapshot: Event, width: int, height: int) -> list[Text]:
    """Label and place if all fit, else labels alone, else as many as fit. This step's tracks stand out."""
    last = snapshot["last"]
    places = {label: place for label, (_, place) in snapshot["places"].items()}
    summary = last["summary"]
    title = Text.assemble(("tracks ", "dim"), f"{len(places):,}")
    if summary["gospa"] is not None:
        means = f"mean {metres(summary['gospa'])}, centralized {metres(summary['centralized_gospa'])}"
        title.append_text(Text.assemble(("   GOSPA ", "dim"), f"{metres(last['gospa'])} ({means})"))
    label_width = min(_LONGEST_LABEL, max((cell_len(printable(label)) for label in places), default=1))
    decimals = 0 if any(abs(value) >= 1000 for place in places.values() for value in place) else 1
    numbers = {label: [f"{value:.{decimals}f}" for value in place] for label, place in sorted(places.items())}
    digits = max((len(text) for own in numbers.values() for text in own), default=0)
    for with_places in (True, False):
        cells = {
            label: " ".join(
                [_fitted(label, label_width), *(text.rjust(digits) for text in own if with_places)]
            )
            for label, own in numbers.items()
        }
        per_line = max(1, (width + 2) // (max(map(cell_len, cells.values()), default=0) + 2))
        if len(cells) <= per_line * (height - 1):
            break
    shown = [*cells] if len(cells) <= per_line * (height - 1) else [*cells][: per_line * (height - 2)]
    lines = [
        Text("  ").join(
            Text(cells[k], "bold" if k in last["tracks"] else "dim") for k in shown[at : at + per_line]
        )
        for at in range(0, len(shown), per_line)
    ]
    more = [Text(f"and {counted(len(cells) - len(shown), 'more track')}", "dim")] * (len(shown) < len(cells))
    return [title, *lines, *more]


def _fitted(label: str, width: int) -> str:
    text = printable(label)
    return set_cell_size(text, width) if cell_len(text) <= width else f"{set_cell_size(text, width - 1)}…"
