"""Ratios from alternating runs, so that the machine's mood falls on both sides alike."""

import json
import statistics
import subprocess
import sys
import time

PRIMEX = [sys.executable, "-m", "primex_app"]


def alternate(*contenders, repeats=7):
    """Each contender's results, from rounds in which every one runs once."""
    return [*zip(*([contender() for contender in contenders] for _ in range(repeats)), strict=True)]


def spread(values):
    """The median, with the least and the greatest."""
    return f"{number(statistics.median(values))} ({number(min(values))} to {number(max(values))})"


def number(value):
    return f"{value:,.0f}" if value >= 100 else f"{value:.3g}"


def report_ratio(what, above, below, target="", unit="ms", scale=1e3):
    ratios = [a / b for a, b in zip(above, below, strict=True)]
    sides = " / ".join(number(statistics.median(values) * scale) for values in (above, below))
    report(what, f"{spread(ratios)}   [{sides} {unit}]", target)


def report(what, value, target=""):
    print(f"{what}: {value}" + (f"   target: {target}" if target else ""), flush=True)


def timed(function, *arguments, **options):
    began = time.perf_counter()
    function(*arguments, **options)
    return time.perf_counter() - began


def cpu_timed(function, *arguments, **options):
    began = time.process_time()
    function(*arguments, **options)
    return time.process_time() - began


def summary_of(*arguments, **options):
    return json.loads(subprocess.check_output([*PRIMEX, *map(str, arguments), "--json"], **options))


def with_peak_memory(*arguments):
    """A command's summary, and its peak resident bytes."""
    measured = (
        "import atexit, re, sys, primex_app;"
        "atexit.register(lambda: print(re.search(r'VmHWM:\\s*(\\d+)', open('/proc/self/status').read())[1]));"
        "primex_app.main()"
    )
    command = [sys.executable, "-c", measured, *map(str, arguments), "--json"]
    summary, peak = subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout.splitlines()
    return json.loads(summary), int(peak) * 1024
