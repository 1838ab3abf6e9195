"""How often health warns without cause, how often it names a planted fault, and what it costs."""

import itertools
import logging
import time
from collections import Counter

import numpy as np

import primex
from benchmarks.measure import alternate, report, report_ratio
from primex.inputs.setup_files import load_scenario, load_topology
from primex.runs.engine import Engine
from primex.runs.job import prepare
from primex.settings import Settings
from primex.simulation.rounds import Simulator
from primex.simulation.sharing import SharedEstimators
from tests.support.faults import OF_ALL, OF_ONE_SENSOR, is_rightly_named, planted
from tests.support.trials import METHODS


def well_modelled(seed):
    """A target and readings drawn from the very models that the filter uses."""
    random = np.random.default_rng(seed)
    method = (*METHODS, "local")[seed % 7]
    count, steps = [(1, 40), (2, 10), (4, 30), (5, 100), (12, 30), (3, 400)][seed % 6]
    if seed % 100 == 99:
        count, steps = (4, 3000) if seed % 200 == 99 else (150, 40)
    # A lone sensor must be able to fix a position, or else the warning is a true one.
    alone = method == "local" or count < 4
    kind = str(random.choice(["position", "range-bearing", *([] if alone else ["range", "bearing", "tdoa"])]))
    sigma = {"range-bearing": [1.0, 0.01], "bearing": 0.01}.get(kind, 1.0)
    nodes = {
        f"s{k}": {
            "position": (random.uniform(150, 250) * np.array([np.cos(turn), np.sin(turn)])).tolist(),
            "sensor": {"kind": kind, "sigma": sigma, "detection_probability": float(random.choice([1, 0.6]))}
            | ({"reference": f"s{(k + 1) % count}"} if kind == "tdoa" else {}),
        }
        for k, turn in enumerate(2 * np.pi * (np.arange(count) + random.uniform(-0.2, 0.2, count)) / count)
    }
    links = [[f"s{k}", f"s{k + 1}"] for k in range(count - 1)]
    scenario = {
        # The target wanders some 50 m in the whole run.
        "motion": {"kind": "constant-velocity", "q": 3 * 50**2 / steps**3},
        "prior": {"mean": [0, 0, 0, 0], "variance": [25, 1, 25, 1]},
    } | ({"outlier_sigmas": float(random.choice([3, 4]))} if random.integers(2) else {})
    settings = {
        "method": method,
        "rounds": int(random.integers(1, 4)),
        "drop": float(random.choice([0, 0.3])),
    }
    return primex.simulate({"nodes": nodes, "links": links}, scenario, steps=steps, seed=seed, **settings)


def false_warnings(scratch, runs=350):
    logging.disable(logging.WARNING)
    causes = [[each["cause"] for each in well_modelled(seed).summary["warnings"]] for seed in range(runs)]
    warned = {seed: each for seed, each in enumerate(causes) if each}
    report("well-modelled runs with a warning", f"{len(warned)} of {runs} {warned or ''}", "under 1 %")


def planted_faults(scratch, seeds=range(100, 110)):
    logging.disable(logging.WARNING)
    counts = Counter()
    for fault, seed in itertools.product((*OF_ONE_SENSOR, *OF_ALL), seeds):
        trial = planted(fault, seed, steps=80)
        warnings = trial.run(scratch, rounds=2).summary["warnings"]
        counts[fault, "found"] += bool(warnings)
        counts[fault, "named"] += is_rightly_named(fault, warnings)
        if seed == seeds[-1]:
            report(fault, f"found {counts[fault, 'found']}, named {counts[fault, 'named']} of {len(seeds)}")


def cost(scratch):
    def seconds(judged):
        job = prepare(load_topology("grid40"), load_scenario(None), Settings.checked({}), steps=64)
        engine = Engine(job, Simulator(SharedEstimators(job.plan), keeps_health=judged))
        engine.recorder.monitor = engine.recorder.monitor if judged else None
        began = time.process_time()
        engine.run()
        return time.process_time() - began

    with_it, without = alternate(lambda: seconds(True), lambda: seconds(False), repeats=15)
    report_ratio("grid40 with health / without", with_it, without, "under 1.05")
