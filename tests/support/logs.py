"""Logs of a simulated target whose settings are known, for `fit` and `smooth`."""

import csv
import itertools
from pathlib import Path

import numpy as np

from primex.inputs.setup_files import load_scenario, load_topology
from primex.runs.job import prepare
from primex.settings import Settings

CORNERS = [[-60, -60], [60, -60], [60, 60], [-60, 60], [0, 80]]
WANDER = {
    "period": 0.2,
    "motion": {"kind": "constant-velocity", "q": 0.05},
    "prior": {"mean": [-20, 1, -10, 0.5], "variance": 1},
}


def network(sensors, places=CORNERS):
    nodes = {
        name: {"position": at, "sensor": own}
        for name, at, own in zip("abcdefgh", places, sensors, strict=False)
    }
    return {"links": [list(pair) for pair in itertools.pairwise(nodes)], "nodes": nodes}


def simulated_rows(topology, scenario=WANDER, steps=300, seed=0, in_turn=False):
    """The rows of a log as dictionaries, and the true states."""
    job = prepare(load_topology(topology), load_scenario(scenario), Settings(seed=seed))
    rows, states, sensors = [], [], job.plan.sensors
    for k, step in enumerate(itertools.islice(job.feed, steps)):
        states.append(step.truth.values[:, 0])
        for name, (reading,) in step.readings.items():
            if not in_turn or job.plan.sensor_index[name] == k % len(sensors):
                values = zip(sensors[name].columns, reading.values[:, 0].tolist(), strict=True)
                rows.append({"time": step.time / 1e9, "sensor": name, **dict(values)})
    return rows, np.array(states)


def write_log(rows, path="log.csv"):
    with Path(path).open("w", newline="") as file:
        writer = csv.DictWriter(file, list(dict.fromkeys(key for row in rows for key in row)))
        writer.writeheader()
        writer.writerows(rows)
    return path
