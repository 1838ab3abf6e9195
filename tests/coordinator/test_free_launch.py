"""`primex launch --free-running`."""

import os
import signal

import pytest

from tests.support.commands import invoke, is_alive
from tests.support.folders import description, steps, summary, write
from tests.support.networks import paper, saved

LINE = ("--topology=line5", "--method=primex-exact", "--free-running")


@pytest.mark.long
def test_launched_nodes_match_the_simulator_and_wait_for_neither_the_launcher_nor_each_other(start):
    invoke("keys", "--topology=line5")
    options = (*LINE, f"--scenario={saved('s.toml', paper(faults=[{'node': 'n3', 'from': 1, 'to': 3}]))}")
    launch = start("launch", *options, "--steps=0", "--pace=10", "--keys=keys", "--out=run")
    launch.until(lambda: len(steps()) > 10)
    monitor = start("monitor", "--json", "--wait=60")
    tap = start("monitor", "--tap=n2", "--json", "--wait=60")
    monitor.until(lambda: any(event["type"] == "step" for event in monitor.lines()))
    assert monitor.lines()[0]["plan"]["settings"]["free_running"]

    tap.until(tap.lines)
    launch.process.send_signal(signal.SIGSTOP)
    frozen_at = tap.lines()[-1]["step"]
    tap.until(lambda: tap.lines()[-1]["step"] > frozen_at + 8)
    launch.process.send_signal(signal.SIGCONT)

    pids = description()["pids"]
    os.kill(pids["n1"], signal.SIGKILL)
    launch.says("warning: Node 'n1' is absent")
    launch.until(lambda: sorted(steps()[-2]) == ["n0", "n2", "n3", "n4"])
    launch.stop()
    monitor.finish()
    assert not any(map(is_alive, pids.values()))
    assert summary()["absent"].keys() >= {"n1", "n3"}

    # A step in which a busy machine held a node up differs, and soon leaves no trace.
    invoke("simulate", *options, f"--steps={frozen_at}", "--out=one")
    simulated = {step["n0"]["time"]: step for step in steps("one")}
    alike = [
        step
        for step in steps()
        if len(step) == 5
        and (same := simulated.get(step["n0"]["time"]))
        and all(row == pytest.approx(same.get(name), abs=0.01) for name, row in step.items())
    ]
    assert alike
    assert not any("n3" in step for step in steps() if next(iter(step.values()))["time"] in (1, 2))


@pytest.mark.long
def test_a_recording_is_played_to_its_end(start):
    log = "time,sensor,x,y\n" + "".join(f"{1000 + k},n{4 * (k % 2)},{100 * k},{100 * k}\n" for k in range(12))
    options = (*LINE, f"--measurements={write('log.csv', log)}", "--pace=10", "--out=run")
    start("launch", *options, "--start-method=spawn").finish()
    assert summary()["finished"]
    assert steps()[-1]["n2"]["time"] == 1011
    assert steps()[-1]["n2"]["x"] == pytest.approx(1100, abs=5)
