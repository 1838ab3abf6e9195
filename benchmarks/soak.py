"""10,000 steps on grid40 while nodes are killed, frozen and restarted at random."""

import json
import random
import subprocess
import time

import numpy as np
import psutil

from benchmarks.measure import PRIMEX, report

STEPS = 10_000
VICTIMS = 20
"""The other half of the nodes live through the whole run, and show whether anything leaks."""


def soak(scratch):
    for method in ("primex-consensus", "primex-exact"):
        folder = scratch / method
        samples, upsets = run_with_upsets(folder, method)
        summary = json.loads((folder / "summary.json").read_text())
        table = np.loadtxt(folder / "estimates.csv", delimiter=",", skiprows=1, usecols=(0, *range(6, 16)))
        covariances = np.zeros((len(table), 4, 4))
        covariances[:, *np.triu_indices(4)] = table[:, 1:]
        smallest = np.linalg.eigvalsh(covariances, "U").min()
        missing = STEPS - len(np.unique(table[:, 0]))
        report(method, f"{upsets}; {missing} steps missing; smallest eigenvalue {smallest:.3g}")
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
    level = f"{early[:, 0].max() / 1e6:.1f} MB resident, {early[:, 1].max():.0f} descriptors"
    report(f"  {name} ({level})", f"grew by at most {memory / 1e6:.2f} MB and {descriptors:.0f} descriptors")
    return memory > 2e6 or descriptors > 4


def run_with_upsets(folder, method):
    command = [
        *PRIMEX,
        "launch",
        f"--steps={STEPS}",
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
            victims = chance.sample(sorted(nodes), VICTIMS)
            watched = {
                "coordinator": [launcher],
                "nodes": [p for name, p in nodes.items() if name not in victims],
            }
            while launcher.poll() is None:
                taken = {
                    key: [(p.memory_info().rss, p.num_fds()) for p in group] for key, group in watched.items()
                }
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
    return samples, ", ".join(f"{count} {kind}" for kind, count in upsets.items())
