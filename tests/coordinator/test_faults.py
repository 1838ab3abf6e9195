import os
import re
import signal
from pathlib import Path

import numpy as np
import psutil
import pytest

from tests.support.commands import run, simulated
from tests.support.folders import description, errors, same_estimates, steps, summary
from tests.support.networks import paper, saved

ENDLESS = ("launch", "--steps", 0, "--out", "run")


def advance(launched, count):
    """Wait for more whole steps, and return the last of them."""
    wanted = len(steps()) + count + 1
    return launched.until(lambda: len(found := steps()) >= wanted and found[-2])


@pytest.mark.long
def test_a_quarter_of_grid40_can_die_or_freeze(start):
    launched = start(*ENDLESS)
    pids = launched.until(description)["pids"]
    advance(launched, 2)
    victims = [f"n{k:02}" for k in (0, 5, 9, 12, 18, 20, 22, 27, 33, 38)]
    for k, name in enumerate(victims):
        os.kill(pids[name], signal.SIGSTOP if k % 2 else signal.SIGKILL)
    assert len(advance(launched, 20)) == 30
    launched.stop()
    assert list(summary()["absent"]) == victims
    # Each is given up on once, and never waited for again.
    assert sorted(re.findall(r"Node '(\w+)' is absent", launched.err)) == victims
    assert summary()["rejected_messages"].get("missing", 0) <= 8 * len(victims)
    assert summary()["rmse"] < 8


@pytest.mark.long
@pytest.mark.parametrize("method", ["primex-consensus", "primex-exact"])
@pytest.mark.parametrize("frozen", [False, True])
def test_a_node_rejoins_after_longer_than_the_window(start, method, frozen):
    options = ("--topology", "ring8", "--method", method, "--window", 4)
    launched = start(*ENDLESS, *options, "--pace", 50, "--round-timeout", 1)
    before = launched.until(description)
    advance(launched, 2)
    os.kill(before["pids"]["n2"], signal.SIGSTOP if frozen else signal.SIGKILL)
    launched.says("'n2' is absent")
    advance(launched, 8)
    if frozen:
        os.kill(before["pids"]["n2"], signal.SIGCONT)
    else:
        agent = start("agent", "--name", "n2", "--coordinator", before["bus"])
    back = int(launched.says(r"'n2' is in the run from step (\d+)")[1])
    advance(launched, 4)
    launched.stop()
    if not frozen:
        assert description()["pids"]["n2"] == agent.finish().process.pid

    # The signal and the stop may each come in a step whose reading the node has counted already.
    assert 0 <= summary()["sensors"]["n2"]["readings"] - sum("n2" in step for step in steps()) <= 2

    # The same absence, scheduled in the simulator, is the independent answer.
    gone = next(k for k, step in enumerate(steps()) if "n2" not in step)
    assert summary()["absent"] == {"n2": back - gone}
    schedule = saved("s.toml", paper(faults=[{"node": "n2", "from": gone, "to": back}]))
    simulated(*options, "--scenario", schedule, "--steps", back + 3, "--out", "one")
    error, expected = errors()[back + 2], errors("one")[back + 2]
    assert error["n2"] == pytest.approx(expected["n2"], abs=0.5)
    assert error["n2"] <= 1.5 * max(error["n1"], error["n3"]) + 2
    assert max(errors()[back].values()) < 40


@pytest.mark.long
def test_a_second_live_agent_is_refused_but_a_frozen_one_is_replaced(start):
    launched = start(*ENDLESS, "--topology", "line5", "--pace", 20, "--round-timeout", 1)
    first = launched.until(description)
    agent = ("agent", "--coordinator", first["bus"], "--name")
    assert "an agent with this name is running" in run(*agent, "n1", status=2).stderr
    assert "unknown node 'n9'" in run(*agent, "n9", status=2).stderr
    assert "absent" not in launched.err

    os.kill(first["pids"]["n1"], signal.SIGSTOP)
    start(*agent, "n1")
    launched.says("'n1' is in the run")
    os.kill(first["pids"]["n1"], signal.SIGCONT)
    launched.says("a new agent has taken its name")
    assert len(advance(launched, 2)) == 5


@pytest.mark.long
def test_agents_end_after_the_coordinator_dies_and_the_steps_are_whole(start):
    coordinator = start(
        "coordinator", "--topology", "line5", "--bind", "127.0.0.1:0", "--steps", 0, "--out", "run"
    )
    bus = coordinator.says(r"tcp://\S+")[0]
    agents = [
        start("agent", env=os.environ | {"PRIMEX_NAME": f"n{k}", "PRIMEX_COORDINATOR": bus}) for k in range(5)
    ]
    coordinator.until(lambda: len(steps()) > 5)
    coordinator.process.kill()
    for agent in agents:
        assert "has been silent for 10 s" in agent.finish(1, seconds=30).err
    simulated("--topology", "line5", "--steps", len(steps()), "--out", "one")
    assert same_estimates("run", "one")


@pytest.mark.long
def test_a_run_starts_without_a_node_that_is_late(start):
    options = (
        "--topology",
        saved("t.toml", {"links": [["a", "b"]], "nodes": {"a": {}, "b": {}}}),
        "--sensors",
        "a",
    )
    coordinator = start(
        "coordinator",
        *options,
        "--bind",
        "127.0.0.1:0",
        "--wait",
        3,
        "--steps",
        0,
        "--pace",
        50,
        "--out",
        "run",
    )
    agent = ("agent", "--coordinator", coordinator.says(r"tcp://\S+")[0], "--name")
    # A suspended coordinator's wait stands still, for as long as the first agent takes to start.
    coordinator.process.send_signal(signal.SIGSTOP)
    first = start(*agent, "a")
    first.until(lambda: any(s.raddr for s in psutil.Process(first.process.pid).net_connections()))
    coordinator.process.send_signal(signal.SIGCONT)
    coordinator.says("Starting without 'b'")
    start(*agent, "b")
    coordinator.says("'b' is in the run")
    last = advance(coordinator, 1)
    np.testing.assert_array_equal(list(last["a"].values()), list(last["b"].values()))


def test_a_run_fails_when_no_node_is_left(start):
    launched = start(*ENDLESS, "--topology", "line5")
    launched.until(steps)
    for pid in description()["pids"].values():
        os.kill(pid, signal.SIGKILL)
    assert "no node is left" in launched.finish(1).err
    assert Path("run/summary.json").exists()
