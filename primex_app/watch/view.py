"""What a monitor knows of a run: a snapshot, kept current by the events that follow it."""

import contextlib
from collections.abc import Callable, Iterator
from pathlib import Path

from primex.bus.keys import MONITOR, Keys
from primex.bus.sockets import Sockets
from primex.bus.watching import HISTORY_STEPS, Event, note_places

Source = Callable[[Sockets], Iterator[Event | None]]
"""Where a monitor's events come from: a coordinator, or the nodes themselves."""

_DETAIL = ("type", "sequence", "nodes", "rounds", "summary", "measured")


@contextlib.contextmanager
def monitor_sockets(keys: Path | None) -> Iterator[Sockets]:
    with contextlib.closing(Sockets(Keys.load(keys, MONITOR) if keys else None)) as sockets:
        yield sockets


def figures_of(step: Event) -> Event:
    """A step event without its bulk: one point of the history."""
    return {key: value for key, value in step.items() if key not in _DETAIL}


class View:
    def __init__(self) -> None:
        self.snapshot: Event = {}
        self.end: Event | None = None

    def apply(self, event: Event) -> None:
        kind = event["type"]
        if kind == "snapshot":
            self.snapshot = event
        elif kind == "end":
            self.end = event
        elif kind == "step" and self.snapshot:
            self.snapshot["last"] = event
            self.snapshot["history"].append(figures_of(event))
            del self.snapshot["history"][:-HISTORY_STEPS]
            if "tracks" in event:
                note_places(self.snapshot["places"], event, self.snapshot["silence"])
        elif kind == "node" and self.snapshot:
            self.snapshot["agents"][event["name"]] = {"state": event["state"], "address": event["address"]}
