"""Unnamed targets in simulated clutter: each method's GOSPA, and targets that cross."""

import statistics
from pathlib import Path

import numpy as np

import primex
from benchmarks.measure import report

RECORDING = Path(__file__).parents[1] / "tests/cases/crowd"
SCENE = {
    "steps": 60,
    "motion": {"kind": "constant-velocity", "q": 4.0},
    "targets": {"associate": True, "speed": 60.0, "cutoff": 100.0, "count": 10},
}


def with_clutter(name, clutter):
    """A shipped network, with this clutter on every sensor."""
    document = primex.load_topology(name).document()
    nodes = {
        k: v | {"sensor": v["sensor"] | {"clutter": clutter}} if "sensor" in v else v
        for k, v in document["nodes"].items()
    }
    return document | {"nodes": nodes}


def replayed(method, **truth):
    files = RECORDING / "topology.toml", RECORDING / "scenario.toml"
    return primex.simulate(
        *files, measurements=RECORDING / "measurements.csv", method=method, **truth
    ).summary


def methods(scratch):
    def seeded(topology, scenario):
        return lambda method: [
            primex.simulate(topology, scenario, method=method, seed=k).summary for k in range(3)
        ]

    scenes = {
        "crowd": lambda method: [replayed(method, truth=RECORDING / "truth.csv")],
        "scenes on its network": seeded(RECORDING / "topology.toml", SCENE),
        "harbour": seeded("harbour", "harbour"),
        "harbour with a clutter of 40": seeded(with_clutter("harbour", 40.0), "harbour"),
    }
    for name, runs_of in scenes.items():
        for method in ("primex-exact", "primex-shares", "primex-consensus"):
            runs = runs_of(method)
            own, central, size = (
                statistics.mean(run[key] for run in runs)
                for key in ("gospa", "centralized_gospa", "bytes_sent")
            )
            kilobytes = size / runs[0]["steps"] / 1e3
            report(f"{name}, {method}", f"{own:.1f} m against {central:.1f} m, {kilobytes:.0f} kB a step")


def crossings(scratch, runs=40):
    """Two targets at 10 m/s pass through one point at one time. One sensor reads each second, to 5 m."""
    network = {"nodes": {"a": {"sensor": {"kind": "position", "sigma": 5.0, "clutter": 0.0}}}, "links": []}
    scenario = {
        "motion": {"kind": "constant-velocity", "q": 1.0},
        "targets": {"associate": True, "speed": 10.0},
    }
    for degrees in (90, 30, 10):
        headings, wrong = np.exp(0.5j * np.radians([degrees, -degrees])), 0
        for seed in range(runs):
            noise = np.random.default_rng(seed).normal(0, 5, (41, 2, 2)) @ [1, 1j]
            places = np.outer(10 * np.arange(-20, 21), headings) + noise
            rows = [f"{time},a,{at.real},{at.imag}\n" for time, both in enumerate(places) for at in both]
            (log := scratch / "log.csv").write_text("time,sensor,x,y\n" + "".join(rows))
            tracks = primex.simulate(
                network, scenario, measurements=log, method="centralized"
            ).tracks.values()
            # Each target ends on the other side of y = 0.
            wrong += [track.means[0, 0, 2] * track.means[-1, 0, 2] < 0 for track in tracks] != [True, True]
        report(f"crossing at {degrees} degrees", f"labels swapped or lost in {wrong} of {runs} runs")
