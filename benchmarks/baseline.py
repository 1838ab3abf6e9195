"""This checkout beside one of release 0.1 in PRIMEX_BASELINE, or of 0.2 in PRIMEX_BASELINE_2."""

import contextlib
import os
import subprocess
import sys
from functools import partial
from pathlib import Path

import primex
from benchmarks.measure import alternate, report, report_ratio, summary_of

# It stays alive between runs, so that many short ones can alternate.
WORKER = """
import logging, sys, time, primex_app, primex
logging.disable()
for line in sys.stdin:
    began = time.process_time()
    result = {}
    print(time.process_time() - began, result["rmse"], flush=True)
"""
SIMULATIONS = {
    "grid40": "steps=60",
    "grid40, primex-exact": "steps=40, method='primex-exact'",
    "mixed6": "'mixed6', steps=150",
    "ring8, from a log": "'ring8', rounds=2, measurements='log/measurements.csv', truth='log/truth.csv'",
}


def one_target(scratch):
    summary_of("simulate", "--topology=ring8", "--steps=300", "--out=log", cwd=scratch)
    for what, arguments in SIMULATIONS.items():
        against_baseline(
            scratch, f"simulate on {what}", f"primex.simulate({arguments}).summary", "at most 1", 25
        )
    if checkouts := both_checkouts("launch on grid40"):
        launch = partial(summary_of, "launch", "--steps", 60, cwd=scratch)
        runs = alternate(*(partial(launch, env=environment(each)) for each in checkouts), repeats=5)
        times = [[summary["seconds_per_step"] for summary in own] for own in runs]
        report_ratio("launch on grid40 / the baseline's", *times, "at most 1.05")


def against_baseline(scratch, what, expression, target, repeats=5, release="0.1"):
    """The CPU time of an expression that gives a dictionary, whose `rmse` must be the same in both."""

    def run(worker):
        worker.stdin.write(b"\n")
        return [*map(float, worker.stdout.readline().split())]

    with contextlib.ExitStack() as stack:
        command = [sys.executable, "-c", WORKER.format(expression)]
        options = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "bufsize": 0, "cwd": scratch}
        workers = [
            stack.enter_context(subprocess.Popen(command, env=environment(each), **options))
            for each in both_checkouts(what, release)
        ]
        runs = alternate(*(partial(run, worker) for worker in workers), repeats=repeats + 1)
    if runs:
        # The first run of each includes its imports.
        (times, errors), (earlier_times, earlier_errors) = (zip(*own[1:], strict=True) for own in runs)
        assert errors == earlier_errors, "the results differ"
        report_ratio(f"{what} / the baseline's", times, earlier_times, target)


def both_checkouts(what, release="0.1"):
    variable = {"0.1": "PRIMEX_BASELINE", "0.2": "PRIMEX_BASELINE_2"}[release]
    if baseline := os.environ.get(variable):
        return [Path(primex.__file__).parents[1], Path(baseline).resolve()]
    report(what, f"not measured. Set {variable} to a checkout of release {release}.")
    return []


def environment(checkout):
    return os.environ | {"PYTHONPATH": str(checkout)}
