"""Following a run in the terminal: as a live screen, as plain lines, or as JSON."""

import contextlib
import json
import time
from pathlib import Path

from rich.live import Live

from primex.bus.watching import Event
from primex.errors import listed, quoted
from primex_app.reports import console
from primex_app.reports.summary import print_summary
from primex_app.reports.words import counted, metres
from primex_app.watch.screen import screen
from primex_app.watch.view import Source, View, monitor_sockets

_REDRAW_SECONDS = 0.2


def print_events(source: Source, keys: Path | None) -> None:
    with monitor_sockets(keys) as sockets, contextlib.suppress(KeyboardInterrupt):
        for event in filter(None, source(sockets)):
            print(json.dumps(event), flush=True)


def show_live(source: Source, keys: Path | None) -> None:
    view = View()
    out = console.out
    drawn = 0.0
    told: set[tuple[str, ...]] = set()
    live = Live(console=out, auto_refresh=False, transient=True)
    with (
        monitor_sockets(keys) as sockets,
        contextlib.suppress(KeyboardInterrupt),
        contextlib.ExitStack() as stack,
    ):
        if out.is_terminal:
            stack.enter_context(live)
        for event in source(sockets):
            if event:
                view.apply(event)
            if not out.is_terminal:
                if event and (line := _line(event)):
                    print(console.printable(line), flush=True)
                told = _warn(view, told)
            elif view.snapshot and time.monotonic() > drawn + _REDRAW_SECONDS:
                live.update(screen(view.snapshot, out.width, out.height - 1), refresh=True)
                drawn = time.monotonic()
    _warn(view, told)
    if view.end:
        out.print(console.printable(f"The run has ended. {view.end['error'] or ''}".strip()))
        print_summary(view.end["summary"])


def _warn(view: View, told: set[tuple[str, ...]]) -> set[tuple[str, ...]]:
    """Say which warnings have begun and ended since those `told` were in force, and return those that are."""
    latest = view.end or view.snapshot.get("last")
    in_force: set[tuple[str, ...]] = set()
    for warning in latest["summary"].get("warnings", []) if latest else []:
        key = warning["cause"], warning["text"]
        if not warning.get("withdrawn"):
            in_force.add(key)
            if key not in told:
                console.say(warning["text"], "warning: ", "yellow")
        elif key in told:
            console.say(f"This no longer holds: {warning['text']}", "note: ", "blue")
    return in_force


def _line(event: Event) -> str | None:
    if event["type"] == "snapshot":
        return f"attached to {event['plan']['settings']['method']} on {len(event['names'])} nodes"
    if event["type"] == "gap":
        return f"missed {counted(event['missed'], 'event')}"
    if event["type"] == "node":
        return f"node {event['name']} is {event['state']}"
    if event["type"] == "step" and "tracks" in event:
        tracks = listed(map(quoted, event["tracks"])) or "none"
        figures = f"GOSPA {metres(event['gospa'])}, {event['transmissions']} messages"
        return f"step {event['step']}: {figures}, tracks {tracks}"
    if event["type"] == "step":
        return f"step {event['step']}: error {metres(event['rmse'])}, {event['transmissions']} messages"
    return None
