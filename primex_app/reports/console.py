"""The terminal. Whatever is printed through here is text, never markup or control codes."""

import io
import logging
import sys
from collections.abc import Callable, Iterable
from datetime import UTC, datetime
from types import SimpleNamespace

from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeElapsedColumn
from rich.table import Table
from rich.text import Text

out = Console(markup=False, highlight=False, emoji=False)
err = Console(markup=False, highlight=False, emoji=False, stderr=True)


_stamps = SimpleNamespace(are_on=False)


def stamp_messages() -> None:
    """For a command that runs for months: a message that goes to a file starts with the time."""
    _stamps.are_on = True


def printable(text: str) -> str:
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in text)


def say(text: str, label: str = "", colour: str = "") -> None:
    """One line on standard error, which leaves standard output to results."""
    if _stamps.are_on and not err.is_terminal:
        label = f"{datetime.now(UTC).isoformat(timespec='milliseconds').replace('+00:00', 'Z')} {label}"
    err.print(Text.assemble((label, colour), printable(text)), soft_wrap=True)


def facts(rows: Iterable[tuple[str, str]]) -> Table:
    table = Table.grid(padding=(0, 2))
    table.add_column(style="dim", no_wrap=True)
    table.add_column(overflow="fold")
    for label, value in rows:
        table.add_row(f"  {label}", printable(value))
    return table


def progress_bar(shown: bool = True) -> Progress:
    columns = (
        TextColumn("{task.description}", markup=False),
        BarColumn(),
        MofNCompleteColumn(),
        TimeElapsedColumn(),
    )
    return Progress(
        *columns, console=err, transient=True, disable=not (shown and err.is_terminal), refresh_per_second=5
    )


def note(record: logging.LogRecord) -> None:
    say(
        record.getMessage(),
        *(("warning: ", "yellow") if record.levelno > logging.INFO else ("note: ", "blue")),
    )


class _Notes(logging.Handler):
    def __init__(self, show: Callable[[logging.LogRecord], None]) -> None:
        super().__init__()
        self._show = show

    def emit(self, record: logging.LogRecord) -> None:
        self._show(record)


def route_notes(show: Callable[[logging.LogRecord], None]) -> None:
    for package in ("primex", "primex_app", "agents", "coordinator"):
        logging.getLogger(package).handlers = [_Notes(show)]
        logging.getLogger(package).setLevel(logging.INFO)


def set_up() -> None:
    """Show the library's notes and warnings, and never fail over a character that the terminal lacks."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="replace")
    _stamps.are_on = False
    route_notes(note)
