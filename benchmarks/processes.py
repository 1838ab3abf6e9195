"""`launch` beside bare sockets, with keys, and at ten times the size."""

import contextlib
import json
import shutil
import statistics
import subprocess
import sys
import time
from pathlib import Path

import psutil

import primex
from benchmarks import bare
from benchmarks.measure import PRIMEX, alternate, report, report_ratio, spread, summary_of, timed
from benchmarks.sizes import network_file

STEPS = 100


def seconds_per_step(*arguments):
    summary = summary_of("launch", *arguments)
    if summary["absent"] or summary["rejected_messages"]:
        raise SystemExit(f"the run was disturbed, so its time means nothing: {summary}")
    return summary["seconds_per_step"]


def bare_run(topology, steps):
    """A function that times bare sockets on this network, with messages of the real size."""
    network = primex.load_topology(topology)
    real = primex.simulate(network, trigger="always", steps=steps).summary
    sources = [[network.index[source] for source in network.sources[name]] for name in network.names]
    job = json.dumps([sources, steps, 7, round(real["bytes_sent"] / real["transmissions"])]).encode()
    return lambda: float(subprocess.check_output([sys.executable, bare.__file__], input=job))


def sockets(scratch):
    subprocess.run([*PRIMEX, "keys", "--out", scratch / "keys"], check=True, capture_output=True)
    floor, every_round, novelty, encrypted = alternate(
        bare_run("grid40", STEPS),
        lambda: seconds_per_step("--steps", STEPS, "--trigger", "always"),
        lambda: seconds_per_step("--steps", STEPS),
        lambda: seconds_per_step("--steps", STEPS, "--keys", scratch / "keys"),
    )
    report_ratio("launch --trigger always / bare pyzmq", every_round, floor, "at most 1.5")
    report_ratio("launch / bare pyzmq", novelty, floor, "at most 1.2")
    report_ratio("launch --keys / launch", encrypted, novelty)


@contextlib.contextmanager
def running(folder, *arguments, stderr=None):
    """An endless launch: its process, its nodes' processes, and the seconds until they were all up."""
    shutil.rmtree(folder, ignore_errors=True)
    command = [*PRIMEX, "launch", "--steps=0", "--json", f"--out={folder}", *map(str, arguments)]
    began = time.perf_counter()
    with psutil.Popen(command, stdout=subprocess.DEVNULL, stderr=stderr) as launcher:
        try:
            while not (folder / "run.json").exists() and launcher.poll() is None:
                time.sleep(0.01)
            up = time.perf_counter() - began
            pids = json.loads((folder / "run.json").read_text())["pids"].values()
            yield launcher, [psutil.Process(pid) for pid in pids], up
        finally:
            launcher.terminate()


def cpu_seconds(processes):
    """Of all their threads. The scheduler counts in nanoseconds, where psutil has 10 ms ticks."""
    files = [path for process in processes for path in Path(f"/proc/{process.pid}/task").glob("*/schedstat")]
    return sum(int(path.read_text().split()[0]) for path in files) / 1e9


def observe(folder, seconds, *arguments):
    """Seconds to start, PSS of a node, the coordinator's share of the CPU, and its CPU per node and step."""
    with running(folder, *arguments) as (launcher, nodes, up):

        def sample():
            rows = (folder / "estimates.csv").read_bytes().count(b"\n")
            return cpu_seconds([launcher]), cpu_seconds(nodes), rows

        time.sleep(1)
        before = sample()
        time.sleep(seconds)
        own, others, rows = (b - a for a, b in zip(before, sample(), strict=True))
        return (
            up,
            statistics.mean(node.memory_full_info().pss for node in nodes),
            own / (own + others),
            own / rows,
        )


def scale(scratch):
    small, large = (network_file(scratch, nodes, 9) for nodes in (40, 400))
    # Every node speaks in every round, so that the work for each node is the same at both sizes.
    common = ("--trigger", "always", "--topology")
    few, many, few_bare, many_bare = alternate(
        lambda: seconds_per_step("--steps", 60, *common, small) / 40,
        lambda: seconds_per_step("--steps", 20, *common, large) / 400,
        bare_run(small, 60),
        bare_run(large, 20),
        repeats=5,
    )
    report_ratio("400 / 40 processes, time per node and step", many, few, "at most 1.5")
    report_ratio("the same for bare pyzmq", [t / 400 for t in many_bare], [t / 40 for t in few_bare])
    cases = {"grid40": (), "grid40, spawned": ("--start-method", "spawn"), "400 nodes": ("--topology", large)}
    for name, arguments in cases.items():
        seen = [observe(scratch / "run", 8 if "400" in name else 3, *arguments) for _ in range(3)]
        up, memory, share, each = zip(*seen, strict=True)
        report(f"{name}: seconds until all are up", spread(up), "2" if name == "grid40" else "")
        report(f"{name}: MB for a node (PSS)", spread([m / 1e6 for m in memory]), "under 15")
        report(f"{name}: the coordinator's % of all CPU time", spread([100 * s for s in share]))
        report(f"{name}: the coordinator's CPU ms per node and step", spread([1e3 * e for e in each]))


def start_up(scratch):
    def run(*command):
        return timed(subprocess.run, command, check=True, capture_output=True)

    ours, python = alternate(
        lambda: run(*PRIMEX, "--help"), lambda: run(sys.executable, "-c", "import typer.rich_utils")
    )
    report_ratio("primex --help / importing Typer's help", ours, python, "0.3 s", "s", 1)
    studies = [run(*PRIMEX, "study", "--force", "--out", scratch / "study") for _ in range(3)]
    report("seconds for the default study, with figures", spread(studies), "30")
