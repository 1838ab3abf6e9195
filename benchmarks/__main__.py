"""`python -m benchmarks [NAME ...]` runs the named benchmarks, or all but the soaks."""

import sys
import tempfile
from pathlib import Path

import primex_app  # noqa: F401  (one BLAS thread, for the peers as for us)
from benchmarks import (
    acquisition,
    baseline,
    clutter,
    crowd,
    field,
    fitting,
    free_processes,
    free_simulated,
    health,
    peers,
    processes,
    scope,
    sizes,
    soak,
    speed,
    studies,
    targets,
    unattended,
)

BENCHMARKS = {
    "sockets": processes.sockets,
    "stone-soup": lambda scratch: peers.stone_soup(),
    "filterpy": lambda scratch: peers.filterpy(),
    "replay": speed.replay,
    "busy-node": speed.busy_node,
    "shares": speed.shares,
    "search": speed.search,
    "scope-growth": scope.growth,
    "scope-accuracy": scope.accuracy,
    "scope-processes": scope.processes,
    "processes": processes.scale,
    "start-up": processes.start_up,
    "studies": studies.studies,
    "baseline": baseline.one_target,
    "nodes": sizes.nodes,
    "show": sizes.show,
    "rows": sizes.rows,
    "traffic": sizes.traffic,
    "acquisition": acquisition.acquisition,
    "false-warnings": health.false_warnings,
    "planted-faults": health.planted_faults,
    "health-cost": health.cost,
    "clutter-scenes": clutter.scores,
    "clutter-growth": clutter.growth,
    "clutter-stone-soup": clutter.beside_stone_soup,
    "crowd-methods": crowd.methods,
    "crossings": crowd.crossings,
    "field": field.scoreboard,
    "field-networks": field.networks,
    "fit": fitting.fit,
    "named-targets": targets.named_targets,
    "free-accuracy": free_simulated.accuracy,
    "free-honesty": free_simulated.honesty,
    "free-launch": free_processes.accuracy,
    "free-cost": free_processes.cost,
    "free-latency": free_processes.latency,
    "free-upsets": free_processes.upsets,
    "soak": soak.soak,
    "soak-small": soak.soak_small,
    "soak-rejoins": soak.soak_rejoins,
    "soak-free": soak.soak_free_running,
    "soak-unattended": unattended.soak_unattended,
}

if __name__ == "__main__":
    names = sys.argv[1:] or [name for name in BENCHMARKS if not name.startswith("soak")]
    if not set(names) <= BENCHMARKS.keys():
        sys.exit(f"Choose from: {', '.join(BENCHMARKS)}")
    print("Each figure is a median, with the least and the greatest in brackets.")
    for name in names:
        with tempfile.TemporaryDirectory() as scratch:
            BENCHMARKS[name](Path(scratch))
