"""The frames of a released run are played to today's agent and coordinator, which must answer as then.

A sample holds, for each node, its conversation with the coordinator and the frames that it published.
"""

import itertools

import msgpack
import pytest
import zmq

from tests.release.samples import PAIR, RELEASE_1, RELEASE_2, assert_kept, bound, numbers, sample
from tests.support.folders import summary

RUN = ("--steps", 3, "--rounds", 2, "--round-timeout", 60, "--bind", "127.0.0.1:0")
FROM_AGENT = {"hello", "linked", "report", "state", "rows"}
KINDS = {*FROM_AGENT, "welcome", "links", "step", "round", "stop", "failed", "refused", "targets", "details"}
RUNS = {
    "primex-consensus": RELEASE_1,
    "primex-exact": RELEASE_1,
    "named-primex-consensus": RELEASE_2,
    "unnamed-primex-exact": RELEASE_2,
    "unnamed-primex-shares": RELEASE_2,
}


def conversations(run):
    stored = sample(f"{run}.json", RUNS[run])["control"]
    return {name: [msgpack.unpackb(bytes.fromhex(text)) for text in own] for name, own in stored.items()}


def published(run):
    stored = sample(f"{run}.json", RUNS[run])["published"]
    return [[bytes.fromhex(text) for text in own] for own in stored.values()]


def is_from_agent(frame, following):
    """Both sides send `spoke`. The coordinator's comes just before its `round`."""
    if frame[4] == "spoke":
        return following[4] != "round"
    return frame[4] in {*FROM_AGENT, "health", "busy"}


@pytest.mark.parametrize("run", RUNS)
def test_an_agent_among_released_peers(run, socket, start):
    coordinator = socket(zmq.ROUTER)
    neighbour = socket(zmq.XPUB)
    listener = socket(zmq.SUB)
    own_frames, neighbours_frames = published(run)
    is_same_tracker = not run.startswith("unnamed")  # If not, its scores differ, and only their form is kept.
    agent = start("agent", "--name", "a", "--coordinator", bound(coordinator))
    identity, hello = coordinator.recv_multipart()
    first, *frames = conversations(run)["a"]
    *head, address, pid = msgpack.unpackb(hello)
    assert (head, pid) == (first[:6], agent.process.pid)
    for frame, following in itertools.zip_longest(frames, frames[1:]):
        _, _, step, round, kind, *body = frame
        if kind in FROM_AGENT:
            # Today's tracker may have rows to give sooner.
            awaited = KINDS - {"hello"} if is_same_tracker or kind == "rows" else KINDS - {"hello", "rows"}
            while (answer := msgpack.unpackb(coordinator.recv_multipart()[1]))[4] not in awaited:
                assert RUNS[run] != RELEASE_1 or answer[4] in ("hello", "pong")  # It knew no other kind.
            if is_same_tracker:
                assert_kept(numbers(frame), numbers(answer))
            elif kind == "rows":
                assert answer[:5] == frame[:5]
                assert {row[0] for row in answer[5]} >= {row[0] for row in frame[5]}
            elif kind == "state":
                assert answer[-1] == frame[-1]  # No frame of the released neighbour was rejected.
        if kind == "links":
            token, [source], [(_, its_token)], *_ = body
            source[2] = bound(neighbour)
            listener.connect(address)
            for topic in {data[:1] for data in own_frames}:
                listener.subscribe(topic)
            listener.subscribe(b"m" + its_token + token)
        if kind == "linked":
            while neighbour.recv() != b"\1m" + token + its_token:
                pass
        if kind == "round":
            for data in neighbours_frames:
                if msgpack.unpackb(data[1:])[2:4] == [step, round]:
                    neighbour.send(data)
        if not is_from_agent(frame, following):
            coordinator.send_multipart([identity, msgpack.packb(frame)])
    for data in own_frames if is_same_tracker else own_frames[:2]:
        released, now = (numbers(msgpack.unpackb(each[1:])) for each in (data, listener.recv()))
        assert_kept(released, now) if is_same_tracker else _assert_same_form(released, now)
    agent.finish()


def _assert_same_form(released, now):
    assert type(now) is type(released)
    if isinstance(released, list):
        assert len(now) == len(released)
        for pair in zip(released, now, strict=True):
            _assert_same_form(*pair)


def converse(run, address, socket):
    """Play the released agents' side to a coordinator, which must say what the released one said."""
    agents = {name: socket(zmq.DEALER) for name in conversations(run)}
    for agent in agents.values():
        agent.connect(address)
    run_id = ""
    turns = [_turns(frames) for frames in conversations(run).values()]
    for turn in zip(*turns, strict=True):
        for agent, frames in zip(agents.values(), turn, strict=True):
            for is_own, (version, its_run, *rest) in frames:
                if is_own:
                    agent.send(msgpack.packb([version, its_run and run_id, *rest]))
                    continue
                while True:
                    now = msgpack.unpackb(agent.recv())
                    if now[4] in ("welcome", "ping"):
                        run_id = now[1]
                        agent.send(msgpack.packb([*now[:4], "pong"]))
                    if now[4] in {*KINDS, "spoke"}:
                        break
                if now[4] == "welcome":  # A released agent refuses a setting that it does not know.
                    assert now[5]["settings"] == rest[3]["settings"]
                assert_kept(_comparable([version, run_id, *rest]), _comparable(now))


@pytest.mark.parametrize("method", ["primex-consensus", "primex-exact"])
def test_a_coordinator_with_released_agents_and_its_monitor(method, socket, start):
    coordinator = start("coordinator", "--topology", PAIR, *RUN, "--method", method)
    address = coordinator.says(r"agents at (\S+)")[1]
    monitor = start("monitor", address, "--json", "--wait", 60)
    monitor.until(monitor.lines)
    converse(method, address, socket)
    coordinator.finish()
    released = sample(f"{method}.json")["events"]
    events = [event for event in monitor.finish().lines() if event["type"] in {e["type"] for e in released}]
    for each in (released, events):  # Either node may join first.
        each.sort(key=lambda event: event.get("name", ""))
    assert_kept(released, events, varying=["run", "sequence", "seconds_per_step"])


@pytest.mark.parametrize("run", [run for run, release in RUNS.items() if release == RELEASE_2])
def test_a_coordinator_with_released_agents_that_hold_several_tracks(run, socket, start):
    kind, method = run.split("-", 1)
    files = "--topology", RELEASE_2 / "pair.toml", "--scenario", RELEASE_2 / f"{kind}.toml"
    coordinator = start("coordinator", *files, *RUN, "--method", method, "--out", "run")
    converse(run, coordinator.says(r"agents at (\S+)")[1], socket)
    coordinator.finish()
    assert (summary()["tracks"], summary()["rejected_messages"], summary()["absent"]) == (2, {}, {})


def _turns(frames):
    """A conversation as the frames of one side and then of the other, each with whether it is the agent's."""
    marked = [(is_from_agent(*pair), pair[0]) for pair in itertools.zip_longest(frames, frames[1:])]
    # The links come only when both agents have answered their welcome.
    turns = itertools.groupby(marked, lambda each: (each[0], each[1][4] == "welcome"))
    return [[*own] for _, own in turns]


def _comparable(frame):
    """Without what is random: the tokens, and the order of a set."""
    if frame[4] == "spoke":
        return [*frame[:5], sorted(frame[5])]
    if frame[4] != "links":
        return numbers(frame)
    token, sources, listeners, *times = frame[5:]
    rows = [[*row[:-1], type(row[-1])] for row in (*sources, *listeners)]
    return [*frame[:5], type(token), rows, *map(type, times)]
