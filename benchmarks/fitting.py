"""`fit` and `smooth` beside one pass of the centralized filter, on 10,000 ranges that are each a step."""

import numpy as np

import primex
from benchmarks.measure import alternate, report_ratio, timed

ROWS, ANCHORS = 10_000, {"a": [0, 0], "b": [20, 0], "c": [20, 20], "d": [0, 20]}


def fit(scratch):
    generator = np.random.default_rng(0)
    times = np.cumsum(generator.uniform(0.02, 0.08, ROWS))
    track = 10 + 7 * np.sin(np.outer(times, [0.13, 0.21]))
    names = np.resize(list(ANCHORS), ROWS)
    ranges = np.hypot(*(track - [ANCHORS[name] for name in names]).T) + generator.normal(0.3, 0.1, ROWS)
    log = scratch / "log.csv"
    log.write_text("time,sensor,range\n" + "".join(map("{},{},{}\n".format, times, names, ranges)))
    nodes = {name: {"position": at, "sensor": {"kind": "range", "sigma": 10}} for name, at in ANCHORS.items()}
    topology = {"links": [["a", "b"], ["b", "c"], ["c", "d"]], "nodes": nodes}
    fitted = primex.fit(topology, measurements=log)
    setup = fitted.topology, fitted.scenario
    fitting, smoothing, filtering = alternate(
        lambda: timed(primex.fit, topology, measurements=log),
        lambda: timed(primex.smooth, *setup, measurements=log),
        lambda: timed(primex.simulate, *setup, measurements=log, method="centralized"),
        repeats=3,
    )
    report_ratio("fit / centralized run", fitting, filtering, "under 30 s", "s", 1)
    report_ratio("smooth / centralized run", smoothing, filtering, "", "s", 1)
