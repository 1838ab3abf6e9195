import json
import os
import shutil
import signal
import sys
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import psutil
import pytest
from scipy import stats

import primex
from primex.studies import workers
from primex.studies.batching import can_batch
from primex.studies.design import METHODS
from tests.release.samples import RELEASE_1, parts
from tests.release.test_folders import STUDY
from tests.support.commands import ROOT, invoke, is_alive, run, wait_until
from tests.support.folders import rows, write
from tests.support.networks import paper, plan_of

SMALL = ("--topology", "ring8", "--runs", 12, "--steps", 8, "--rounds", "1,3")
SMALL += ("--method", "centralized,primex-gossip", "--method", "primex-consensus:trigger=kl,threshold=0.5")
FIGURES = [
    "network",
    "error_over_time",
    "error_vs_rounds",
    "runtime_vs_rounds",
    "transmission_rate",
    "nees",
    "error_vs_bytes",
]


def figures(folder):
    return [
        {key: value for key, value in row.items() if key != "seconds_per_step"}
        for row in rows(f"{folder}/results.csv")
    ]


@pytest.mark.parametrize(
    ("topology", "settings", "batched"),
    [
        *(("ring8", {"method": method}, True) for method in (*METHODS, "local")),
        ("ring8", {"trigger": "aware", "weighted": True}, True),
        ("ring8", {"method": "primex-random-gossip"}, False),
        ("ring8", {"trigger": "mahalanobis", "threshold": 1}, False),
        ("ring8", {"drop": 0.3}, False),
        ("mixed6", {"method": "ci-optimal"}, False),
    ],
)
def test_a_study_equals_separate_runs(topology, settings, batched):
    model = paper(steps=10, faults=[{"node": primex.load_topology(topology).names[0], "from": 2, "to": 5}])
    assert can_batch(plan_of(topology, model, **settings)) == batched
    runs = [primex.simulate(topology, model, rounds=3, seed=seed, **settings).summary for seed in range(5, 9)]
    shared = {"method": "primex-consensus", **settings}
    (row,) = primex.study(topology, model, methods=shared.pop("method"), rounds=3, runs=4, seed=5, **shared)
    for key in ("rmse", "nees", "transmission_rate"):
        assert row[key] == pytest.approx(np.mean([summary[key] for summary in runs]), rel=1e-9)
    assert row["bytes_per_step"] == pytest.approx(np.mean([summary["bytes_sent"] / 10 for summary in runs]))
    interval = stats.ttest_1samp([summary["rmse"] for summary in runs], 0).confidence_interval()
    assert (row["rmse_low"], row["rmse_high"]) == pytest.approx(tuple(interval))


@pytest.mark.long
@pytest.mark.usefixtures("no_figures_in_this_process")
def test_the_command_writes_a_table_and_figures_on_any_number_of_workers():
    printed = run("study", *SMALL, "--drop", "0,0.2", "--out", "two", "--workers", 2).stdout
    invoke("study", *SMALL, "--drop", "0,0.2", "--out", "one", "--workers", 1)
    assert figures("one") == figures("two")
    assert len(figures("one")) == 1 + 2 * 2 * 2
    assert list(figures("one")[0])[:5] == ["method", "rounds", "rmse", "nees", "transmission_rate"]
    assert f"{float(figures('one')[0]['rmse']):.2f}" in printed
    for name in (*FIGURES, "error_vs_loss"):
        assert Path("two", f"{name}.png").read_bytes().startswith(b"\x89PNG")
        assert Path("two", f"{name}.pdf").read_bytes().startswith(b"%PDF")
    assert "different study" in invoke("study", *SMALL, "--out", "one", status=2).stderr


@pytest.mark.long
@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGKILL])
@pytest.mark.usefixtures("no_figures_in_this_process")
def test_an_interrupted_study_resumes(start, number):
    arguments = (
        "study",
        "--topology",
        "ring8",
        "--method",
        "primex-random-gossip",
        "--rounds",
        "1-3",
        "--runs",
        50,
        "--steps",
        8,
    )
    first = start(*arguments, "--workers", 2, "--out", "cut")
    first.until(lambda: len(list(Path("cut/parts").glob("*.json"))) >= 2)
    children = psutil.Process(first.process.pid).children()
    first.process.send_signal(number)
    first.finish(1 if number == signal.SIGINT else -number)
    wait_until(lambda: not any(is_alive(worker.pid) for worker in children))
    assert not Path("cut/results.csv").exists()
    damaged, *kept = Path("cut/parts").glob("*.json")
    write(damaged, "{")
    written = [path.stat().st_mtime_ns for path in kept]

    assert "Resuming" in invoke(*arguments, "--workers", 1, "--out", "cut").stderr
    assert [path.stat().st_mtime_ns for path in kept] == written
    whole = primex.study("ring8", methods=["primex-random-gossip"], rounds=[1, 2, 3], runs=50, steps=8)
    assert [float(row["rmse"]) for row in rows("cut/results.csv")] == [row["rmse"] for row in whole]


@pytest.mark.long
def test_a_study_resumes_after_a_setting_is_added():
    settings = shutil.copytree(ROOT / "primex", Path("later", "primex")) / "settings.py"
    text = settings.read_text().replace("    rounds: int", "    added: int = 3\n    rounds: int", 1)
    write(settings, text.replace("rounds=table", 'added=table.integer("--added", cls.added), rounds=table'))
    shutil.copytree(RELEASE_1 / "study-half", "study")
    later = {"env": os.environ | {"PYTHONPATH": f"later{os.pathsep}{ROOT}"}}
    assert "2 of 4" in run(*STUDY, "--out", "study", **later).stderr
    assert parts("study").keys() == parts(RELEASE_1 / "study").keys()
    run("simulate", "--steps", 1, "--out", "run", **later)
    assert json.loads(Path("run/run.json").read_text())["added"] == 3


def dask(start, *arguments, has_primex=True):
    hide = "" if has_primex else "import sys; sys.modules['primex'] = None; "
    local = ("--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0")
    program = [sys.executable, "-c", hide + "from dask.__main__ import main; main()"]
    return start(*arguments, *local, program=program)


def test_a_scheduler_without_primex_is_named(start):
    address = dask(start, "scheduler", "--port", 0, has_primex=False).says(r"Scheduler at:\s+(\S+)")[1]
    assert "the scheduler cannot import" in run("study", *SMALL, "--scheduler", address, status=2).stderr


def test_windows_gets_no_more_workers_than_it_allows(monkeypatch):
    def pool(count, *_):
        raise LookupError(count)

    monkeypatch.setattr(workers, "ProcessPoolExecutor", pool)
    monkeypatch.setattr(workers, "sys", SimpleNamespace(platform="win32"))
    with pytest.raises(LookupError, match=r"^61$"):
        next(workers.run_locally(dict.fromkeys(range(200)), 128, ()))


@pytest.mark.long
def test_a_dask_cluster_gives_identical_results(start):
    scheduler = dask(start, "scheduler", "--port", 0)
    address = scheduler.says(r"Scheduler at:\s+(\S+)")[1]
    worker = ("worker", address, "--nthreads", 1, "--no-nanny")
    far = ("study", *SMALL, "--out", "far", "--scheduler", address)
    waiting = start(*far)
    waiting.says("warning: The Dask scheduler has no workers")
    dask(start, *worker)
    waiting.finish()
    dask(start, *worker, has_primex=False).says("Registered to")
    assert "a worker cannot import" in run(*far, "--force", status=2).stderr
    invoke("study", *SMALL, "--out", "near", "--workers", 1)
    assert figures("far") == figures("near") != []
    assert "Receive client connection" in scheduler.err
    assert json.loads(Path("far/study.json").read_text())["format"] == 1


def test_it_takes_a_method_as_simulate_does_and_numpys_numbers():
    (row,) = primex.study("line5", method="ci-uniform", rounds=np.int64(2), runs=1, steps=3)
    alone = primex.simulate("line5", method="ci-uniform", rounds=2, steps=3).summary
    assert (row["method"], row["rmse"]) == ("ci-uniform", pytest.approx(alone["rmse"]))


def test_a_trigger_that_a_method_ignores_gets_a_warning(caplog):
    primex.study("line5", methods="ci-uniform:trigger=kl", rounds=[1, 2], runs=1, steps=2)
    assert caplog.messages == ["ci-uniform does not use --trigger."]


def test_a_delay_in_a_label_leaves_the_central_filter_alone():
    found = primex.study("line5", methods="all:delay=0.1", free_running=True, runs=1, steps=2)
    assert {"centralized:delay=0.1", "primex-exact:delay=0.1"} <= {row["method"] for row in found}


def test_a_usual_method_looks_the_same_in_every_study_and_no_two_look_alike(monkeypatch):
    drawn = {}
    monkeypatch.setattr("primex_app.figures.study.save", lambda figure, to: drawn.update({to.name: figure}))

    def colours(methods):
        small = "--topology=line5", "--runs=2", "--steps=2", "--rounds=1", "--workers=1"
        invoke("study", *small, "--force", "--method", methods)
        return {line.get_label(): line.get_color() for line in drawn["error_over_time"].axes[0].get_lines()}

    first = colours("primex-exact,ci-uniform")
    second = colours("inverse-ci,ci-uniform,primex-shares,primex-exact")
    assert first.items() <= second.items()
    assert len({*second.values()}) == 4
