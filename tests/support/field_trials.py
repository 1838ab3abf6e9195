"""Seeded recordings of a target that does not follow the motion model, by sensors with real sensors' errors.

They are made with no code of primex's, and the topology that comes with them knows nothing of the errors.
"""

from typing import NamedTuple

import numpy as np

import primex
from tests.support.trials import reading

SIGMAS = {"range": 0.1, "bearing": 0.01, "tdoa": 0.1, "rssi": 2.0, "x": 0.3, "y": 0.3}
KINDS = {
    "white": ("range", "position", "range-bearing", "bearing", "tdoa", "rssi"),
    "persistent": ("range", "position", "range-bearing", "bearing", "tdoa", "rssi"),
    "echoes": ("range", "tdoa", "bearing"),
    "bursts": ("range",),
    "coarse": ("bearing", "range", "position"),
    "held": ("range", "position"),
    "heading": ("bearing", "range-bearing"),
    "place": ("range", "bearing", "tdoa", "range-bearing"),
    "clock": ("range", "position", "tdoa", "bearing"),
    "bias": ("tdoa", "range", "position"),
    "unit": ("range", "position"),
    "path loss": ("rssi",),
}
PERIOD = 0.2


class FieldTrial(NamedTuple):
    topology: dict
    scenario: dict
    rows: list
    truth: list
    size: object
    """Of the fault of the sensor s1, where that has one."""

    def run(self, topology=None, scenario=None, method="centralized", **settings):
        setup = topology or self.topology, scenario or self.scenario
        return primex.simulate(*setup, measurements=self.rows, truth=self.truth, method=method, **settings)

    def fit(self):
        return primex.fit(self.topology, self.scenario, measurements=self.rows)


def field_trial(error, seed, steps=400, kind=None):
    random = np.random.default_rng(seed)
    kind = kind or KINDS[error][seed % len(KINDS[error])]
    count = int(random.integers(5, 8))
    turns = 2 * np.pi * (np.arange(count) + random.uniform(-0.3, 0.3, count)) / count
    sites = np.column_stack([np.cos(turns), np.sin(turns)]) * random.uniform(13, 20, (count, 1))
    phase, amount, sign = random.uniform(0, 7), random.uniform(1, 2), random.choice([-1, 1])
    size = {
        "heading": 0.05 * amount * sign,
        "place": amount * np.array([np.cos(3 * phase), np.sin(3 * phase)]),
        "clock": 0.4 * amount * sign,
        "bias": amount * sign,
        "unit": (1000, 100, 1 / 0.3048)[seed % 3],
    }.get(error)
    true_sites = sites + (np.outer(np.arange(count) == 1, size) if error == "place" else 0)

    def place(time):
        return np.array([9 * np.cos(0.19 * time + phase), 7 * np.sin(0.26 * time + phase)])

    nodes, rows = {}, []
    for k, site in enumerate(true_sites):
        sigmas = np.array([SIGMAS[column] for column in reading(kind, place(0), site, site)])
        keys = {"tdoa": {"reference": f"s{(k - 1) % count}"}, "rssi": {"power": -40, "exponent": 2.5}}
        sensor = {"kind": kind, "sigma": sigmas.tolist(), **keys.get(kind, {})}
        nodes[f"s{k}"] = {"position": sites[k].tolist(), "sensor": sensor}
        waves, lasting = random.normal(0, 0.5, (len(sigmas), 6, 3)), random.normal(0, 1, len(sigmas))
        is_on, last = False, None
        for step in range(steps):
            at = place(step * PERIOD + (size if error == "clock" and k == 1 else 0))
            z = reading(kind, at, site, true_sites[k - 1])
            values = np.array([*z.values()]) + random.normal(0, sigmas)
            lasting = 0.98 * lasting + random.normal(0, np.sqrt(1 - 0.98**2), len(sigmas))
            is_on = random.random() < (0.9 if is_on else 0.04)
            if error == "persistent":
                values += amount * sigmas * lasting
            elif error == "echoes":  # The same error whenever the target is in the same place.
                values += amount * sigmas * np.sin(waves @ [*at, 9]).sum(axis=1) / np.sqrt(3)
            elif error == "bursts" and k < 2 and is_on:
                values += random.uniform(0.4, 1.2)
            elif error == "coarse":
                values = np.round(values / (10 * amount * sigmas)) * (10 * amount * sigmas)
            elif error == "held" and is_on and last is not None:
                values = last
            elif error == "path loss":
                values += (values + 40) * 0.2 * amount * sign - 10
            elif k == 1 and error in ("heading", "bias"):
                values[-1] += -size if error == "heading" else size
            elif k == 1 and error == "unit":
                values *= size
            last = values
            rows.append(
                {"time": round(step * PERIOD, 6), "sensor": f"s{k}", **dict(zip(z, values, strict=True))}
            )
    truth = [
        {"time": round(step * PERIOD, 6), **dict(zip("xy", place(step * PERIOD), strict=True))}
        for step in range(steps)
    ]
    topology = {"links": [[f"s{k}", f"s{(k + 1) % count}"] for k in range(count)], "nodes": nodes}
    scenario = {"motion": {"kind": "constant-velocity", "q": 0.3}, "outlier_sigmas": 3}
    return FieldTrial(topology, scenario, sorted(rows, key=lambda row: row["time"]), truth, size)
