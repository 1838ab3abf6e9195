"""Small networks, and logs of targets that go straight, made without the simulator."""

import numpy as np

import primex
from tests.support.logs import write_log

SITES = {"a": (0, 0), "b": (600, 0), "c": (300, 500)}
LINE = [["a", "r"], ["r", "b"], ["b", "c"]]
SCENARIO = {
    "motion": {"kind": "constant-velocity", "q": 0.1},
    "targets": {"associate": True, "speed": 10.0, "cutoff": 30.0},
}
SENSOR = {"kind": "position", "sigma": 2.0, "reach": 900.0, "detection_probability": 0.9, "clutter": 1.0}
TWO = {"p": ((100, 100), (8, 1), range(24)), "q": ((400, 300), (-5, 3), range(24))}


def network(links=LINE, directed=False, **keys):
    """A key that is None is left out."""
    sensor = {key: value for key, value in (SENSOR | keys).items() if value is not None}
    nodes = {name: {"position": list(at), "sensor": sensor} for name, at in SITES.items()}
    return {"nodes": nodes | {"r": {}}, "links": links, "directed": directed}


def rows_of(targets=TWO, steps=24, clutter=1.0, sensors="abc", offsets=(0, 0, 0), seed=0):
    """A target is its place at time 0, its velocity and the steps that it is there. All are detected."""
    random, rows = np.random.default_rng(seed), []
    for step in range(steps):
        for sensor, offset in zip(sensors, offsets, strict=False):
            time = step + offset
            places = [np.add(at, np.multiply(v, time)) for at, v, when in targets.values() if step in when]
            places += [SITES[sensor] + random.uniform(-600, 600, 2) for _ in range(random.poisson(clutter))]
            for place in places:
                x, y = place + random.normal(0, 2, 2)
                rows.append({"time": time, "sensor": sensor, "x": x, "y": y})
    return rows


def tracked(rows, topology=None, scenario=None, method="centralized", **options):
    scenario = SCENARIO | (scenario or {})
    return primex.simulate(
        topology or network(), scenario, measurements=write_log(rows), method=method, **options
    )


def held_at(result, time, node="a"):
    """The position of each track that the node gives out at this time, by label."""
    place, held = result.nodes.index(node), {}
    for label, track in result.tracks.items():
        for mean in track.means[np.isclose(track.times, time), place]:
            if not np.isnan(mean).any():
                held[label] = mean[[0, 2]]
    return held


def labels_of(result, time, node="a", targets=TWO, within=6.0):
    """Each target's label. It fails unless the node holds one track on each target, and no other."""
    held, labels = held_at(result, time, node), []
    for at, velocity, _ in targets.values():
        place = np.add(at, np.multiply(velocity, time))
        (label,) = (label for label, mean in held.items() if np.linalg.norm(mean - place) < within)
        labels.append(label)
    assert sorted(labels) == sorted(held)
    return labels
