"""A node written from docs/reference/protocol.md alone sends a real agent bad frames among good ones."""

import struct

import msgpack
import pytest
import zmq

from tests.support.folders import steps, summary
from tests.support.networks import POSITION, saved

IDENTITY = [1.0, 0, 0, 0, 1, 0, 0, 1, 0, 1]


def density(matrix=IDENTITY, x=-999.0):
    return struct.pack("<14d", *matrix, x, 0, 0, 0)


class HandWrittenNode:
    """Node "a". In each step it sends some frames, then a sound density with x equal to the step."""

    def __init__(self, context, bus):
        self.control, self.publisher = context.socket(zmq.DEALER), context.socket(zmq.XPUB)
        self.control.rcvtimeo = self.publisher.rcvtimeo = 30_000
        self.publisher.xpub_verbose = 1
        port = self.publisher.bind_to_random_port("tcp://127.0.0.1")
        self.control.connect(bus)
        self.run, self.step = "", -1
        self.say(0, "hello", "a", f"tcp://127.0.0.1:{port}", 0)

    def say(self, round, *words):
        self.control.send(msgpack.packb([1, self.run, self.step, round, *words]))

    def frame(self, **changes):
        code = (2 << self.step + 1) - 1
        fields = {"version": 1, "run": self.run, "step": self.step, "round": 1, "sender": "a"}
        fields |= {"code": code.to_bytes((self.step + 9) // 8, "little"), "density": density()}
        return b"d" + msgpack.packb(list((fields | changes).values()))

    def await_listener(self):
        while not self.publisher.recv().startswith(b"\1m"):
            pass

    def serve(self, mischief):
        while True:
            _, self.run, self.step, round, kind, *_ = msgpack.unpackb(self.control.recv())
            if kind in ("welcome", "ping"):
                self.say(round, "pong")
            elif kind == "links":
                self.await_listener()
                self.say(round, "linked", [])
            elif kind == "step":
                for frame in (*mischief(self), good := self.frame(density=density(x=self.step))):
                    self.publisher.send(frame)
                self.say(0, "report", len(good))
            elif kind == "round":
                self.say(round, "state", 0, *msgpack.unpackb(good[1:])[5:], {})
            else:
                return


@pytest.fixture
def run_with(start):
    def run(mischief, count):
        network = saved(
            "t.toml", {"directed": True, "links": [["a", "b"]], "nodes": {"a": {"sensor": POSITION}, "b": {}}}
        )
        coordinator = start(
            "coordinator",
            "--topology",
            network,
            "--bind",
            "127.0.0.1:0",
            "--rounds",
            1,
            "--steps",
            count,
            "--out",
            "run",
        )
        bus = coordinator.says(r"tcp://\S+")[0]
        agent = start("agent", "--name", "b", "--coordinator", bus)
        context = zmq.Context()
        try:
            node = HandWrittenNode(context, bus)
            node.serve(mischief)
        finally:
            context.destroy(0)
        coordinator.finish()
        agent.finish()
        return [step["b"]["x"] for step in steps()], summary()

    return run


def test_each_bad_frame_is_dropped_and_counted(run_with):
    def bad_frames(node):
        return {
            "malformed": [node.frame()[:-5], b"d", b"d\xc1"],
            "oversized": [node.frame(density=bytes(2**20))],
            "other version": [node.frame(version=2)],
            "other run": [node.frame(run="earlier")],
            "out of step": [node.frame(step=node.step - 1), node.frame(round=0), node.frame(step=2**62)],
            "unknown sender": [node.frame(sender="z")],
            "wrong shape": [node.frame(density=bytes(8)), node.frame(code=b"\xff"), node.frame(extra=1)],
            "non-finite": [node.frame(density=density(x=float(word))) for word in ("nan", "inf")],
            "not positive definite": [node.frame(density=density([1, 2, *IDENTITY[2:]]))],
        }

    sent = {}

    def mischief(node):
        sent.update(bad_frames(node))
        return [frame for frames in sent.values() for frame in frames]

    xs, result = run_with(mischief, 4)
    assert xs == [0, 1, 2, 3]
    assert result["rejected_messages"] == {reason: 4 * len(frames) for reason, frames in sent.items()}
    assert result["absent"] == {}


def test_a_link_comes_back_after_a_frame_too_large_to_read(run_with):
    def mischief(node):
        if node.step == 2:
            node.await_listener()
        return [b"d" + bytes(9 * 2**20)] * (node.step == 1)

    xs, result = run_with(mischief, 12)
    assert xs[0] == xs[1] == 0
    assert xs[-3:] == [9, 10, 11]
    assert result["rejected_messages"]["missing"] >= 1
    assert result["absent"] == {}


def test_the_coordinator_counts_junk_and_goes_on(run_with):
    def mischief(node):
        node.control.send(b"\xc1")
        node.control.send_multipart([b"one", b"two", b"three"])
        node.say(0, "report", "many")
        return []

    xs, result = run_with(mischief, 3)
    assert (xs, result["rejected_messages"]) == ([0, 1, 2], {"malformed": 6, "wrong shape": 3})
