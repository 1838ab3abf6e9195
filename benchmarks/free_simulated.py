"""Simulated free-running nodes on grid40, beside the same runs in 7 rounds and the central filter."""

import numpy as np
from scipy.special import stdtrit

from benchmarks.measure import report
from primex.inputs.setup_files import load_scenario, load_topology
from primex.plan import Plan
from primex.settings import Settings
from primex.studies.design import Task
from primex.studies.trial import run_task

METHODS = ("primex-consensus", "primex-gossip", "primex-exact", "primex-shares")
LINKS = {"free_running": True, "delay": 0.02, "jitter": 0.01}
SLOW = {"delay": 1.5, "jitter": 0.3}
HARDSHIPS = {
    "30 % loss": {"drop": 0.3},
    "clocks ±100 ms": {"clock_offset": 0.1},
    "links of 1.2 to 1.8 s": SLOW,
    "all three": {"drop": 0.3, "clock_offset": 0.1, **SLOW},
}
DRAWS, RUNS, STEPS = 4, 250, 30
"""Each draw of delays, losses and clocks carries its own runs in one pass, since no reading changes them."""


def accuracy(scratch):
    central = _runs("centralized")
    for method in METHODS:
        free, rounds = _runs(method, **LINKS), _runs(method)
        report(f"{method}: rmse", f"{free['rmse'].mean():.3f} m")
        report("  over that in 7 rounds", _interval(free["rmse"] / rounds["rmse"]))
        report("  over centralized", _interval(free["rmse"] / central["rmse"]))
        report(
            "  messages in a step",
            f"{free['messages'].mean():.0f}",
            f"{rounds['messages'].mean():.0f}, as in rounds",
        )


def honesty(scratch):
    for title, hardship in HARDSHIPS.items():
        for method in METHODS:
            free = _runs(method, **LINKS | hardship)
            report(
                f"{title}, {method}: NEES",
                f"{_interval(free['nees'])}, at {free['rmse'].mean():.2f} m",
                "1.1",
            )


def _runs(method, **settings):
    """The means of each draw."""
    plan = Plan.of(
        load_topology("grid40"), load_scenario(None), Settings.checked({"method": method, **settings})
    )
    seeds = [range(k * RUNS, (k + 1) * RUNS) for k in range(DRAWS)]
    trials = [run_task(Task(plan.document(), STEPS, own, batched=True, timed=False)) for own in seeds]
    rmse, nees, rate = np.mean([trial[:3] for trial in trials], axis=2).T
    return {"rmse": rmse, "nees": nees, "messages": rate * plan.chances * plan.node_count}


def _interval(values):
    half = stdtrit(DRAWS - 1, 0.975) * values.std(ddof=1) / np.sqrt(DRAWS)
    return f"{values.mean():.3f} ± {half:.3f}"
