"""What a node costs under a scope as the site grows, in one process and as processes."""

import json
import logging
import os
import statistics
import subprocess
import time

import numpy as np
import psutil

import primex
from benchmarks.measure import PRIMEX, report, with_peak_memory
from benchmarks.processes import cpu_seconds
from tests.support.logs import write_log
from tests.support.networks import saved
from tests.support.site import NAMED, UNNAMED, logs, scattered, site

METHODS = ("primex-consensus", "primex-shares", "primex-exact")
SIDES = (12, 40)
STEPS = 10


def files_of(scratch, side, steps=STEPS):
    topology = site(side)
    files = {
        "topology": saved(scratch / f"t{side}.toml", topology),
        "scenario": saved(scratch / "s.toml", NAMED),
    }
    files |= {
        key: write_log(rows, scratch / f"{key}{side}.csv")
        for key, rows in logs(topology, scattered(side), steps).items()
    }
    return [f"--{key}={file}" for key, file in files.items()]


def growth(scratch):
    """The memory of a node is what the run takes beyond that of the smallest site."""
    sites = {side: files_of(scratch, side) for side in (2, *SIDES)}
    for method in METHODS:
        runs = {
            side: with_peak_memory("simulate", *files, f"--method={method}", "--scope=2")
            for side, files in sites.items()
        }
        floor = runs.pop(2)[1]
        small, large = (
            np.array(
                [summary["bytes_sent"] / STEPS / 1e3, summary["seconds_per_step"] * 1e3, (peak - floor) / 1e3]
            )
            / side**2
            for side, (summary, peak) in runs.items()
        )
        for what, few, many in zip(
            ("kB sent in a step", "ms in a step", "kB of memory"), small, large, strict=True
        ):
            report(
                f"{method}: a node's {what}, 1,600 / 144 nodes",
                f"{many / few:.2f}   [{many:.3g} / {few:.3g}]",
                "at most 1.3",
            )


def accuracy(scratch):
    logging.disable(logging.WARNING)
    topology = site(12)
    data = logs(topology, scattered(12), 20)
    truth = {(row["target"], row["time"]): (row["x"], row["y"]) for row in data["truth"]}

    def at_readers(**options):
        result = primex.simulate(topology, NAMED, **data, **options)
        squares, nees = [], []
        for row in data["measurements"]:
            track = result.tracks[row["target"]]
            at = np.searchsorted(track.times, row["time"]), result.nodes.index(row["sensor"])
            error = track.means[at][::2] - truth[row["target"], row["time"]]
            squares.append(error @ error)
            nees.append(error @ np.linalg.solve(track.covariances[at][::2, ::2], error) / 2)
        return np.sqrt(np.mean(squares)), np.mean(nees), result.summary["bytes_sent"] / 144 / 20

    central, _, _ = at_readers(method="centralized")
    drivers = {"rounds": {}, "free-running": {"free_running": True, "delay": 0.02, "jitter": 0.01}}
    for method in METHODS:
        for name, driver in drivers.items():
            error, nees, size = at_readers(method=method, scope=2, **driver)
            figures = f"{error / central:.3f}   NEES {nees:.2f}   {size:,.0f} B"
            report(f"{method}, {name}: error at the readers / centralized", figures, "at most 1.02")
    report("primex-consensus without a scope: the same", f"{at_readers()[0] / central:.3f}")

    topology = site(8, detection_probability=0.9, clutter=0.1)
    data = logs(topology, scattered(8), 20, named=False, seen=0.9, clutter=0.1)
    for method in METHODS:
        summary = primex.simulate(topology, UNNAMED, **data, method=method, scope=2).summary
        scores = "GOSPA {gospa:.2f} m / {centralized_gospa:.2f} m, {identity_switches:g} switches".format_map(
            summary
        )
        report(
            f"{method}, 16 unnamed targets on 64 nodes", f"{scores}, {summary['bytes_sent'] / 64 / 20:,.0f} B"
        )


def processes(scratch):
    """SCOPE_SIDE=40 gives 1,600 processes, which need about 20 GB and more than two cores."""
    for side in (12, int(os.environ.get("SCOPE_SIDE", 24))):
        out = scratch / f"run{side}"
        options = "--method=primex-exact", "--scope=2", "--round-timeout=120", f"--out={out}", "--json"
        command = [*PRIMEX, "launch", *files_of(scratch, side, 12), *options]
        with psutil.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL) as launcher:
            first = _after_step(out, launcher, 2)
            nodes = [
                psutil.Process(pid) for pid in json.loads((out / "run.json").read_text())["pids"].values()
            ]
            before = cpu_seconds(nodes)
            memory = statistics.mean(node.memory_full_info().pss for node in nodes[::10])
            last = _after_step(out, launcher, max(8, first + 2))
            each = (cpu_seconds(nodes) - before) / (last - first) / len(nodes)
            summary = json.loads(launcher.stdout.read())
        size = summary["bytes_sent"] / summary["steps"] / len(nodes)
        report(
            f"{len(nodes):,} processes: for a node and step",
            f"{size:,.0f} B, {each * 1e3:.1f} ms, {memory / 1e6:.1f} MB PSS",
        )
        errors = "{rmse:.3f} / {centralized_rmse:.3f} m, NEES {nees:.2f}, {absent} {rejected_messages}"
        report("  error / centralized, the absent, the rejected", errors.format_map(summary))


def _after_step(out, launcher, step):
    """Wait until this step or a later one has been stored, and return which."""
    while launcher.poll() is None:
        truth = out / "truth.csv"
        rows = truth.read_text().splitlines()[1:-1] if truth.exists() else []
        if rows and (stored := round(float(rows[-1].split(",")[0]))) >= step:
            return stored
        time.sleep(0.02)
    raise SystemExit("the run ended too early")
