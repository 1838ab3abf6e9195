"""What nonlinear sensors and lost messages add to a study."""

import time
from functools import partial

import primex
from benchmarks.baseline import against_baseline
from benchmarks.measure import alternate, report_ratio

METHODS = ("primex-consensus", "primex-gossip", "primex-exact", "ci-uniform", "centralized")
LOSSY = "primex.study(methods='primex-consensus', rounds=7, runs=20, drop=0.3)[0]"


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


def losses(scratch):
    """Such runs are made one by one, so 20 will do."""
    against_baseline(scratch, "20 runs with --drop 0.3", LOSSY, "at most 0.5")
