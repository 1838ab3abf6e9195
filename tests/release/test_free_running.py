"""The frames of a released free-running node are played, by today's clock, to today's node and monitor."""

import json
import subprocess
import time
import tomllib
from pathlib import Path

import msgpack
import pytest
import zmq

from tests.release.samples import RELEASE_2, assert_kept, bound, sample
from tests.support.folders import summary
from tests.support.free_nodes import free_addresses
from tests.support.networks import saved

PERIOD = 200_000_000
RUNS = [
    ("lone", "primex-consensus"),
    ("lone", "primex-shares"),
    ("named", "primex-exact"),
    ("unnamed", "primex-exact"),
    ("unnamed", "primex-consensus"),
]


def released_frames(kind, method):
    """Each as its topic and its fields."""
    frames = map(bytes.fromhex, sample(f"free-{kind}-{method}.json", RELEASE_2))
    return [(frame[:1], msgpack.unpackb(frame[1:])) for frame in frames]


def network(**addresses):
    document = tomllib.loads((RELEASE_2 / "pair.toml").read_text())
    for name, node in document["nodes"].items():
        node["address"] = addresses.get(name) or free_addresses(1)[0]
    return "--topology", saved("pair.toml", document)


def delayed(value, first, steps):
    """The fields with each number of a step, and each time, so many steps later."""
    if isinstance(value, list):
        return [delayed(each, first, steps) for each in value]
    if type(value) is int and abs(value - first) < 100:
        return value + steps
    if type(value) is int and abs(value - first * PERIOD) < 100 * PERIOD:
        return value + steps * PERIOD
    return value


def play(frames, publisher, until):
    """Send the frames again and again, each in the step to which it is moved."""
    first = min(fields[2] for _, fields in frames if fields[2] > 0)
    deadline = time.monotonic() + 60
    while not (found := until()):
        assert time.monotonic() < deadline, "timed out"
        steps = time.time_ns() // PERIOD + 1 - first
        for topic, fields in frames:
            moved = delayed(fields, first, steps)
            time.sleep(max(0, moved[2] * PERIOD - time.time_ns()) / 1e9)
            publisher.send(topic + msgpack.packb(moved))
    return found


def form(value):
    if isinstance(value, list):
        return [form(each) for each in value]
    return type(value)


@pytest.mark.long
@pytest.mark.parametrize(("kind", "method"), RUNS)
def test_a_node_learns_the_target_from_a_released_neighbour(kind, method, socket, start):
    neighbour = socket(zmq.PUB)
    files = *network(a=bound(neighbour)), "--scenario", RELEASE_2 / f"{kind}.toml"
    node = start("node", "--name=b", *files, "--method", method, "--out=run")

    def fix():
        return next((line for line in node.lines() if line["cov_x_x"] < 1), None)

    line = play(released_frames(kind, method), neighbour, fix)
    node.stop()
    assert (line["x"], line["y"]) == pytest.approx((20, -10), abs=1)
    assert ("target" in line) == (kind != "lone")
    assert "another configuration" not in node.err
    assert summary()["rejected_messages"].keys() <= {"out of step"}


@pytest.mark.long
@pytest.mark.parametrize(("kind", "method"), RUNS[::2])
def test_a_monitor_shows_a_released_node(kind, method, socket, start):
    node = socket(zmq.PUB)
    monitor = start("monitor", *network(a=bound(node)), "--json", "--wait=60")

    def places():
        steps = [event for event in monitor.lines() if event["type"] == "step"]
        shown = [at for step in steps for at in (step["estimate"], *step.get("tracks", {}).values())]
        return [at for at in shown if at == pytest.approx([20, -10], abs=1)] and steps

    steps = play(released_frames(kind, method), node, places)
    assert steps[-1]["summary"]["rejected_messages"] == {}
    assert ("tracks" in steps[-1]) == (kind != "lone")


@pytest.mark.long
@pytest.mark.parametrize(("kind", "method"), [RUNS[0], RUNS[2]])
def test_a_node_publishes_and_stores_what_a_released_one_did(kind, method, socket, start):
    address = free_addresses(1)[0]
    files = *network(a=address), "--scenario", RELEASE_2 / f"{kind}.toml"
    node = start("node", "--name=a", *files, "--method", method, "--out=run", stdin=subprocess.PIPE)
    listener = socket(zmq.SUB)
    listener.connect(f"tcp://{address}")
    for topic in b"abcdepst":
        listener.subscribe(bytes([topic]))
    frames = released_frames(kind, method)
    # The last frame of each kind is from when the node had a reading in every step.
    released = {(topic, fields[4]): fields for topic, fields in frames}
    if kind == "named":
        del released[b"d", "a"]  # It had not yet heard a name.
    deadline = time.monotonic() + 60
    while released:
        assert time.monotonic() < deadline, released
        row = {"time": time.time(), "x": 20, "y": -10} | ({"target": "007"} if kind == "named" else {})
        node.process.stdin.write(f"{json.dumps(row)}\n".encode())
        node.process.stdin.flush()
        while listener.poll(PERIOD // 2_000_000):
            frame = listener.recv()
            fields = msgpack.unpackb(frame[1:])
            assert fields[1] == frames[0][1][1], "the digest of the plan has changed"
            if form(released.get((frame[:1], fields[4]))) == form(fields):
                del released[frame[:1], fields[4]]
    node.stop()
    assert sample(f"{kind}-node/summary.json", RELEASE_2).keys() <= summary().keys()
    description = sample(f"{kind}-node/run.json", RELEASE_2)
    varying = ["bus", "pids", "sha256", "steps", "address"]
    assert_kept(description, json.loads(Path("run/run.json").read_text()), varying)
