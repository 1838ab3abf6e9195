"""Long runs, whose length SOAK_STEPS sets, while nodes are killed, frozen and restarted at random."""

import contextlib
import json
import multiprocessing
import os
import random
import signal
import subprocess
import time
from collections import Counter

import numpy as np
import psutil

import primex
from agents.agent import AgentOptions, run_agent
from benchmarks.measure import PRIMEX, report
from benchmarks.processes import running
from primex.bus.addresses import Address
from tests.support.commands import Background
from tests.support.free_nodes import FILES, PERIOD, save_network

STEPS = int(os.environ.get("SOAK_STEPS", 10_000))


def soak(scratch):
    soak_in_rounds(scratch, "grid40", "primex-consensus", STEPS)


def soak_small(scratch):
    """Steps are far quicker here, so a leak in each step shows sooner."""
    soak_in_rounds(scratch, "ring8", "primex-exact", 2 * STEPS)


def soak_in_rounds(scratch, topology, method, steps):
    folder = scratch / method
    samples, upsets = run_with_upsets(folder, topology, method, steps)
    summary = json.loads((folder / "summary.json").read_text())
    table = np.loadtxt(folder / "estimates.csv", delimiter=",", skiprows=1, usecols=(0, *range(6, 16)))
    covariances = np.zeros((len(table), 4, 4))
    covariances[:, *np.triu_indices(4)] = table[:, 1:]
    smallest = np.linalg.eigvalsh(covariances, "U").min()
    missing = steps - len(np.unique(table[:, 0]))
    report(f"{topology}, {method}", f"{upsets}; {missing} steps missing; smallest eigenvalue {smallest:.3g}")
    report(
        "  summary",
        f"RMSE {summary['rmse']:.2f} m, NEES {summary['nees']:.2f}, {summary['rejected_messages']}",
    )
    leaks = [growth(name, np.array(rows)) for name, rows in samples.items()]
    if missing or smallest <= 0 or any(leaks):
        raise SystemExit("The soak failed.")


def growth(name, samples):
    """Compare each process's second fifth of the run with its last. The first is warm-up."""
    fifths = np.array_split(samples, 5)
    early, late = np.median(fifths[1], axis=0), np.median(fifths[4], axis=0)
    memory, descriptors = (late - early).max(axis=0)
    sizes = ", ".join(f"{np.median(fifth, axis=0)[:, 0].max() / 1e6:.2f}" for fifth in fifths)
    level = f"{sizes} MB resident in each fifth, {early[:, 1].max():.0f} descriptors"
    report(f"  {name} ({level})", f"grew by at most {memory / 1e6:.2f} MB and {descriptors:.0f} descriptors")
    return memory > 2e6 or descriptors > 4


def run_with_upsets(folder, topology, method, steps):
    """Half of the nodes live through the whole run, and show whether anything leaks."""
    command = [
        *PRIMEX,
        "launch",
        f"--topology={topology}",
        f"--steps={steps}",
        f"--method={method}",
        f"--out={folder}",
        "--round-timeout=1",
        "--json",
    ]
    chance, upsets, started = random.Random(0), {"kills": 0, "freezes": 0}, []
    samples = {"coordinator": [], "nodes": []}
    with psutil.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL) as launcher:
        try:
            while not (folder / "run.json").exists() and launcher.poll() is None:
                time.sleep(0.05)
            run = json.loads((folder / "run.json").read_text())
            nodes = {name: psutil.Process(pid) for name, pid in run["pids"].items()}
            victims = chance.sample(sorted(nodes), len(nodes) // 2)
            watched = {
                "coordinator": [launcher],
                "nodes": [p for name, p in nodes.items() if name not in victims],
            }
            while launcher.poll() is None:
                taken = {key: [resources(p) for p in group] for key, group in watched.items()}
                for key, rows in taken.items():
                    samples[key].append(rows)
                name, freeze = chance.choice(victims), chance.random() < 0.25
                upsets["freezes" if freeze else "kills"] += 1
                (nodes[name].suspend if freeze else nodes[name].kill)()
                time.sleep(chance.uniform(0.2, 2.5))
                if freeze:
                    nodes[name].resume()
                else:
                    agent = [*PRIMEX, "agent", f"--name={name}", f"--coordinator={run['bus']}"]
                    started.append(psutil.Popen(agent, stderr=subprocess.DEVNULL))
                    nodes[name] = started[-1]
                time.sleep(1)
        except psutil.NoSuchProcess:
            launcher.wait(10)  # The run has just ended, or this raises.
        finally:
            for process in (launcher, *started):
                if process.poll() is None:
                    process.kill()
                    process.wait()
    return samples, counted(upsets)


def soak_rejoins(scratch):
    """Forked agents start at once, so three nodes can be killed and rejoin four times a second."""
    folder, fork, samples = scratch / "run", multiprocessing.get_context("fork"), []
    with running(folder, "--topology=ring8", "--round-timeout=0.06", stderr=subprocess.DEVNULL) as (
        launcher,
        _,
        _,
    ):
        run = json.loads((folder / "run.json").read_text())
        coordinator = Address.parse(run["bus"], "run.json")
        pids = {name: run["pids"][name] for name in ("n0", "n3", "n5")}
        try:
            for _ in range(STEPS // 10):
                for name, pid in pids.items():
                    os.kill(pid, signal.SIGKILL)
                    agent = fork.Process(target=run_agent, args=[AgentOptions(name, coordinator)])
                    agent.start()
                    pids[name] = agent.pid
                time.sleep(0.25)
                samples.append([resources(launcher)])
        finally:
            for agent in multiprocessing.active_children():
                agent.kill()
    summary = json.loads((folder / "summary.json").read_text())
    present = 1 - max(summary["absent"].values()) / summary["steps"]
    report(
        f"{3 * len(samples):,} kills in {summary['steps']:,} steps", f"each node took {present:.0%} or more"
    )
    if growth("coordinator", np.array(samples)):
        raise SystemExit("The soak failed.")


def soak_free_running(scratch):
    """Eight `primex node` commands and a monitor. Half of the nodes are killed, frozen and restarted."""
    ring = primex.load_topology("ring8")
    with contextlib.chdir(scratch):
        save_network(ring.nodes, ring.links)
        for method in ("primex-consensus", "primex-exact", "primex-shares"):
            samples, upsets, printed, watched = run_freely_with_upsets(ring.names, method)
            times = [{line["time"] for line in lines} for lines in printed]
            missing = max(round((max(own) - min(own)) / PERIOD) + 1 - len(own) for own in times)
            smallest = min(line[key] for lines in printed for line in lines for key in ("cov_x_x", "cov_y_y"))
            report(method, f"{upsets}; at most {missing} steps missing; smallest variance {smallest:.3g}")
            report(
                "  monitor",
                f"{watched['steps']:,} steps, NEES {watched['nees']:.2f}, {watched['rejected_messages']}",
            )
            leaks = [growth(name, np.array(rows)) for name, rows in samples.items()]
            if missing or smallest <= 0 or watched["nees"] > 1.2 or any(leaks):
                raise SystemExit("The soak failed.")


def run_freely_with_upsets(names, method):
    chance, upsets, samples = random.Random(0), Counter(), {"monitor": [], "nodes": []}
    with contextlib.ExitStack() as stack:

        def start(name):
            arguments = ["node", f"--name={name}", *FILES, "--simulate", f"--method={method}"]
            return stack.enter_context(Background(arguments))

        nodes = {name: start(name) for name in names}
        for node in nodes.values():
            node.until(node.lines)
        monitor = stack.enter_context(Background(["monitor", FILES[0], "--json"]))
        lasting, end = [nodes[name] for name in names[::2]], time.monotonic() + STEPS * PERIOD
        while time.monotonic() < end:
            name, freeze = chance.choice(names[1::2]), chance.random() < 0.25
            upsets["freezes" if freeze else "kills"] += 1
            nodes[name].process.send_signal(signal.SIGSTOP if freeze else signal.SIGKILL)
            time.sleep(chance.uniform(0.2, 4))
            if freeze:
                nodes[name].process.send_signal(signal.SIGCONT)
            else:
                nodes[name].__exit__()
                nodes[name] = start(name)
            time.sleep(1)
            for key, group in (("monitor", [monitor]), ("nodes", lasting)):
                samples[key].append([resources(psutil.Process(each.process.pid)) for each in group])
        watched = [event for event in monitor.stop().lines() if event["type"] == "step"][-1]["summary"]
        return samples, counted(upsets), [node.stop().lines() for node in lasting], watched


def resources(process):
    return process.memory_info().rss, process.num_fds()


def counted(upsets):
    return ", ".join(f"{count} {kind}" for kind, count in upsets.items())
