"""No row and no scenario changes what kind of run a free-running node is in."""

import json
import subprocess
import time
from pathlib import Path

import pytest

from tests.agents.test_node import SENSOR, error, place, repeating, say
from tests.support.commands import invoke
from tests.support.folders import rows, summary
from tests.support.free_nodes import FILES, PERIOD, save_network


def read(node, **more):
    x, y = place(now := time.time())
    say(node, json.dumps({"time": now, "x": x, "y": y} | more))


def fixes(node, since, target=None):
    own = [line for line in node.lines() if line["time"] > since and line.get("target") == target]
    return [line for line in own if line["cov_x_x"] < 0.2]


@pytest.mark.long
@pytest.mark.parametrize(("is_first", "method"), [(False, "primex-consensus"), (True, "primex-exact")])
def test_a_stray_target_costs_only_its_row(start, is_first, method):
    save_network({"a": SENSOR, "b": SENSOR, "r": {}})
    a, b, _ = nodes = [
        start("node", f"--name={name}", *FILES, f"--method={method}", f"--out={name}", stdin=subprocess.PIPE)
        for name in "abr"
    ]
    monitor = start("monitor", FILES[0], "--json", "--wait=60")
    monitor.until(lambda: any(len(event.get("nodes", ())) == 3 for event in monitor.lines()))
    if not is_first:
        with repeating(lambda: (read(a), read(b))):
            a.until(lambda: all(fixes(node, 0) for node in nodes))
    read(a, target="stray", x=5000)
    for sensor in (a, b):
        since = time.time() + 8 * PERIOD
        with repeating(lambda sensor=sensor: read(sensor)):
            for node in nodes:
                assert error(node.until(lambda node=node, since=since: fixes(node, since))[-1]) < 0.2
            steps = monitor.until(
                lambda since=since: [e for e in monitor.lines() if e.get("time", 0) > since]
            )
    assert error({"time": steps[-1]["time"], **dict(zip("xy", steps[-1]["estimate"], strict=True))}) < 1
    for each in (monitor, *nodes):
        each.stop()
    for name in "abr":
        assert "unnamed" not in summary(name)["ignored_readings"]
        assert rows(f"{name}/estimates.csv")[-1].get("target", "") == ""
    invoke("plot", "a")
    assert Path("a/track.png").exists()


def test_a_row_without_a_name_among_named_ones_costs_only_itself(start):
    save_network({"a": SENSOR, "r": {}})
    a, relay = (start("node", f"--name={name}", *FILES, stdin=subprocess.PIPE) for name in "ar")
    with repeating(lambda: read(a, target="p")):
        relay.until(lambda: fixes(relay, 0, "p"))
        read(a, x=5000)
        since = time.time() + 8 * PERIOD
        assert error(relay.until(lambda: fixes(relay, since, "p"))[-1]) < 0.2
    assert " 1 unnamed" in a.stop().err


def test_a_simulated_node_prints_although_the_scenario_speaks_of_names(start):
    save_network({"a": SENSOR}, targets={"silence": 5})
    node = start("node", "--name=a", *FILES, "--simulate")
    assert "target" not in node.until(lambda: fixes(node, 0))[-1]
