"""Logs of several named targets, and each target's rows alone."""

import numpy as np

import primex
from tests.support.logs import write_log

SITES = {"a": (-80, -70), "b": (90, -60), "c": (10, 100)}
NO_PRIOR = {"motion": {"kind": "constant-velocity", "q": 0.05}, "period": 1.0}
NAMES = ("007", "7", "=a,b")


def line_of(kind):
    """Three sensors in a line, with a relay between two of them."""
    nodes = {
        name: {"position": list(at), "sensor": {"kind": kind, "sigma": 0.5}} for name, at in SITES.items()
    }
    return {"nodes": nodes | {"r": {}}, "links": [["a", "r"], ["r", "b"], ["b", "c"]]}


def named_rows(kind="position", names=NAMES, steps=10, seed=0, seen=0.7):
    """The rows of a log and of its truth. Each name starts a step after the last, and may go unseen."""
    random, rows, truth = np.random.default_rng(seed), [], []
    for number, name in enumerate(names):
        start, velocity = random.uniform(-40, 40, 2), random.uniform(-1, 1, 2)
        for time in range(number % 3, steps):
            x, y = at = start + time * velocity
            truth.append({"time": time, "target": name, "x": x, "y": y})
            for sensor, site in SITES.items() if time == number % 3 or random.random() < seen else ():
                dx, dy = random.normal(0, 0.5, 2)
                read = {"range": np.hypot(*at - site) + dx} if kind == "range" else {"x": x + dx, "y": y + dy}
                if random.random() < (1 + seen) / 2:
                    rows.append({"time": time, "sensor": sensor, "target": name, **read})
    return sorted(rows, key=lambda row: row["time"]), truth


def alone(rows, name, path="alone.csv"):
    own = [{k: v for k, v in row.items() if k != "target"} for row in rows if row["target"] == name]
    return write_log(own, path)


def tracked(rows, kind="position", scenario=NO_PRIOR, **options):
    return primex.simulate(line_of(kind), scenario, measurements=write_log(rows), **options)


def assert_same(track, single):
    for key in ("times", "means", "covariances"):
        np.testing.assert_array_equal(getattr(track, key), getattr(single, key))
