"""Neighbours whose files differ, and released neighbours beside them."""

import json
import subprocess
import time
import tomllib

import msgpack
import pytest
import zmq

from primex.bus.free import Terms
from tests.agents.test_node import error, place, repeating, say
from tests.release.conftest import socket  # noqa: F401
from tests.release.samples import RELEASE_2, bound
from tests.release.test_free_running import play, released_frames
from tests.support.commands import wait_until
from tests.support.folders import summary
from tests.support.free_nodes import PERIOD, free_addresses
from tests.support.networks import plan_of, saved

SCENARIO = {"period": PERIOD, "motion": {"kind": "constant-velocity", "q": 1.0}}


def sensor(sigma, at):
    return {"position": at, "sensor": {"kind": "position", "sigma": sigma}}


def neighbourhoods(nodes):
    """For a line: each node's file, which names only itself and its neighbours."""
    names = [*nodes]
    addresses = dict(zip(names, free_addresses(len(names)), strict=True))
    for k, name in enumerate(names):
        near = names[max(0, k - 1) : k + 2]
        links = [[name, other] for other in near if other != name]
        saved(
            f"{name}.toml", {"links": links, "nodes": {n: nodes[n] | {"address": addresses[n]} for n in near}}
        )
    links = [names[k : k + 2] for k in range(len(names) - 1)]
    saved("all.toml", {"links": links, "nodes": {name: {"address": addresses[name]} for name in names}})


def read(node, **more):
    x, y = place(now := time.time())
    say(node, json.dumps({"time": now, "x": x, "y": y} | more))


@pytest.mark.long
@pytest.mark.parametrize(
    ("method", "targets", "scope"),
    [
        ("primex-consensus", None, 0),
        ("primex-shares", "named", 2),
        ("primex-exact", "unnamed", 0),
        ("primex-exact", "unnamed", 2),
    ],
)
def test_a_node_gains_from_a_sensor_that_its_file_does_not_name(start, method, targets, scope):
    neighbourhoods({"a": sensor(3.0, [0, 0]), "r": {}, "z": sensor(0.1, [900, 0])})
    saved(
        "s.toml", SCENARIO | ({"targets": {"associate": True, "speed": 20}} if targets == "unnamed" else {})
    )
    options = "--scenario=s.toml", f"--method={method}", f"--scope={scope}"
    a, _, z = nodes = [
        start("node", f"--name={n}", f"--topology={n}.toml", *options, f"--out={n}", stdin=subprocess.PIPE)
        for n in "arz"
    ]
    monitor = start("monitor", "--topology=all.toml", "--json", "--wait=60")
    name = {"target": "p"} if targets == "named" else {}

    def common_fixes():
        theirs = {line["time"]: line for line in z.lines() if line["cov_x_x"] < 0.03}
        pairs = [(line, theirs.get(line["time"])) for line in a.lines() if line["cov_x_x"] < 0.03]
        return [(own, other) for own, other in pairs if other and own.get("target") == other.get("target")][
            5:
        ]

    def shown():
        steps = [
            each for each in monitor.lines() if len(each.get("nodes", ())) == 3 and len(each["measured"]) == 2
        ]
        places = [
            (each["time"], at)
            for each in steps
            for at in (each["estimate"], *each.get("tracks", {}).values())
        ]
        return [at for when, at in places if at and error({"time": when, "x": at[0], "y": at[1]}) < 0.5]

    with repeating(lambda: (read(a, **name), read(z, **name))):
        own, _ = a.until(common_fixes)[-1]
        monitor.until(shown)
        if scope:
            assert a.until(lambda: [1 for one, other in common_fixes() if one["lead"] != other["lead"]])
    assert error(own) < 0.5
    for node in nodes:
        assert "configuration" not in node.stop().err
    assert summary("a")["rejected_messages"].keys() <= {"out of step"}


def test_only_what_fusion_depends_on_must_agree():
    def terms(sigma=1, scenario=None, **settings):
        nodes = {"a": sensor(sigma, [sigma, 0])}
        return Terms.of("a", plan_of({"nodes": nodes}, SCENARIO | (scenario or {}), **settings))

    assert not terms().mismatch(terms(2, {"outlier_sigmas": 4, "filter": "ukf"}, trigger="aware", seed=3))
    assert terms().run != terms(2).run, "their densities are measured from different origins"
    for other, parts, key in [
        (terms(scenario={"period": 2}), "scenario", "period"),
        (terms(scenario={"motion": {"kind": "constant-velocity", "q": 2}}), "scenario", "motion"),
        (terms(scenario={"origin": {"lat": 1, "lon": 2}}), "scenario", "origin"),
        (terms(method="primex-exact"), "settings", "--method"),
        (terms(window=4), "settings", "--window"),
    ]:
        assert terms().mismatch(other) == (parts, f"Give all nodes the same {key}.")


def test_a_real_mismatch_and_a_sensor_that_needs_a_plugin_are_named(start, tmp_path):
    (tmp_path / "mine.py").write_text(
        "import primex\n"
        "@primex.register('mine')\n"
        "class Mine(primex.SensorModel):\n"
        "    columns = ('x',)\n"
        "    def measure(self, state):\n"
        "        return state[:1]\n"
    )
    neighbourhoods({"slow": sensor(1, [0, 0]), "a": sensor(1, [9, 0]), "z": sensor(1, [20, 0])})
    odd = tomllib.loads((tmp_path / "z.toml").read_text())
    odd["nodes"]["z"]["sensor"]["kind"] = "mine"
    saved("z.toml", odd)
    saved("s.toml", SCENARIO)
    saved("slow-s.toml", SCENARIO | {"period": 0.2})
    a = start("node", "--name=a", "--topology=a.toml", "--scenario=s.toml", "--simulate")
    start("node", "--name=slow", "--topology=slow.toml", "--scenario=slow-s.toml", "--simulate")
    start("node", "--name=z", "--topology=z.toml", "--scenario=s.toml", "--simulate", "--plugin=mine.py")
    a.says("Node 'slow' has another configuration: it differs in its scenario, .* the same period")
    a.says("node 'z' describes.*'mine'.*Until this node can model it")
    a.stop()


@pytest.mark.long
@pytest.mark.parametrize(("kind", "method"), [("lone", "primex-shares"), ("named", "primex-exact")])
def test_a_released_neighbour_is_heard_and_answered_by_its_own_file(kind, method, socket, start):  # noqa: F811
    neighbour = socket(zmq.PUB)
    document = tomllib.loads((RELEASE_2 / "pair.toml").read_text())
    document["nodes"]["a"]["address"] = bound(neighbour)
    document["nodes"]["b"]["address"] = address = free_addresses(1)[0]
    document["nodes"]["new"] = sensor(1, [700, 300])
    files = "--topology", saved("grown.toml", document), "--scenario", RELEASE_2 / f"{kind}.toml"
    node = start("node", "--name=b", *files, "--method", method)
    listener = socket(zmq.SUB)
    listener.connect(f"tcp://{address}")
    for topic in b"bdet":
        listener.subscribe(bytes([topic]))
    frames = released_frames(kind, method)
    run = frames[0][1][1]
    parts = next(fields[-1] for topic, fields in frames if topic == b"t")
    answers = set()

    def fix():
        while listener.poll(0):
            frame = listener.recv()
            fields = msgpack.unpackb(frame[1:])
            if fields[-1] == parts if frame[:1] == b"t" else fields[1] == run:
                answers.add(frame[:1] == b"t")
        return len(answers) == 2 and next((line for line in node.lines() if line["cov_x_x"] < 1), None)

    line = play(frames, neighbour, fix)
    assert (line["x"], line["y"]) == pytest.approx((20, -10), abs=1)
    wait_until(lambda: "another configuration" not in node.err or "same configuration now" in node.err)
    assert "'a' runs an earlier release with another topology" in node.err
