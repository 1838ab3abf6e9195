"""What named targets cost: the time follows the readings, and not the tracks times the steps."""

import logging
import time

import numpy as np

import primex
from benchmarks.measure import alternate, report, report_ratio
from tests.support.logs import write_log
from tests.support.named import NO_PRIOR, line_of

READINGS = 3000


def log_of(scratch, targets, together):
    """As many readings whatever the targets: all of them in each step, or one in each."""
    noise = np.random.default_rng(0).normal(0, 0.5, (READINGS, 2))
    rows = [
        {"time": k // targets if together else k / targets, "sensor": "abc"[k % 3], "target": k % targets}
        | {"x": 10 * (k % targets) + dx, "y": dy}
        for k, (dx, dy) in enumerate(noise)
    ]
    return write_log(rows, scratch / f"{targets}-{together}.csv")


def named_targets(scratch, repeats=3):
    logging.disable(logging.WARNING)

    def contender(log, **options):
        def seconds():
            began = time.process_time()
            primex.simulate(line_of("position"), NO_PRIOR, measurements=log, **options)
            return (time.process_time() - began) / READINGS

        return seconds

    cases = {
        f"{count:,} targets, {'all' if together else 'one'} in a step": contender(
            log_of(scratch, count, together)
        )
        for count in (100, 1000)
        for together in (False, True)
    }
    cases["1,000 targets, free-running"] = contender(log_of(scratch, 1000, True), free_running=True)
    single, *others = alternate(contender(log_of(scratch, 1, True)), *cases.values(), repeats=repeats)
    for what, own in zip(cases, others, strict=True):
        report_ratio(f"CPU time for a reading, {what} / one target", own, single)
    summary = primex.simulate(line_of("position"), NO_PRIOR, measurements=log_of(scratch, 1000, True)).summary
    report(
        "1,000 targets in a step, bytes in a message",
        f"{summary['bytes_sent'] / summary['transmissions']:,.0f}",
    )
