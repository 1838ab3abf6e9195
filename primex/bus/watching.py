"""A monitor's side of the bus: the stream of a run's events."""

import time
from collections.abc import Iterator
from typing import Any

from primex.bus import control
from primex.bus.addresses import Address
from primex.bus.client import ControlClient
from primex.bus.countdown import TICK_MS, Countdown
from primex.bus.sockets import Sockets
from primex.errors import RunError

Event = dict[str, Any]
HISTORY_STEPS = 600
"""How many steps' figures a snapshot carries."""


def note_places(places: dict[str, list[Any]], step: Event, silence: float) -> None:
    """Keep each label's latest time and place, for as long as its track lasts."""
    for label, place in step.get("tracks", {}).items():
        places.pop(label, None)
        places[label] = [step["time"], place]
    while places and step["time"] - places[stalest := next(iter(places))][0] > silence:
        del places[stalest]


def watch(sockets: Sockets, address: Address, wait: float, rounds: bool = False) -> Iterator[Event | None]:
    """A snapshot, then each event up to `end`. None comes at each tick without one.

    With `rounds`, some steps also carry what every node held after each round.
    """
    client = ControlClient(sockets, address, TICK_MS)
    countdown = Countdown(wait)
    renew_at = 0.0
    expected: int | None = None
    while True:
        if time.monotonic() >= renew_at and client.send(control.Watch(rounds)):
            renew_at = time.monotonic() + control.HEARTBEAT_SECONDS
        envelope = client.receive()
        if envelope is None:
            if countdown.expired():
                raise client.lost() if client.run else client.no_answer(wait)
            yield None
            continue
        countdown = Countdown(control.TIMEOUT_SECONDS)
        message = envelope.message
        if isinstance(message, control.Refused):
            raise RunError(f"the coordinator refused this monitor: {message.reason}")
        if isinstance(message, control.Event):
            event = message.content
            if expected is not None and event["sequence"] > expected:
                yield {"type": "gap", "missed": event["sequence"] - expected}
            expected = event["sequence"] + 1
            yield event
            if event["type"] == "end":
                return
