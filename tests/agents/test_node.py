"""`primex node`, and the monitor that attaches to nodes."""

import contextlib
import fcntl
import json
import os
import signal
import subprocess
import threading
import time
from datetime import UTC, datetime

import msgpack
import numpy as np
import psutil
import pytest
import zmq

from primex.bus.free import Digest
from tests.support.commands import invoke
from tests.support.folders import rows, summary, write
from tests.support.free_nodes import FILES, PERIOD, level_steps, save_network
from tests.support.networks import plan_of

SENSOR = {"sensor": {"kind": "position", "sigma": 0.5}}
EPOCH = time.time()


def place(moment):
    return 100 + 3 * (moment - EPOCH), -2 * (moment - EPOCH)


def error(line):
    return np.hypot(*np.subtract((line["x"], line["y"]), place(line["time"])))


@contextlib.contextmanager
def repeating(action, seconds=PERIOD / 2):
    done = threading.Event()

    def repeat():
        with contextlib.suppress(BrokenPipeError):
            while not done.wait(seconds):
                action()

    thread = threading.Thread(target=repeat)
    thread.start()
    try:
        yield
    finally:
        done.set()
        thread.join()


def say(node, text):
    os.write(node.process.stdin.fileno(), f"{text}\n".encode())


@pytest.fixture
def bus():
    """Opens sockets."""
    with zmq.Context() as context, contextlib.ExitStack() as stack:
        context.linger = 0
        yield lambda kind: stack.enter_context(context.socket(kind))


@pytest.fixture
def in_process():
    """The command sets the handlers of its process."""
    handlers = {number: signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM)}
    yield
    for number, handler in handlers.items():
        signal.signal(number, handler)


@pytest.mark.long
def test_nodes_track_their_own_input_account_for_the_rest_and_can_be_watched(start):
    save_network({"a": SENSOR, "b": SENSOR, "c": {}})
    a, b, c = nodes = [
        start(
            "node", f"--name={name}", *FILES, "--method=primex-exact", f"--out={name}", stdin=subprocess.PIPE
        )
        for name in "abc"
    ]
    monitor = start("monitor", "--topology=t.toml", "--json", "--wait=60")
    tap = start("monitor", "--topology=t.toml", "--tap=b", "--json", "--wait=60")
    say(a, "time;x;y")

    def read(*sensors):
        x, y = place(now := time.time())
        say(a, f"{datetime.fromtimestamp(now, UTC).isoformat()};{x};{y}")
        for sensor in sensors:
            say(b, json.dumps({"time": round(now * 1000), "sensor": sensor, "x": x, "y": y}))

    with repeating(lambda: read("a", "b")):
        good = a.until(lambda: [line for line in level_steps(nodes) if line["cov_vx_vx"] < 1])
        # The readings have no noise, so one that was taken at a wrong time would show.
        assert error(good[-1]) < 0.02
        assert good[-1]["vx"] == pytest.approx(3, abs=0.1)
        step = monitor.until(
            lambda: [
                e for e in monitor.lines() if len(e.get("nodes", ())) == 3 and e["measured"] == ["a", "b"]
            ]
        )[-1]
        printed = b.until(lambda: [line for line in b.lines() if line["time"] == step["time"]])[0]
        assert step["nodes"]["b"]["mean"][0] == pytest.approx(printed["x"])
        assert tap.until(tap.lines)[0]["sender"] == "b"
    for stamp in ("2001-01-01T00:00:00Z", "2201-01-01T00:00:00Z", "noon"):
        say(a, f"{stamp};1;1")
    for told in ("'a' is [\\d,.]+ s late", "'a' is [\\d,.]+ s in the future", "line \\d+: .*skipped"):
        a.says(f"warning: .*{told}")

    b.process.stdin.close()
    b.says("goes on relaying")
    since = time.time() + 20 * PERIOD
    with repeating(read):
        assert error(c.until(lambda: level_steps(nodes, since))[0]) < 0.1
    c.process.kill()
    monitor.until(lambda: any((e.get("name"), e.get("state")) == ("c", "absent") for e in monitor.lines()))
    b.process.send_signal(signal.SIGINT)
    for each in (monitor, tap, a):
        each.process.terminate()
    for each in (monitor, tap, a, b):
        each.finish()
    stored = [{k: v if k == "node" else float(v) for k, v in row.items()} for row in rows("a/estimates.csv")]
    assert stored == a.lines()
    assert summary("a")["ignored_readings"].keys() >= {"late", "future", "bad"}
    assert summary("b")["ignored_readings"]["other sensors"] > 0
    assert {row["sensor"] for row in rows("b/measurements.csv")} == {"", "b"}


def test_a_node_names_bad_peers_and_outlasts_floods_and_stalled_readers(start, bus):
    addresses = save_network({"odd": {}, "a": SENSOR, "fast": {}})
    peers = {name: bus(zmq.PUB) for name in ("odd", "fast")}
    for name, socket in peers.items():
        socket.bind(addresses[name])
    unread, pipe = os.pipe()
    os.write(pipe, bytes(fcntl.fcntl(pipe, fcntl.F_SETPIPE_SZ, 4096)))
    node = start("node", "--name=a", *FILES, stdin=subprocess.PIPE, stdout=pipe)
    stalled, watcher = bus(zmq.SUB), bus(zmq.SUB)
    stalled.rcvhwm = stalled.rcvbuf = 1
    watcher.rcvtimeo = 60_000
    for socket, topic in ((stalled, b""), (watcher, b"t")):
        socket.subscribe(topic)
        socket.connect(addresses["a"])
    _, run, _, _, _, _, _, parts = msgpack.unpackb(watcher.recv()[1:])
    watcher.subscribe(b"s")
    memory, rss = psutil.Process(node.process.pid).memory_info, []
    say(node, "time,x,y")

    def flood():
        for name, own, ahead in (("odd", [parts[0], "0", parts[2]], 0), ("fast", parts, 3600 * 10**9)):
            peers[name].send(
                b"t" + msgpack.packb([1, run, 0, 0, "beacon", name, time.time_ns() + ahead, own])
            )
        for size in (0, 50, 20_000) * 20:
            peers["odd"].send(b"d" + bytes(size))
        say(node, "\n".join(f"{time.time()},7,{k / 1000}" for k in range(50)))
        rss.append(memory().rss)

    with repeating(flood):
        node.says("warning: Node 'odd' has another configuration: it differs in its scenario,")
        node.says(r"warning: Node 'fast' has a clock 3,[56]\d\d\.\d+ s ahead")
        statuses = []
        while len(statuses) < 25 or not statuses[-1][8]:
            if (frame := watcher.recv())[:1] == b"s":
                statuses.append(msgpack.unpackb(frame[1:]))
    assert statuses[-1][13]["malformed"] > 100
    assert max(rss) - rss[0] < 40e6
    node.stop()
    os.close(unread)
    os.close(pipe)


def test_a_clock_that_is_set_back_starts_the_track_afresh(start):
    save_network({"a": SENSOR})
    clock = "import os, time\ntime.time_ns = lambda f=time.time_ns: f() - 10**12 * os.path.exists('back')"
    node = start("node", "--name=a", *FILES, "--simulate", f"--plugin={write('clock.py', clock)}")
    first = node.until(lambda: level_steps([node]))[0]
    write("back", "")
    node.says("warning: The clock has jumped back by 1,000.0 s")
    after = node.until(lambda: [line for line in level_steps([node]) if line["time"] < first["time"] - 800])
    assert np.hypot(after[0]["x"], after[0]["y"]) == pytest.approx(100, abs=3)
    node.stop()


def test_a_file_is_played_by_its_times_and_a_noisy_sensor_is_named(start):
    save_network({"a": SENSOR})
    write("log.csv", "time,x,y\n" + "".join(f"{k / 50},{5 + 1.5 * (-1) ** k},6\n" for k in range(5000)))
    node = start("node", "--name=a", *FILES, "--measurements=log.csv", f"--time-offset={time.time()}")
    node.says("warning: The readings of sensor 'a' do not fit: the x scatters")
    assert [node.stop().lines()[-1][axis] for axis in "xy"] == pytest.approx([5, 6], abs=1)


@pytest.mark.usefixtures("in_process")
@pytest.mark.parametrize(
    ("nodes", "arguments", "told"),
    [
        ({}, ["--name=z"], "--name: unknown node 'z'"),
        ({}, ["--method=hybrid-consensus"], "needs rounds"),
        ({}, ["--method=centralized"], "needs a centre"),
        ({}, ["--topology=line5", "--name=n0"], "nodes.n0.address: a free-running node is found by this key"),
        ({"b": {"address": "127.0.0.1"}}, [], "Give its host and its port"),
        ({"b": {"address": 5751}}, [], "nodes.b.address: expected text"),
        ({}, ["--bind=0.0.0.0"], "Add --keys"),
        ({}, ["--measurements=old.csv"], "give every node --time-offset"),
        ({}, ["--measurements=degrees.csv"], "all nodes need one origin"),
        ({}, ["--simulate", "--out=mine"], "this command did not write it"),
    ],
)
def test_what_cannot_work_is_refused(tmp_path, nodes, arguments, told):
    save_network({"a": SENSOR, "b": {}} | nodes)
    write("old.csv", "time,x,y\n0,1,2\n")
    write("degrees.csv", "time,lat,lon\n0,48,11\n")
    (tmp_path / "mine").mkdir()
    write("mine/estimates.csv", "my own\n")
    assert told in invoke("node", "--name=a", *FILES, *arguments, status=2).stderr


def test_the_digest_covers_what_nodes_must_share_and_nothing_else():
    def digest(sigma=1, address="a:1", link=("a", "b"), q=1, steps=5, order=1, **settings):
        nodes = {"a": {"sensor": {"kind": "position", "sigma": sigma}, "address": address}, "b": {}}
        scenario = {"motion": {"kind": "random-walk", "q": q}, "steps": steps}
        topology = {"links": [[*link]], "nodes": dict([*nodes.items()][::order])}
        return Digest.of(plan_of(topology, scenario, **settings))

    assert digest() == digest(1.0, "b:2", "ba", 1.0, 9, drop=0.3, delay=1.0)
    changed = digest(sigma=2), digest(order=-1), digest(q=2), digest(window=4)
    differences = [digest().mismatch([*other]).parts for other in changed]
    assert differences == ["topology", "topology", "scenario", "settings"]
    assert len({digest().run, *(other.run for other in changed)}) == 5


def test_a_node_that_associates_tells_of_readings_that_fix_no_position(start):
    save_network({"a": SENSOR}, targets={"associate": True})
    node = start("node", "--name=a", *FILES, stdin=subprocess.PIPE)
    with repeating(lambda: say(node, json.dumps({"time": time.time(), "x": 1, "y": None}))):
        node.says("Readings of sensor 'a' fix no position")
    node.stop()
