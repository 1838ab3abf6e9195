"""The frames of a released run are played to today's agent and coordinator, which must answer as then.

A sample holds, for each node, its conversation with the coordinator and the frames that it published.
"""

import msgpack
import numpy as np
import pytest
import zmq

from tests.release.samples import PAIR, assert_kept, sample

METHODS = ["primex-consensus", "primex-exact"]
RUN = ("--topology", PAIR, "--steps", 3, "--rounds", 2, "--round-timeout", 60, "--bind", "127.0.0.1:0")
FROM_AGENT = {"hello", "linked", "report", "state"}
KINDS = {*FROM_AGENT, "welcome", "links", "step", "round", "stop", "failed", "refused"}


@pytest.fixture
def socket():
    context, made = zmq.Context(), []

    def make(kind):
        made.append(context.socket(kind))
        made[-1].rcvtimeo = 60_000
        return made[-1]

    yield make
    context.destroy(linger=0)


def conversation(method, name):
    return [msgpack.unpackb(bytes.fromhex(text)) for text in sample(f"{method}.json")["control"][name]]


def published(method, name):
    return [bytes.fromhex(text) for text in sample(f"{method}.json")["published"][name]]


def numbers(value):
    """Byte strings of doubles as lists, since their last digits depend on the processor."""
    if isinstance(value, list):
        return list(map(numbers, value))
    is_doubles = isinstance(value, bytes) and len(value) >= 16 and len(value) % 8 == 0
    return np.frombuffer(value, "<f8").tolist() if is_doubles else value


def bound(socket):
    socket.bind("tcp://127.0.0.1:*")
    return socket.last_endpoint.decode()


@pytest.mark.parametrize("method", METHODS)
def test_an_agent_among_released_peers(method, socket, start):
    coordinator, neighbour, listener = socket(zmq.ROUTER), socket(zmq.XPUB), socket(zmq.SUB)
    agent = start("agent", "--name", "a", "--coordinator", bound(coordinator))
    identity, hello = coordinator.recv_multipart()
    first, *frames = conversation(method, "a")
    *head, address, pid = msgpack.unpackb(hello)
    assert (head, pid) == (first[:6], agent.process.pid)
    for frame in frames:
        _, _, step, round, kind, *body = frame
        if kind in FROM_AGENT:
            while (answer := msgpack.unpackb(coordinator.recv_multipart()[1]))[4] not in KINDS - {"hello"}:
                pass
            assert_kept(numbers(frame), numbers(answer))
        if kind == "links":
            token, [source], [(_, its_token)], *_ = body
            source[2] = bound(neighbour)
            listener.connect(address)
            listener.subscribe(b"d")
            listener.subscribe(b"m" + its_token + token)
        if kind == "linked":
            while neighbour.recv() != b"\1m" + token + its_token:
                pass
        if kind == "round":
            for data in published(method, "B 2"):
                if msgpack.unpackb(data[1:])[2:4] == [step, round]:
                    neighbour.send(data)
        if kind not in FROM_AGENT:
            coordinator.send_multipart([identity, msgpack.packb(frame)])
    for data in published(method, "a"):
        assert_kept(numbers(msgpack.unpackb(data[1:])), numbers(msgpack.unpackb(listener.recv()[1:])))
    agent.finish()


@pytest.mark.parametrize("method", METHODS)
def test_a_coordinator_with_released_agents_and_its_monitor(method, socket, start):
    coordinator = start("coordinator", *RUN, "--method", method)
    address = coordinator.says(r"agents at (\S+)")[1]
    monitor = start("monitor", address, "--json", "--wait", 60)
    monitor.until(monitor.lines)
    agents = {name: socket(zmq.DEALER) for name in ("a", "B 2")}
    for agent in agents.values():
        agent.connect(address)
    run = ""
    for frames in zip(*(conversation(method, name) for name in agents), strict=True):
        for agent, (version, its_run, *rest) in zip(agents.values(), frames, strict=True):
            if rest[2] in FROM_AGENT:
                agent.send(msgpack.packb([version, its_run and run, *rest]))
                continue
            while True:
                now = msgpack.unpackb(agent.recv())
                if now[4] in ("welcome", "ping"):
                    run = now[1]
                    agent.send(msgpack.packb([*now[:4], "pong"]))
                if now[4] in KINDS:
                    break
            if now[4] == "welcome":  # A released agent refuses a setting that it does not know.
                assert now[5]["settings"] == rest[3]["settings"]
            assert_kept(_without_tokens([version, run, *rest]), _without_tokens(now))
    coordinator.finish()

    released = sample(f"{method}.json")["events"]
    events = [event for event in monitor.finish().lines() if event["type"] in {e["type"] for e in released}]
    for each in (released, events):  # Either node may join first.
        each.sort(key=lambda event: event.get("name", ""))
    assert_kept(released, events, varying=["run", "sequence", "seconds_per_step"])


def _without_tokens(frame):
    if frame[4] != "links":
        return numbers(frame)
    token, sources, listeners, *times = frame[5:]
    rows = [[*row[:-1], type(row[-1])] for row in (*sources, *listeners)]
    return [*frame[:5], type(token), rows, *map(type, times)]
