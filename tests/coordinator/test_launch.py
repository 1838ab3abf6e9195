import json
import os
import signal
import subprocess
import sys
from pathlib import Path

import psutil
import pytest

from tests.support.commands import invoke, is_alive, run, simulated, wait_until
from tests.support.folders import RECORDINGS, description, needs_recordings, same_estimates, steps, summary
from tests.support.networks import POSITION, paper, saved


def assert_launch_equals_simulate(*arguments, launch=()):
    launched = json.loads(run("launch", *arguments, *launch, "--json", "--out", "run").stdout)
    assert launched == simulated(*arguments, "--out", "one") | {
        "seconds_per_step": launched["seconds_per_step"]
    }
    assert same_estimates("run", "one")
    return launched


def test_grid40():
    assert assert_launch_equals_simulate("--topology", "grid40", "--steps", 20)["transmissions"] == 20 * 227
    assert len(set(description()["pids"].values())) == 40


@pytest.mark.long
@pytest.mark.parametrize(
    "options",
    [
        "--method primex-gossip --trigger always --window 0",
        "--method primex-random-gossip --seed 4",
        "--method primex-exact --rounds 1 --window 3",
        "--method ci-uniform",
        "--method ci-optimal --ci-tie keep",
        "--method hybrid-consensus --hybrid-gain nodes --drop 0.2",
        "--method primex-shares --rounds 2",
        "--method inverse-ci",
        "--method centralized",
        "--method local",
        "--trigger aware --weighted",
        "--trigger kl --combine and --min-new-bits 2",
        "--trigger mahalanobis --threshold 0.5",
        "--rounds 0",
    ],
)
def test_every_method_and_trigger(options):
    assert_launch_equals_simulate("--topology", "mixed6", "--steps", 20, *options.split())


@pytest.mark.long
@pytest.mark.parametrize(
    "method", ["primex-consensus", "primex-exact", "ci-uniform", "primex-shares", "kalman-consensus"]
)
def test_faults_own_priors_and_one_way_links(method):
    prior = {"mean": [5, 90, 5, 110], "variance": 50}
    nodes = {
        "n1": {"sensor": POSITION},
        "n10": {"prior": prior},
        "語 $x": {"sensor": POSITION},
        "m": {},
        "alone": {},
    }
    links = [["n1", "n10"], ["n10", "n1"], ["n10", "語 $x"], ["語 $x", "m"], ["m", "n1"]]
    faults = [
        {"node": "n10", "from": 3, "to": 12},
        {"node": "m", "to": 2},
        {"link": ["m", "n1"], "from": 14, "to": 17},
    ]
    files = ("--topology", saved("t.toml", {"directed": True, "links": links, "nodes": nodes}))
    files += ("--scenario", saved("s.toml", paper(steps=25, faults=faults)))
    # Keys slow down new connections, which would show a first message lost after a return.
    invoke("keys", "--topology", "t.toml")
    settings = ("--method", method, "--drop", 0.3, "--window", 5)
    launched = assert_launch_equals_simulate(*files, *settings, launch=["--keys", "keys"])
    assert launched["absent"] == {"n10": 9, "m": 2}


def test_spawned_nodes():
    assert_launch_equals_simulate("--topology", "line5", launch=["--start-method", "spawn"])


@needs_recordings
def test_the_trolley_recording_through_8_processes():
    names = ("topology.toml", "scenario.toml", "measurements.csv", "truth.csv")
    files = [f"--{Path(name).stem}={RECORDINGS / 'uwb-trolley' / name}" for name in names]
    launched = assert_launch_equals_simulate(*files, "--rounds", 4)
    assert (launched["rmse"], launched["centralized_rmse"]) == pytest.approx((0.0507, 0.0435), rel=0.01)


def test_two_launches_at_once(start):
    runs = [
        start("launch", "--topology", "ring8", "--steps", 0, "--seed", seed, "--out", seed) for seed in (1, 2)
    ]
    wait_until(lambda: len(steps("1")) > 20 and len(steps("2")) > 20)
    for seed, launched in enumerate(runs, 1):
        launched.stop()
        simulated(
            "--topology",
            "ring8",
            "--steps",
            summary(str(seed))["steps"],
            "--seed",
            seed,
            "--out",
            "one",
            "--force",
        )
        assert same_estimates(str(seed), "one")


def dialled_over_tcp(pids):
    """Whom each process is connected to. All must listen on loopback alone."""
    sockets = {name: psutil.Process(pid).net_connections() for name, pid in pids.items()}
    owner = {s.laddr: name for name, own in sockets.items() for s in own if s.status == "LISTEN"}
    assert sorted((name, address.ip) for address, name in owner.items()) == [
        (name, "127.0.0.1") for name in sorted(pids)
    ]
    return {name: {owner[s.raddr] for s in own if s.raddr in owner} for name, own in sockets.items()}


def accepted_shortcuts(pid):
    """Each accepted connection has its listener's name, as has the listener itself."""
    return sum(s.laddr.startswith("@primex-") for s in psutil.Process(pid).net_connections("unix")) - 1


@pytest.mark.skipif(sys.platform != "linux", reason="elsewhere all links are TCP")
def test_launched_nodes_take_shortcuts_and_one_started_by_hand_takes_tcp(start):
    launched = start("launch", "--topology", "line5", "--steps", 0, "--pace", 20, "--out", "run")
    launched.until(steps)
    pids = description()["pids"] | {"coordinator": launched.process.pid}
    assert dialled_over_tcp(pids) == {name: set() for name in pids}
    wait_until(lambda: [*map(accepted_shortcuts, pids.values())] == [1, 2, 2, 2, 1, 5])
    assert psutil.Process(pids["n0"]).num_threads() == 3  # Its own and ZeroMQ's two: none for BLAS.

    os.kill(pids["n2"], signal.SIGKILL)
    pids["n2"] = start("agent", "--name", "n2", "--coordinator", description()["bus"]).process.pid
    launched.says("'n2' is in the run")
    expected = {name: set() for name in pids} | {
        "n1": {"n2"},
        "n2": {"coordinator", "n1", "n3"},
        "n3": {"n2"},
    }
    wait_until(lambda: dialled_over_tcp(pids) == expected)


@pytest.mark.skipif(sys.platform != "linux", reason="needs Linux's scheduler")
@pytest.mark.parametrize(
    ("nodes", "given", "expected"), [(10, "OTHER", "BATCH"), (2, "OTHER", "OTHER"), (10, "IDLE", "IDLE")]
)
def test_nodes_that_crowd_a_core_are_scheduled_in_batches_unless_the_user_chose(
    start, nodes, given, expected
):
    def confine():
        os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])
        os.sched_setscheduler(0, getattr(os, f"SCHED_{given}"), os.sched_param(0))

    network = saved("t.toml", {"nodes": {f"n{k}": {"sensor": POSITION} for k in range(nodes)}})
    launched = start(
        "launch", "--topology", network, "--steps=0", "--pace=1", "--out=run", preexec_fn=confine
    )
    pids = launched.until(description)["pids"].values()
    assert {*map(os.sched_getscheduler, pids)} == {getattr(os, f"SCHED_{expected}")}


@pytest.mark.long
@pytest.mark.parametrize(
    ("number", "send", "method"),
    [
        (signal.SIGINT, os.killpg, "fork"),
        (signal.SIGTERM, os.kill, "fork"),
        (signal.SIGTERM, os.killpg, "fork"),
        (signal.SIGKILL, os.kill, "fork"),
        (signal.SIGKILL, os.kill, "spawn"),
    ],
)
def test_a_signal_leaves_no_process_behind(start, number, send, method):
    launched = start("launch", "--topology", "line5", "--steps", 0, "--out", "run", "--start-method", method)
    launched.until(lambda: len(steps()) > 3)
    children = psutil.Process(launched.process.pid).children(recursive=True)
    os.kill(description()["pids"]["n2"], signal.SIGSTOP)
    send(launched.process.pid, number)
    launched.finish(-number if number == signal.SIGKILL else 0)
    wait_until(lambda: not any(is_alive(child.pid) for child in children), 5)
    assert len(steps()[-1]) == 5
    if number != signal.SIGKILL:
        assert (summary()["steps"], summary()["finished"]) == (len(steps()), False)
        assert "(stopped)" in launched.out


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_while_spawned_nodes_start_is_a_plain_stop(start, number):
    launched = start("launch", "--topology", "line5", "--steps", 0, "--start-method", "spawn")

    def importing():
        children = psutil.Process(launched.process.pid).children()
        return any("spawn_main" in str(c.cmdline()) and "numpy" in str(c.memory_maps()) for c in children)

    launched.until(importing)
    os.killpg(launched.process.pid, number)
    assert "(stopped)" in launched.finish().out


def test_pace_holds_steps_back_and_a_wait_can_be_stopped(start):
    launched = start("launch", "--topology", "line5", "--pace", 0.001, "--out", "run")
    launched.until(steps)
    launched.stop()
    assert summary()["steps"] == 1


def test_an_agent_loads_no_heavy_library():
    code = "import sys, primex_app.cli, agents.agent; print(*{m.split('.')[0] for m in sys.modules})"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert "zmq" in loaded
    assert not {"scipy", "networkx", "matplotlib", "starlette"} & set(loaded)
