"""A square site of sensors that each see only their surroundings, and targets that move across it."""

import itertools

import numpy as np

SPACING, REACH = 20.0, 25.0
MOTION = {"kind": "constant-velocity", "q": 0.1}
NAMED = {"motion": MOTION, "targets": {"speed": 1.5, "cutoff": 10.0}}
UNNAMED = {"motion": MOTION, "targets": {"speed": 4.0, "cutoff": 10.0, "associate": True}}


def site(columns, rows=None, **sensor):
    """Each node is linked to the eight around it. A key of the sensor that is None is left out."""
    names = {(i, j): f"a{i}_{j}" for i, j in itertools.product(range(columns), range(rows or columns))}
    sensor = {"kind": "position", "sigma": 1.0, "reach": REACH} | sensor
    sensor = {key: value for key, value in sensor.items() if value is not None}
    return {
        "nodes": {
            name: {"position": [SPACING * i, SPACING * j], "sensor": sensor} for (i, j), name in names.items()
        },
        "links": [
            [name, names[i + a, j + b]]
            for (i, j), name in names.items()
            for a, b in ((1, 0), (0, 1), (1, 1), (1, -1))
            if (i + a, j + b) in names
        ],
    }


def logs(topology, starts, steps, seed=0, named=True, seen=1.0, clutter=0.0, reach=REACH, jolt=0.3):
    """Readings and truth. `starts` has each target's x, y, vx and vy, and `jolt` is its acceleration."""
    random = np.random.default_rng(seed)
    names = [*topology["nodes"]]
    sites = np.array([node["position"] for node in topology["nodes"].values()])
    sensor = topology["nodes"][names[0]]["sensor"]
    places, velocities = np.hsplit(np.array(starts, float), 2)
    readings, truth = [], []
    for time in range(steps):
        for tag, place in enumerate(places):
            truth.append({"time": time, "target": f"t{tag}", "x": place[0], "y": place[1]})
            distances = np.hypot(*(sites - place).T)
            for k in np.flatnonzero(distances < reach):
                noise = random.normal(0, sensor["sigma"], 2)
                read = (
                    {"range": distances[k] + noise[0]}
                    if sensor["kind"] == "range"
                    else dict(zip("xy", place + noise, strict=True))
                )
                if random.random() < seen:
                    name = {"target": f"t{tag}"} if named else {}
                    readings.append({"time": time, "sensor": names[k], **read, **name})
        for k in np.repeat(range(len(names)), random.poisson(clutter, len(names))):
            x, y = sites[k] + random.uniform(-0.7, 0.7, 2) * reach
            readings.append({"time": time, "sensor": names[k], "x": x, "y": y})
        places = places + velocities
        velocities = velocities + random.normal(0, jolt, places.shape)
    return {"measurements": readings, "truth": truth}


def scattered(side, seed=0):
    """A target for every four sensors."""
    random = np.random.default_rng(seed)
    count = side * side // 4
    return np.hstack([random.uniform(0, SPACING * (side - 1), (count, 2)), random.normal(0, 1, (count, 2))])
