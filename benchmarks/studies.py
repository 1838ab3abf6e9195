"""What nonlinear sensors and lost messages add to a study."""

import os
import subprocess
import sys
import time
from functools import partial
from pathlib import Path

import primex
from benchmarks.measure import alternate, report, report_ratio

METHODS = ("primex-consensus", "primex-gossip", "primex-exact", "ci-uniform", "centralized")
LOSSY = (
    "import time, primex_app, primex; primex.study(methods='local', runs=2, steps=2);"
    "began = time.process_time();"
    "(row,) = primex.study(methods='primex-consensus', rounds=7, runs=20, drop=0.3);"
    "print(time.process_time() - began, row['rmse'])"
)


def studies(scratch):
    ranges()
    losses(scratch)


def ranges(repeats=5):
    def seconds(topology, method):
        began = time.process_time()
        primex.study(topology, methods=method, rounds=7, runs=100)
        return time.process_time() - began

    grid, ranging = primex.load_topology("grid40"), {"sensor": {"kind": "range", "sigma": 10.0}}
    nodes = {
        name: node | ranging if "sensor" in node else node for name, node in grid.document()["nodes"].items()
    }
    networks = grid.document() | {"nodes": nodes}, grid
    primex.study(methods="local", runs=2, steps=2)
    for method in METHODS:
        times = alternate(*(partial(seconds, network, method) for network in networks), repeats=repeats)
        report_ratio(f"study with range / position sensors, {method}", *times, "at most 10", "s", 1)


def losses(scratch, repeats=5):
    """Such runs are made one by one, so 20 will do. PRIMEX_BASELINE names another checkout."""

    def run(checkout):
        options = {"cwd": scratch, "env": os.environ | {"PYTHONPATH": str(Path(checkout).resolve())}}
        return [*map(float, subprocess.check_output([sys.executable, "-c", LOSSY], **options).split())]

    here, what = Path(primex.__file__).parents[1], "20 runs with --drop 0.3"
    if not (baseline := os.environ.get("PRIMEX_BASELINE")):
        return report(what, f"{run(here)[0]:.3g} s. For a ratio, set PRIMEX_BASELINE to a checkout of 0.1.")
    ours, theirs = alternate(partial(run, here), partial(run, baseline), repeats=repeats)
    (times, errors), (earlier_times, earlier_errors) = zip(*ours, strict=True), zip(*theirs, strict=True)
    assert errors == earlier_errors, "the draws differ"
    return report_ratio(f"{what} / the baseline's", times, earlier_times, "at most 0.5", "s", 1)
