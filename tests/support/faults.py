"""Seeded recordings with one planted fault, made with no code of primex's."""

import numpy as np

from tests.support.trials import METHODS, Trial, reading

SIGMAS = {"range": 0.1, "bearing": 0.01, "tdoa": 0.1, "x": 0.3, "y": 0.3}
KINDS = ("range", "position", "range-bearing", "bearing", "tdoa")
OF_ONE_SENSOR = ("unit", "bias", "clock", "stuck", "sigma", "outliers")
OF_ALL = ("all-unit", "all-sigma", "all-outliers", "q", "targets")
PERIOD = 0.2


def planted(fault, seed, steps=120, begins=0, **fixed):
    """The fault is None or one of the above, and lasts from step `begins`. A lone bad sensor is "s1"."""
    random = np.random.default_rng(seed)
    about = {
        "kind": KINDS[seed % len(KINDS)],
        "count": int(random.integers(4, 8)),
        "method": METHODS[random.integers(len(METHODS))],
        "outlier_rule": bool(random.integers(2)) and "outliers" not in (fault or ""),
    } | fixed
    if fault in ("unit", "all-unit") and about["kind"] == "bearing":  # Degrees are refused at input.
        about["kind"] = "range"
    kind, count = about["kind"], about["count"]
    turns = 2 * np.pi * (np.arange(count) + random.uniform(-0.3, 0.3, count)) / count
    sites = np.column_stack([np.cos(turns), np.sin(turns)]) * random.uniform(15, 25, (count, 1))
    phase, size = random.uniform(0, 7), random.uniform(0, 1)

    def place(time):
        return np.array([9 * np.cos(0.25 * time + phase), 7 * np.sin(0.3 * time + phase)])

    nodes, rows, last = {}, [], {}
    for step in range(steps):
        for k, site in enumerate(sites):
            name, time = f"s{k}", step * PERIOD
            own = (fault or "").removeprefix("all-") if step >= begins and (k == 1 or fault in OF_ALL) else ""
            target = place(time - (0.4 + 0.6 * size) * (own == "clock"))
            if own == "targets" and random.random() < 0.5:
                target = -target + 3
            z = reading(kind, target, site, sites[k - 1])
            sigmas = np.array([SIGMAS[column] for column in z])
            values = np.array([*z.values()]) + random.normal(0, sigmas) * (
                3 + 3 * size if own == "sigma" else 1
            )
            if own == "bias":
                values[0] += (5 + 25 * size) * sigmas[0]
            if own == "outliers" and random.random() < 0.08:
                values[0] += random.uniform(15, 60) * sigmas[0]
            if own == "unit":
                values *= [1 if c == "bearing" else (1000, 100, 1 / 0.3048)[seed % 3] for c in z]
            last[name] = last.get(name, values) if own == "stuck" else values
            rows.append((round(time, 6), name, dict(zip(z, last[name].tolist(), strict=True))))
            keys = {"reference": f"s{(k - 1) % count}"} if kind == "tdoa" else {}
            nodes[name] = {
                "position": site.tolist(),
                "sensor": {"kind": kind, "sigma": sigmas.tolist(), **keys},
            }

    truth = np.array([place(step * PERIOD) for step in range(steps)])
    velocity = (truth[1] - truth[0]) / PERIOD
    scenario = {
        "motion": {"kind": "constant-velocity", "q": 0.001 if fault == "q" else 0.5},
        "prior": {"mean": np.column_stack([truth[0], velocity]).ravel().tolist(), "variance": [1.0] * 4},
    } | ({"outlier_sigmas": 4} if about["outlier_rule"] else {})
    links = [[f"s{k}", f"s{(k + 1) % count}"] for k in range(count if count > 2 else count - 1)]
    return Trial(about, {"links": links, "nodes": nodes}, scenario, rows, truth, np.zeros(steps))


def is_rightly_named(fault, warnings):
    """The cause is the planted one, and no other cause or sensor is blamed."""
    causes = [each for each in warnings if each["cause"] not in ("lost", "prior", "acquiring", "ambiguous")]
    if fault == "targets":
        return any("not to be trusted" in each["text"] for each in causes)
    right = {each["cause"] for each in causes} == {fault.removeprefix("all-")}
    return right and (fault in OF_ALL or all(each["sensors"] == ["s1"] for each in causes))
