"""This checkout beside another one, which PRIMEX_BASELINE names."""

import os
import subprocess
import sys
from functools import partial
from pathlib import Path

import primex
from benchmarks.measure import alternate, report, report_ratio

TIMED = (
    "import time, primex_app, primex; primex.study(methods='local', runs=2, steps=2);"
    "primex.simulate(steps=2);"
    "began = time.process_time(); result = {}; print(time.process_time() - began, result['rmse'])"
)


def one_target(scratch):
    against_baseline(scratch, "simulate on grid40", "primex.simulate(steps=300).summary", "at most 1.05", 9)


def against_baseline(scratch, what, expression, target, repeats=5):
    """The CPU time of an expression that gives a dictionary, whose `rmse` must be the same in both."""

    def run(checkout):
        options = {"cwd": scratch, "env": os.environ | {"PYTHONPATH": str(Path(checkout).resolve())}}
        printed = subprocess.check_output([sys.executable, "-c", TIMED.format(expression)], **options)
        return [*map(float, printed.split())]

    here = Path(primex.__file__).parents[1]
    if not (baseline := os.environ.get("PRIMEX_BASELINE")):
        return report(what, f"{run(here)[0]:.3g} s. For a ratio, set PRIMEX_BASELINE to a checkout of 0.1.")
    ours, theirs = alternate(partial(run, here), partial(run, baseline), repeats=repeats)
    (times, errors), (earlier_times, earlier_errors) = zip(*ours, strict=True), zip(*theirs, strict=True)
    assert errors == earlier_errors, "the results differ"
    return report_ratio(f"{what} / the baseline's", times, earlier_times, target, "s", 1)
