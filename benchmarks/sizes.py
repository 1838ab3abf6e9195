"""How time, memory and traffic grow with nodes, sensors and rows."""

import subprocess
from types import SimpleNamespace

import numpy as np

import primex
from benchmarks.measure import PRIMEX, alternate, report, report_ratio, timed, with_peak_memory
from primex.inputs.setup_files import load_scenario
from primex.methods.method import Method
from primex.networks.generators import generate
from primex.networks.toml_text import as_toml
from primex.runs.engine import Engine
from primex.runs.job import prepare
from primex.settings import Settings


def network_file(scratch, nodes, sensors):
    """A geometric network with grid40's 6.85 neighbours."""
    path = scratch / f"network-{nodes}-{sensors}.toml"
    path.write_text(as_toml(generate("geometric", nodes, sensors).document()))
    return path


def nodes(scratch):
    def run(count, *arguments):
        summary, peak = with_peak_memory("simulate", "--steps", 30, "--topology", files[count], *arguments)
        return summary["seconds_per_step"] / count, (peak - empty) / count

    files = {count: network_file(scratch, count, 9) for count in (1_000, 10_000)}
    empty = with_peak_memory("simulate", "--topology", "line5")[1]
    for trigger in ("novelty", "always"):
        small, large = map(
            np.array, alternate(*(lambda n=n, t=trigger: run(n, "--trigger", t) for n in files), repeats=5)
        )
        what = f"10,000 / 1,000 nodes, {trigger}"
        report_ratio(f"{what}, time per node and step", large[:, 0], small[:, 0], "at most 1.3", "us", 1e6)
        report_ratio(f"{what}, memory per node", large[:, 1], small[:, 1], "at most 1.3", "kB", 1e-3)


def show(scratch):
    """Geometric networks, with a sensor on 9 nodes in 40. One-way links point either way at random."""

    def run(path):
        return timed(subprocess.run, [*PRIMEX, "topology", "show", path], check=True, capture_output=True)

    generator = np.random.default_rng(0)
    for directed in (False, True):
        paths = {count: scratch / f"show-{count}.toml" for count in (1_000, 10_000)}
        for count, path in paths.items():
            network = generate("geometric", count).document()
            links = generator.permuted(network["links"], axis=1).tolist()
            path.write_text(as_toml(network | {"directed": directed, "links": links}))
        small, large = alternate(*(lambda path=path: run(path) for path in paths.values()), repeats=5)
        what = f"topology show, 10,000 / 1,000 nodes, {'one' if directed else 'two'}-way"
        report_ratio(what, large, small, "3 s at 10,000", "s", 1)


def rows(scratch):
    """Rows for the four sensors of ring8, replayed whole."""
    generator, sensors = np.random.default_rng(0), primex.load_topology("ring8").sensors
    for count in (100_000, 1_000_000):
        with (scratch / f"{count}.csv").open("w") as file:
            file.write("time,sensor,x,y\n")
            for k, (x, y) in enumerate(generator.normal(0, 10, (count, 2))):
                file.write(f"{k // 4},{sensors[k % 4]},{k // 4 * 100 + x:.3f},{k // 4 * 100 + y:.3f}\n")

    def run(count):
        peaks = []
        arguments = (
            "simulate",
            "--topology",
            "ring8",
            "--rounds",
            2,
            "--measurements",
            scratch / f"{count}.csv",
        )
        return timed(lambda: peaks.append(with_peak_memory(*arguments)[1])), peaks[0]

    small, large = map(np.array, alternate(lambda: run(100_000), lambda: run(1_000_000), repeats=3))
    report_ratio("1,000,000 / 100,000 rows, time", large[:, 0], small[:, 0], "10", "s", 1)
    report_ratio("1,000,000 / 100,000 rows, peak memory", large[:, 1], small[:, 1], "at most 10", "MB", 1e-6)


def steady_traffic(topology, method):
    """Bytes per message and per step, in the first step with a full window, or with no code the fourth."""
    job = prepare(
        topology, load_scenario(None), Settings(method), steps=17 if Method.registry[method].sends_code else 4
    )
    sizes = []
    counter = SimpleNamespace(record=lambda outcome: sizes.append((outcome.size, outcome.transmissions)))
    Engine.simulating(job, compare=False).run([counter])
    size, messages = sizes[-1]
    return size / messages, size


def traffic(scratch):
    methods = [name for name, method in Method.registry.items() if method.schedule == "rounds"]
    for sensors in (9, 90, 900):
        network = generate("random", 1000, sensors)
        for method in methods:
            each, total = steady_traffic(network, method)
            report(
                f"1,000 nodes, {sensors} sensors, {method}",
                f"{each:,.0f} B a message, {total / 1e3:,.0f} kB a step",
            )
    grid, order = primex.load_topology("grid40"), np.random.default_rng(0).permutation(40)
    relays = [grid.names[k] for k in order if grid.names[k] not in grid.sensors]
    for added in (0, 6, 12, 16, 18, 20, 22, 24, 26, 28, 31):
        network = primex.load_topology(grid, relays[:added])
        exact, consensus = (
            steady_traffic(network, method)[1] for method in ("primex-exact", "primex-consensus")
        )
        report(f"grid40 with {9 + added} sensors, bytes of exact / consensus", f"{exact / consensus:.2f}")
