"""The scoreboard: each recording and case that has a truth, run as given and after `fit`.

Nothing here sees the truth but the scoring. PRIMEX_FIELD picks runs by a regular expression.
"""

import logging
import os
import re
import time
import tomllib
from concurrent.futures import ProcessPoolExecutor

import numpy as np

import primex
from tests.support.folders import CASES, RECORDINGS

GUESS = {"motion": {"kind": "constant-velocity", "q": 1.0}}
# Their topologies were calibrated against the truth, so they start again from a guess, with no scenario.
CALIBRATED = ("uwb-trolley", "uwb-labyrinth", "tiers-moving")
HANYANG = primex.LogFormat(
    {"time": ["field.stamp", "timestamp"], "sensor": "field.id", "range": "field.distanceFromTag"}
)


def folders():
    truths = [
        *RECORDINGS.glob("*/truth.csv"),
        *RECORDINGS.glob("*/trajectory.csv"),
        *CASES.glob("*/*/truth.csv"),
    ]
    return sorted(path.parent for path in truths if path.parent.parent.name != "files")


def setup_of(folder):
    """The topology, the scenario, the options for the logs, and the truth."""
    topology = tomllib.loads((folder / "topology.toml").read_text())
    scenario = tomllib.loads(path.read_text()) if (path := folder / "scenario.toml").exists() else GUESS
    if folder.name in CALIBRATED:
        scenario = GUESS
        for node in topology["nodes"].values():
            node["sensor"] = {"kind": "range", "sigma": 0.1}
    if (folder / "trajectory.csv").exists():
        logs = {"measurements": sorted(folder.glob("A*.csv")), "log_format": HANYANG}
        return topology, scenario, logs, folder / "trajectory.csv"
    return topology, scenario, {"measurements": folder / "measurements.csv"}, folder / "truth.csv"


def scored(topology, scenario, truth, **logs):
    """A central run's summary, with the error that it claims over the real one as `claimed`."""
    result = primex.simulate(topology, scenario, truth=truth, method="centralized", **logs)
    axes = [result.state.index(axis) for axis in "xyz" if axis in result.state]
    claimed, real = [], []
    for track in result.tracks.values() or [result]:
        errors = (track.means[:, 0] - track.truth)[:, axes]
        variances = track.covariances[:, 0].diagonal(0, 1, 2)[:, axes] * np.isfinite(errors)
        known = np.isfinite(errors[:, 0])
        claimed += [*variances[known].sum(axis=1)]
        real += [*np.nansum(errors[known] ** 2, axis=1)]
    # By medians, so that the first steps of an unknown start do not decide it.
    return result.summary | {"claimed": np.sqrt(np.median(claimed) / np.median(real)) if real else None}


def described(summary):
    warnings = [
        each["cause"]
        + "~" * bool(each["withdrawn"])
        + "!" * ("trust" in each["text"])
        + "".join(f":{name}" for name in whose)
        for each in summary["warnings"]
        for whose in [(each["sensors"] + each["targets"])[:3]]
    ]
    if summary.get("named_targets") is False:
        figures = summary["gospa"], summary["tracks"], summary["identity_switches"], summary["idf1"]
        return "GOSPA {:.3g}, {} labels, {:g} switches, IDF1 {:.2f}   ".format(*figures) + " ".join(warnings)
    claimed = f"{summary['claimed']:5.2f}" if summary["claimed"] else "    -"
    return f"{summary['rmse']:9.4g} {100 * summary['coverage']:5.0f} % {claimed}   {' '.join(warnings)}"


def lines_of(folder):
    logging.disable(logging.WARNING)
    topology, scenario, logs, truth = setup_of(folder)
    lines = [f"{folder.name:18} given  {described(scored(topology, scenario, truth, **logs))}"]
    began = time.process_time()
    try:
        fit = primex.fit(topology, scenario, **logs)
    except primex.InputError as error:
        return [*lines, f"{'':18} not fitted: {str(error).partition(': ')[2][:90]}"]
    seconds = time.process_time() - began
    return [
        *lines,
        f"{seconds:16.0f} s fitted {described(scored(fit.topology, fit.scenario, truth, **logs))}",
    ]


def scoreboard(scratch):
    chosen = [folder for folder in folders() if re.search(os.environ.get("PRIMEX_FIELD", ""), str(folder))]
    if not chosen:
        print(f"field: not measured. There are no recordings in {RECORDINGS}.")
        return
    print(f"{'':25} error (m) covered claimed/real, warnings (! not to be trusted, ~ withdrawn)")
    with ProcessPoolExecutor(2) as pool:
        for lines in pool.map(lines_of, chosen):
            print(*lines, sep="\n", flush=True)


def networks(scratch):
    """The methods beside the centralized filter, after a fit that has not seen the truth."""
    logging.disable(logging.WARNING)
    for name, rounds in (("uwb-trolley", 4), ("uwb-labyrinth", 2)):
        if not (folder := RECORDINGS / name).exists():
            continue
        topology, scenario, logs, truth = setup_of(folder)
        fit = primex.fit(topology, scenario, **logs)
        for method in (
            "centralized",
            "primex-shares",
            "primex-exact",
            "primex-consensus",
            "hybrid-consensus",
            "ci-uniform",
            "kalman-consensus",
        ):
            run = primex.simulate(
                fit.topology, fit.scenario, **logs, truth=truth, method=method, rounds=rounds
            ).summary
            size = run["bytes_sent"] / run["steps"] / 1e3
            print(
                f"{name}, {method}: {run['rmse']:.4f} m, coverage {run['coverage']:.1%}, {size:.2f} kB",
                flush=True,
            )
