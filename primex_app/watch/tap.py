"""Listening to one node's own PUB socket."""

import contextlib
import json
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import zmq

from primex.bus import free
from primex.bus.addresses import Address
from primex.bus.control import Envelope
from primex.bus.data import FILE_TOPICS, PORTABLE_TOPIC
from primex.bus.frames import BadMessage, step_round_sender
from primex.bus.keys import node_holder
from primex.bus.sockets import Socket, Sockets
from primex.bus.watching import Event
from primex.errors import InputError, quoted, unknown
from primex.plan import Plan
from primex.tracks.factory import codec_of
from primex_app.reports import console
from primex_app.watch.view import Source, View, monitor_sockets

_AT_ONCE = 1000
_WORDS: dict[str, Callable[[Any], Iterable[str]]] = {
    "mean": lambda mean: (f"{value:.2f}" for value in mean),
    "readings": lambda readings: (f"{each['sensor']}@{each['step']}" for each in readings),
    "shares": lambda shares: (f"{name}={share:.2f}" for name, share in shares.items()),
    "likelihood": lambda likelihood: (
        f"{value:.3g}" for value in likelihood["vector"] if any(likelihood["vector"])
    ),
    "prior": lambda prior: _WORDS["mean"](prior["mean"]),
}
"""What a plain line shows of each part that a message may have."""


def print_tap(source: Source, keys: Path | None, name: str, as_json: bool) -> None:
    view = View()
    tap = None
    with monitor_sockets(keys) as sockets, contextlib.suppress(KeyboardInterrupt):
        for event in source(sockets):
            if event:
                view.apply(event)
            if view.snapshot:
                if (
                    tap and tap.run != view.snapshot["run"]
                ):  # Free-running nodes came back with other options.
                    tap.close()
                    tap = None
                tap = tap or _Tap(sockets, view.snapshot, name)
                tap.follow(view.snapshot["agents"][name]["address"])
                for message in tap.messages():
                    print(json.dumps(message) if as_json else _line(message), flush=True)
        console.say("The run has ended.")


class _Tap:
    def __init__(self, sockets: Sockets, snapshot: Event, name: str) -> None:
        if name not in snapshot["names"]:
            raise InputError(f"--tap: {unknown('node', name, snapshot['names'])}")
        self._sockets = sockets
        self._name = name
        self._address = ""
        self._plan = Plan.from_document(snapshot["plan"], "the coordinator's plan")
        self.run = self._file_run = snapshot["run"]
        self._codec = codec_of(self._plan, self.run)
        self._socket: Socket | None = None

    def follow(self, address: str | None) -> None:
        """Subscribe, and again when the node has restarted on another port."""
        if address and address != self._address:
            self.close()
            self._socket = self._sockets.open(zmq.SUB)
            self._address = address
            # A node that has its own files says which, and then counts the sensors by them.
            topics = [PORTABLE_TOPIC] if self._plan.settings.scope else FILE_TOPICS
            for topic in (*topics, *[free.PLAN_TOPIC, free.TERMS_TOPIC] * self._plan.settings.free_running):
                self._socket.subscribe(topic)
            self._sockets.connect(self._socket, Address.parse(address, "--tap"), node_holder(self._name))

    def close(self) -> None:
        if self._socket:
            self._sockets.close_socket(self._socket)

    def messages(self) -> list[Event]:
        found: list[Event] = []
        while self._socket and len(found) < _AT_ONCE and self._socket.poll(0):
            frame = self._socket.recv()
            try:
                if frame[:1] in (free.PLAN_TOPIC, free.TERMS_TOPIC):
                    self._note_files(free.decode(frame))
                else:
                    found.append(self._decoded(frame))
            except BadMessage as error:
                found.append({"type": "rejected", "reason": error.reason, "bytes": len(frame)})
        return found

    def _note_files(self, envelope: Envelope) -> None:
        message = envelope.message
        if isinstance(message, free.Setup) and envelope.run != self._file_run:
            self._file_run = envelope.run
            self._plan = Plan.from_document(message.plan, f"the plan of node {quoted(self._name)}")
            self._codec = codec_of(self._plan, envelope.run)
        elif isinstance(message, free.Terms) and self._plan.settings.scope:
            self._codec.run = free.Terms.of(self._name, self._plan).run

    def _decoded(self, frame: bytes) -> Event:
        fields = self._codec.open(frame)
        step, round, sender = step_round_sender(fields)
        message = self._codec.message(frame, fields)
        event = {"type": "message", "sender": sender, "step": step, "round": round, "bytes": len(frame)}
        event |= {"code": f"{message.code:x}", "bits": message.code.bit_count()}
        return event | message.contents(self._plan.table, step)


def _line(message: Event) -> str:
    if message["type"] == "rejected":
        return f"a frame of {message['bytes']} B was rejected: {message['reason']}"
    start = "step {step} round {round}  {bytes} B".format_map(message)
    if "tracks" in message:
        lines = [
            start,
            *("  ".join([f"  target {each['target']}", *_parts(each)]) for each in message["tracks"]),
        ]
    else:
        lines = ["  ".join([start, f"{message['bits']} bits", *_parts(message)])]
    return "\n".join(map(console.printable, lines))


def _parts(message: Event) -> list[str]:
    return [
        f"{key} {' '.join(words(message[key])) or 'none'}"
        for key, words in _WORDS.items()
        if message.get(key) is not None
    ]
