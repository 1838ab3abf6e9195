"""The path of one reading: in a replay, at a busy node, in the fit of shares, and in a search."""

import contextlib
import csv
import itertools
import logging
import subprocess
import time
from functools import partial

import numpy as np
import psutil
from filterpy.kalman import ExtendedKalmanFilter

import primex
from benchmarks.baseline import against_baseline
from benchmarks.measure import PRIMEX, alternate, cpu_timed, report, report_ratio
from benchmarks.processes import cpu_seconds
from tests.support.folders import RECORDINGS
from tests.support.free_nodes import FILES, save_network
from tests.support.site import NAMED, logs, scattered, site

RATE = 1000


def filterpy_loop(rows, anchors):
    """A plain extended Kalman filter over ranges, with no check of any kind."""
    kalman = ExtendedKalmanFilter(4, 1)
    kalman.x = np.array([[1.0], [0], [1], [0]])
    kalman.R = np.array([[0.01]])
    last = rows[0]["time"]

    def jacobian(x, anchor):
        dx, dy = x[::2, 0] - anchor
        distance = np.hypot(dx, dy)
        return np.array([[dx / distance, 0, dy / distance, 0]])

    def measure(x, anchor):
        return np.array([[np.hypot(*x[::2, 0] - anchor)]])

    for row in rows:
        if dt := row["time"] - last:
            a, b = dt**3 / 3, dt**2 / 2
            kalman.F = np.array([[1, dt, 0, 0], [0, 1, 0, 0], [0, 0, 1, dt], [0, 0, 0, 1]])
            kalman.Q = np.array([[a, b, 0, 0], [b, dt, 0, 0], [0, 0, a, b], [0, 0, b, dt]])
            kalman.predict()
        last = row["time"]
        anchor = anchors[row["sensor"]]
        kalman.update(row["range"], jacobian, measure, args=anchor, hx_args=anchor)


def tracked(files, steps):
    tracker = primex.Tracker(*files)
    for when, rows in steps:
        tracker.update(when, rows)


def replay(scratch):
    logging.disable(logging.WARNING)
    for name in ("uwb-labyrinth", "uwb-trolley"):
        log = RECORDINGS / name / "measurements.csv"
        if not log.exists():
            report(name, "not measured, since the recording is missing")
            continue
        files = log.with_name("topology.toml"), log.with_name("scenario.toml")
        rows = [
            row | {key: float(row[key]) for key in ("time", "range")}
            for row in csv.DictReader(log.read_text().splitlines())
        ]
        steps = [
            (when, [{"sensor": row["sensor"], "range": row["range"]} for row in own])
            for when, own in itertools.groupby(rows, lambda row: row["time"])
        ]
        anchors = {
            name: np.array(node["position"][:2])
            for name, node in primex.load_topology(files[0]).nodes.items()
        }
        peer, replayed, pushed = alternate(
            partial(cpu_timed, filterpy_loop, rows, anchors),
            partial(cpu_timed, primex.simulate, *files, measurements=log, method="centralized"),
            partial(cpu_timed, tracked, files, steps),
            repeats=5,
        )
        for what, own in (("a central replay", replayed), ("Tracker.update", pushed)):
            report_ratio(
                f"{name}: {what} / a FilterPy loop", own, peer, "at most 2.5", "us a row", 1e6 / len(rows)
            )


def shares(scratch):
    logging.disable(logging.WARNING)
    topology = site(4)
    tags = logs(topology, np.vstack([scattered(4, seed) for seed in range(5)]), 5)
    runs = {
        "20 tags on 16 nodes": partial(primex.simulate, topology, NAMED, **tags),
        "grid40": partial(primex.simulate, steps=20),
    }
    for what, run in runs.items():
        times = alternate(*(partial(cpu_timed, run, method=f"primex-{each}") for each in ("shares", "exact")))
        report_ratio(f"{what}: primex-shares / primex-exact", *times, "at most 2")


def search(scratch):
    """Five receivers hear a ping about every 80 s, so the prediction is too wide at each."""
    random = np.random.default_rng(0)
    sites = {"a": (400, 0), "b": (420, 380), "c": (-20, 400), "d": (200, 150)}
    sensor = {"kind": "tdoa", "sigma": 1.0, "reference": "o"}
    nodes = {"o": {"position": [0, 0]}} | {
        name: {"position": [*at], "sensor": sensor} for name, at in sites.items()
    }
    place = np.array([150.0, 200])
    lines = ["time,sensor,tdoa"]
    for when in np.cumsum(random.uniform(40, 120, 60)):
        place = (place + random.normal(0, 35, 2)).clip(0, 400)
        lines += [
            f"{when:.3f},{name},{np.hypot(*place - at) - np.hypot(*place) + random.normal()}"
            for name, at in sites.items()
        ]
    (scratch / "pings.csv").write_text("\n".join(lines) + "\n")
    files = (
        {"nodes": nodes, "links": [["o", name] for name in sites]},
        {"motion": {"kind": "constant-velocity", "q": 0.05}},
    )
    run = f"primex.simulate(*{files}, measurements='pings.csv', method='centralized').summary | dict(rmse=0)"
    against_baseline(scratch, "a log of sparse pings", run, "at most 0.2", release="0.2")


def busy_node(scratch):
    for method, kind in itertools.product(("primex-consensus", "primex-exact"), ("position", "range")):
        share = _share_of_a_core(scratch, method, kind)
        report(f"{method}, {kind}: cores for {RATE:,} readings a second", f"{share:.2f}", "under 0.5")


def _share_of_a_core(scratch, method, kind):
    sensor = {"kind": kind, "sigma": 0.5}
    others = {"b": {"position": [50, 0], "sensor": sensor}, "c": {"position": [0, 50], "sensor": sensor}}
    with contextlib.chdir(scratch), contextlib.ExitStack() as stack:
        save_network({"a": {"position": [0, 0], "sensor": sensor}, **others})
        quiet = {
            "stdin": subprocess.PIPE,
            "stdout": subprocess.DEVNULL,
            "stderr": subprocess.DEVNULL,
            "bufsize": 0,
        }
        nodes = {
            name: stack.enter_context(
                psutil.Popen([*PRIMEX, "node", f"--name={name}", *FILES, f"--method={method}"], **quiet)
            )
            for name in "abc"
        }
        for node in nodes.values():
            stack.callback(node.terminate)
            node.stdin.write(b"time,x,y\n" if kind == "position" else b"time,range\n")
        time.sleep(3)
        _feed(nodes, kind, 3)
        before = cpu_seconds([nodes["a"]])
        _feed(nodes, kind, 6)
        return (cpu_seconds([nodes["a"]]) - before) / 6


def _feed(nodes, kind, seconds):
    """The target stands at (25, 25), equally far from all. The other nodes read ten times a second."""
    noise = np.random.default_rng(0).normal(0, 0.5, (seconds * RATE, 2))
    began = time.time()
    for k, (dx, dy) in enumerate(noise):
        due = began + k / RATE
        time.sleep(max(0, due - time.time()))
        values = f"{25 + dx:.3f},{25 + dy:.3f}" if kind == "position" else f"{np.hypot(25, 25) + dx:.3f}"
        for name in "a" if k % (RATE // 10) else "abc":
            nodes[name].stdin.write(f"{due:.6f},{values}\n".encode())
