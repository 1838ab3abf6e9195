"""Seeded tracking problems that a textbook filter loses, made and judged with no code of primex's."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

import primex

KINDS = ("range", "bearing", "range-bearing", "tdoa", "rssi", "position", "mixed")
STARTS = ("none", "unknown", "wide", "far", "wrong", "good")
METHODS = ("primex-consensus", "primex-gossip", "primex-exact", "ci-uniform", "ci-optimal", "centralized")
STEPS, GAP_AT, SETTLING = 70, 30, 10


def reading(kind, target, site, reference):
    distance, (dx, dy, *_) = np.linalg.norm(target - site), target - site
    values = {
        "range": distance,
        "bearing": np.arctan2(dy, dx),
        "tdoa": distance - np.linalg.norm(target - reference),
        "rssi": -40 - 25 * np.log10(max(distance, 1e-6)),
    }
    if kind == "position":
        return dict(zip("xyz", target, strict=False))
    return {column: values[column] for column in kind.split("-")}


@dataclass
class Trial:
    about: dict
    topology: dict
    scenario: dict
    rows: list
    truth: np.ndarray
    bound: np.ndarray
    """The Cramér–Rao bound on the position error at each step."""

    def run(self, folder=Path(), **settings):
        columns = sorted({column for _, _, values in self.rows for column in values})
        lines = [f"{t!r},{name}," + ",".join(str(z.get(c, "")) for c in columns) for t, name, z in self.rows]
        log = folder / "trial.csv"
        log.write_text("\n".join([",".join(["time", "sensor", *columns]), *lines, ""]))
        settings = {"method": self.about["method"], "rounds": 4} | settings
        return primex.simulate(self.topology, self.scenario, measurements=log, **settings)

    def score(self, result):
        """Once settled: the error over the bound, and the share of estimates more than five sigmas off."""
        settled = np.ones(STEPS, bool)
        settled[:SETTLING] = False
        settled[GAP_AT : GAP_AT + SETTLING] = not self.about["gap"]
        errors = (result.means[:, :, ::2] - self.truth[:, None])[settled]
        information = np.linalg.inv(result.covariances[settled][:, :, ::2, ::2])
        sigmas = np.sqrt(np.einsum("kni,knij,knj->kn", errors, information, errors))
        ratio = np.sqrt((errors**2).sum(axis=2).mean(axis=1)) / self.bound[settled]
        return float(ratio.mean()), float((sigmas > 5).mean())

    def is_lost(self, result):
        ratio, overconfident = self.score(result)
        return ratio > 3 or overconfident > 0.05


def trial(seed, **fixed):
    random = np.random.default_rng(seed)

    def pick(*choices):
        return choices[random.integers(len(choices))]

    about = {
        "kind": KINDS[seed % len(KINDS)],
        "start": pick(*STARTS),
        "method": pick(*METHODS),
        "size": pick(10.0, 100.0, 3000.0),
        "period": pick(0.1, 1.0),
        "gap": pick(0, 0, 100, 1000),
        "in_turn": pick(False, False, True),
        "garbage": pick(False, False, True),
        "outlier_rule": pick(False, True),
        "overhead": pick(False, False, True),
        "dimensions": pick(2, 2, 2, 3),
        "east": pick(0.0, 500_000.0),
    } | fixed
    size, period, kind = about["size"], about["period"], about["kind"]
    d = about["dimensions"] = about["dimensions"] if kind in ("range", "position", "mixed") else 2
    count = int(random.integers(3 + (d == 3) + 2 * (kind in ("tdoa", "mixed", "rssi")), 8))
    shift = np.array([about["east"], 8 * about["east"], 0])[:d]
    turns = 2 * np.pi * (np.arange(count) + random.uniform(-0.3, 0.3, count)) / count
    flat = np.column_stack([np.cos(turns), np.sin(turns)]) * random.uniform(0.35, 0.65, (count, 1))
    heights = 0.4 * (np.arange(count) % 2) + random.uniform(0, 0.1, count)
    sites = shift + size * np.column_stack([flat, heights])[:, :d]

    # The target circles, so that it is somewhere else after a gap, but still in the area.
    times = period * (np.arange(STEPS) + about["gap"] * (np.arange(STEPS) >= GAP_AT))
    radius, rate = size * random.uniform(0.15, 0.35), random.uniform(0.015, 0.03) / period
    angles = random.uniform(0, 7) + rate * times
    truth = radius * np.column_stack([np.cos(angles), np.sin(angles), 0.5 + 0.1 * np.sin(angles)])[:, :d]
    truth += sites[0] - truth[55] if about["overhead"] else shift + size * random.uniform(-0.2, 0.2, d)
    q = 30 * period * (radius * rate**2) ** 2

    sigma = {"range": size / 300, "bearing": 0.01, "tdoa": size / 300, "rssi": 0.5}
    sigma |= dict.fromkeys("xyz", size / 100)
    kinds = [pick("range", "range", "range-bearing", "bearing") if kind == "mixed" else kind for _ in sites]
    nodes, rows, informations = {"hub": {}}, [], np.zeros((STEPS, d, d))
    for k, (site, own) in enumerate(zip(sites, kinds, strict=True)):
        reference = sites[k - 1]
        sigmas = [sigma[column] for column in reading(own, truth[0], site, reference)]
        keys = {"tdoa": {"reference": f"s{(k - 1) % count}"}, "rssi": {"power": -40, "exponent": 2.5}}
        nodes[f"s{k}"] = {
            "position": site.tolist(),
            "sensor": {"kind": own, "sigma": sigmas, **keys.get(own, {})},
        }
        for step in range(k, STEPS, count) if about["in_turn"] else range(STEPS):
            z = reading(own, truth[step], site, reference)
            values = np.array([*z.values()])
            nudged = [
                [*reading(own, truth[step] + e, site, reference).values()] for e in 1e-5 * size * np.eye(d)
            ]
            if np.linalg.norm(truth[step] - site) > size / 20:  # Nearer, the bound is far from tight.
                B = (nudged - values) / (1e-5 * size) / sigmas
                informations[step] += B @ B.T
            values += random.normal(0, sigmas)
            if about["garbage"] and step == k == 0:
                values += random.uniform(100, 300, len(values)) * sigmas
            rows.append((float(times[step]), f"s{k}", dict(zip(z, values.tolist(), strict=True))))
    links = [[f"s{k}", f"s{(k + 1) % count}"] for k in range(count)] + [["hub", "s0"]]

    speed = radius * rate
    place, variance = {
        "unknown": (np.zeros(d), [1e15, 1e15]),
        "wide": (shift, [(10 * size) ** 2, (10 * speed) ** 2]),
        "far": (shift + 50 * size, [(size / 10) ** 2, speed**2]),
        "wrong": (2 * sites[0] - truth[0], [(size / 100) ** 2, speed**2]),
    }.get(about["start"], (truth[0], [(size / 50) ** 2, speed**2]))
    scenario = {"motion": {"kind": "constant-velocity", "q": [q] * d}}
    if about["start"] != "none":
        scenario["prior"] = {"mean": np.kron(place, [1, 0]).tolist(), "variance": variance * d}
    if about["outlier_rule"]:
        scenario["outlier_sigmas"] = 4
    topology = {"links": links, "nodes": nodes}
    return Trial(about, topology, scenario, rows, truth, _bound(times, informations, q, size, speed))


def _bound(times, informations, q, size, speed):
    d = informations.shape[1]
    P, bounds = np.diag([size**2, (10 * speed) ** 2] * d), []
    for dt, information in zip(np.diff(times, prepend=times[0]), informations, strict=True):
        F = np.kron(np.eye(d), [[1, dt], [0, 1]])
        P = F @ P @ F.T + q * np.kron(np.eye(d), [[dt**3 / 3, dt**2 / 2], [dt**2 / 2, dt]])
        P = np.linalg.inv(np.linalg.inv(P) + np.kron(information, [[1, 0], [0, 0]]))
        bounds.append(np.sqrt(P[::2, ::2].trace()))
    return np.array(bounds)
