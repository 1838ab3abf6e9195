"""Five nodes for days of their own time, on a quickened clock, with every fault that they must outlast."""

import contextlib
import json
import math
import os
import random
import re
import signal
import subprocess
import time
from collections import Counter
from datetime import UTC, datetime
from pathlib import Path

import numpy as np
import psutil

from benchmarks.measure import report
from benchmarks.soak import growth, resources
from primex.runs.store.stored import read_run
from tests.agents.test_bad_lines import NOISE
from tests.agents.test_unattended import fetch
from tests.support.commands import Background
from tests.support.folders import write
from tests.support.free_nodes import FILES, free_addresses, save_network

DAYS = float(os.environ.get("SOAK_DAYS", 3))
PERIOD = 30
PACE = 500
HOUR = 3600 // PERIOD
"""In steps."""
MOST_BYTES = 500_000
LASTING = "abc"
CLOCK = """\
import time
from agents.free.clocks import WallClock
time.time_ns = lambda real=time.time_ns: {start} + (real() - {start}) * {pace}
WallClock.pace = {pace}
WallClock.jump = lambda self: 0
"""


def place(moment):
    """Once round in twelve hours."""
    angle = moment / 43_200 * math.tau
    return 500 * math.cos(angle), 500 * math.sin(angle)


class Site:
    """It stands in for the sensors, and for a service manager that starts again whatever ends."""

    def __init__(self, stack):
        self._stack = stack
        self._start = time.time_ns()
        self._chance = random.Random(0)
        self.ports = dict(zip("abcde", free_addresses(5), strict=True))
        self.nodes = {}
        self.good_rows = Counter()
        self.starts = Counter()
        write("clock.py", CLOCK.format(start=self._start, pace=PACE))

    def now(self):
        return (self._start + (time.time_ns() - self._start) * PACE) / 1e9

    def keep_running(self):
        for name, port in self.ports.items():
            if name not in self.nodes or self.nodes[name].process.poll() is not None:
                assert name not in self.nodes or "Traceback" not in self.nodes[name].err, self.nodes[name].err
                options = (
                    f"--name={name} --out=disk/{name} --max-size={MOST_BYTES // 1000}kB --metrics={port}"
                )
                words = [
                    "node",
                    *FILES,
                    *options.split(),
                    "--exit-with-input",
                    "--plugin=clock.py",
                    "--method=primex-exact",
                ]
                self.nodes[name] = self._stack.enter_context(
                    Background(words, stdin=subprocess.PIPE, bufsize=0)
                )
                self.starts[name] += 1
                self.send(name, b'\0\xffboot v1.2, time unset\n{"time": 3, "x": 0, "y": 0}\ntime,x,y')

    def send(self, name, line):
        with contextlib.suppress(BrokenPipeError, ValueError):
            self.nodes[name].process.stdin.write(line + b"\n")

    def read(self, name, clock_error=0):
        now = self.now()
        x, y = (axis + self._chance.gauss(0, 1) for axis in place(now))
        if name == "b":
            line = f"{datetime.fromtimestamp(now, UTC):%H:%M:%S.%f},{x},{y}".encode()
        else:
            line = json.dumps({"time": round((now + clock_error) * 1000), "x": x, "y": y}).encode()
        self.send(name, line)
        self.good_rows[name] += 1
        if self._chance.random() < 0.2:
            garbage = self._chance.randbytes(9) + b'"'
            self.send(name, self._chance.choice([*NOISE, line, line, line[9:], garbage]))

    def cut_power(self, name):
        self.nodes[name].process.kill()
        self.nodes[name].process.wait()
        if Path(f"disk/{name}/run.json").exists():
            write(f"disk/{name}/run.json", b"")

    def warnings(self, name):
        with contextlib.suppress(OSError):
            text = fetch(f"http://{self.ports[name]}/metrics")[1]
            return re.findall(r'primex_warnings\{cause="(\w+)".*\} [1-9]', text)
        return []


def faults_at(step):
    """Each node's that should show as a warning."""
    hours = step / HOUR
    found = {(name, "storage") for name in "abcde" if 20 <= hours % 24 < 23}
    found |= {("b", "silent")} if 5 <= hours % 48 < 18 else set()
    return found | ({("c", "clock"), ("c", "silent")} if 8 <= hours % 12 < 10 else set())


def upset(site, step):
    if ("a", "storage") not in faults_at(step):
        Path("disk/ballast").unlink(missing_ok=True)
    else:
        with contextlib.suppress(OSError), Path("disk/ballast").open("ab") as ballast:
            ballast.write(bytes(2**23))
    if step % (7 * HOUR) == 7 * HOUR - 1:
        site.cut_power("d")
    if step % (5 * HOUR) == 5 * HOUR - 1:
        process = site.nodes["e"].process
        process.send_signal(signal.SIGHUP) if site.starts["e"] % 2 else process.stdin.close()


@contextlib.contextmanager
def small_disk():
    if os.geteuid():
        raise SystemExit("This soak mounts a small disk, and so needs root.")
    Path("disk").mkdir()
    subprocess.run(["mount", "-t", "tmpfs", "-o", "size=6m", "none", "disk"], check=True)
    try:
        yield
    finally:
        subprocess.run(["umount", "--lazy", "disk"], check=True)


def size_of(folder):
    with contextlib.suppress(OSError):
        return sum(file.stat().st_size for file in Path(folder).rglob("*"))
    return 0


def soak_unattended(scratch):
    nodes = {name: {"sensor": {"kind": "position", "sigma": 1.0}} for name in "abcde"}
    with contextlib.chdir(scratch), small_disk(), contextlib.ExitStack() as stack:
        motion = {"kind": "constant-velocity", "q": 1e-6}
        save_network(nodes, ["ab", "bc", "cd", "de", "ea"], PERIOD, motion=motion)
        site = Site(stack)
        site.keep_running()
        for node in site.nodes.values():
            node.until(lambda node=node: node.out)
        samples, largest, alarms = run_through(site)
        printed = {name: site.nodes[name].stop().lines() for name in LASTING}
        for name in "de":
            site.nodes[name].process.terminate()
            site.nodes[name].process.wait(30)
        is_sound = judge(site, printed, largest, alarms)
        if growth("nodes", np.array(samples)) or not is_sound:
            raise SystemExit("The soak failed.")


def run_through(site):
    samples = []
    largest = 0
    alarms = Counter()
    began = site.now()
    for step in range(round(DAYS * 24 * HOUR)):
        time.sleep(max(0, began + step * PERIOD - site.now()) / PACE)
        faults = faults_at(step)
        upset(site, step)
        site.keep_running()
        for name in "abcde":
            if (name, "clock") in faults:
                site.read(name, clock_error=-600)
            elif (name, "silent") not in faults:
                site.read(name)
        if step % HOUR == HOUR - 10:  # Late in the hour, when a fault has lasted or has long ended.
            samples.append([resources(psutil.Process(site.nodes[name].process.pid)) for name in LASTING])
            largest = max(largest, *(size_of(f"disk/{name}") for name in "abcde"))
            shown = {(name, cause) for name in LASTING for cause in site.warnings(name)}
            due = {fault for fault in faults if fault[0] in LASTING}
            alarms.update(right=len(shown & due), missed=len(due - shown))
            alarms.update(f"false {cause}" for _, cause in shown - due)
    return samples, largest, alarms


def judge(site, printed, largest, alarms):
    times = [[line["time"] for line in lines] for lines in printed.values()]
    missing = max(round((own[-1] - own[0]) / PERIOD) + 1 - len(own) for own in times)
    fixes = [line for lines in printed.values() for line in lines if line["fix"]]
    errors = np.array([math.dist((line["x"], line["y"]), place(line["time"])) for line in fixes])
    sigmas = errors / np.sqrt([line["cov_x_x"] for line in fixes])
    fates = json.loads(Path("disk/a/summary.json").read_text())
    used = fates["sensors"]["a"]["readings"]
    parts = [path.parent for path in Path("disk").rglob("run.json")]
    stored = sum(len(read_run(part).times) for part in parts)
    report(
        f"{DAYS:g} days", f"{len(times[0]):,} steps, at most {missing} missing; starts {dict(site.starts)}"
    )
    report(
        "  fixes",
        f"{len(fixes) / sum(map(len, times)):.2%} of the estimates",
    )
    report("  their errors", f"median {np.median(errors):.2f} m, at worst {sigmas.max():.1f} sigmas")
    report(
        "  node a", f"used {used:,} of {site.good_rows['a']:,} good rows; ignored {fates['ignored_readings']}"
    )
    report(
        "  folders",
        f"at most {largest:,} of {MOST_BYTES:,} bytes; {len(parts)} parts open, with {stored:,} steps",
    )
    report("  hourly warnings", str(dict(alarms)))
    return largest <= MOST_BYTES and sigmas.max() < 6 and not alarms["missed"] and used <= site.good_rows["a"]
