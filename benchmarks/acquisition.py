"""How many of the seeded tracking problems are lost, with acquisition and without."""

import contextlib
import logging

import primex
from benchmarks.measure import report
from tests.support.trials import trial

TRIALS = 200


def acquisition(scratch):
    logging.disable(logging.WARNING)
    lost, textbook = [], []
    for seed in range(TRIALS):
        problem = trial(seed)
        if problem.is_lost(problem.run(scratch)):
            lost.append(seed)
        if "prior" in problem.scenario:
            problem.scenario["acquire"] = False
            textbook.append(True)
            with contextlib.suppress(primex.RunError):
                textbook[-1] = problem.is_lost(problem.run(scratch))
    logging.disable(logging.NOTSET)
    report(f"lost of {TRIALS} tracks", f"{len(lost)} {lost or ''}", "none")
    report(f"lost with acquire = false, of the {len(textbook)} that have a prior", sum(textbook))
