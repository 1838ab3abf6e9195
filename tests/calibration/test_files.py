"""The files that `fit` and `smooth` write, and those that they must leave alone."""

import json
import shlex
import shutil
import tomllib
from pathlib import Path

import numpy as np
import pytest

import primex
from primex.runs.store.stored import read_run
from primex_app.figures.track import track_figure
from tests.release.samples import RELEASE_1
from tests.support.commands import invoke
from tests.support.folders import rows, write
from tests.support.logs import CORNERS, network, simulated_rows, write_log

RUN = ["simulate", "--topology", "line5", "--steps", 8, "--out", "run"]


@pytest.fixture
def fit():
    """The command for a bare graph, a table of positions and a log with its own column names."""
    readings, states = simulated_rows(network([{"kind": "range", "sigma": 0.1, "bias": 0.4}] * 4), steps=100)
    write_log(
        [{"ms": round(r["time"] * 1000), "sensor": r["sensor"], "d": r["range"]} for r in readings],
        "my log.csv",
    )
    write_log([{"time": 200 * k, "x": x, "y": y} for k, (x, _, y, _) in enumerate(states)], "truth.csv")
    write_log([{"sensor": n, "x": x, "y": y} for n, (x, y) in zip("abcd", CORNERS, strict=False)], "at.csv")
    write("net.txt", "a b\nb c\nc d\n")
    return shlex.split(
        "fit --topology net.txt --sensors a,b,c,d=range:50 --positions at.csv --measurements 'my log.csv' "
        "--column time=ms --column range=d --time-unit ms --truth truth.csv --out fitted"
    )


def run_next(result):
    program, command, *options = shlex.split(result.stderr.splitlines()[-1])
    assert (program, command) == ("primex", "launch")
    return json.loads(invoke("simulate", *options, "--json").stdout)


def test_the_printed_command_gives_a_good_track(fit):
    result = invoke(*fit)
    assert "±" in result.stdout
    assert "Fitting" in result.stderr
    assert "# sigma 0." in Path("fitted/topology.toml").read_text()
    assert run_next(result)["rmse"] < 0.15


def test_a_log_may_call_a_graphs_nodes_by_their_other_names(fit):
    nodes = "".join(f'{name} [label="{name}{name}"]\n' for name in "abcd")
    write("net.dot", f"graph {{\n{nodes}a -- b -- c -- d\n}}\n")
    write_log([row | {"sensor": row["sensor"] * 2} for row in rows("my log.csv")], "my log.csv")
    assert run_next(invoke(*[word.replace("net.txt", "net.dot") for word in fit]))["rmse"] < 0.15


def test_other_keys_are_kept(fit):
    text = 'steps = 7\noutlier_sigmas = 5\nfaults = [{ node = "a", to = 2 }]\n'
    text += '[motion]\nkind = "constant-velocity"\nq = 1e6\n'
    invoke(*fit, "--scenario", write("mine.toml", text))
    given, written = tomllib.loads(text), tomllib.loads(Path("fitted/scenario.toml").read_text())
    assert written["motion"].pop("q") < 1 < given["motion"].pop("q")
    assert written == given


def test_only_an_unedited_fit_is_replaced_and_only_by_force(fit):
    invoke(*fit)
    assert "--force" in invoke(*fit, status=2).stderr
    assert "own input" in invoke(*fit, "--force", "--scenario", "fitted/scenario.toml", status=2).stderr
    invoke(*fit, "--force")
    edited = Path("fitted/scenario.toml").read_text() + "# mine\n"
    write("fitted/scenario.toml", edited)
    assert "has changed" in invoke(*fit, "--force", status=2).stderr
    assert Path("fitted/scenario.toml").read_text() == edited


def test_smoothed_csv_ends_where_the_filter_does_and_is_drawn():
    invoke(*RUN, "--method", "centralized")
    invoke("smooth", "run")
    invoke("smooth", "run")
    smoothed, last = rows("run/smoothed.csv"), rows("run/estimates.csv")[-1]
    del last["node"]
    assert (len(smoothed), list(smoothed[-1])) == (8, list(last))
    np.testing.assert_allclose([*map(float, smoothed[-1].values())], [*map(float, last.values())], atol=1e-8)
    (line,) = [
        x
        for axes in track_figure(read_run(Path("run"))).axes
        for x in axes.lines
        if x.get_label() == "smoothed"
    ]
    np.testing.assert_array_equal(line.get_xydata(), primex.smooth("run").means[:, ::2])


def test_degrees():
    write_log([{"time": k, "sensor": "a", "lat": 50 + k * 1e-4, "lon": -1} for k in range(9)])
    write("gps.toml", '[nodes]\na = { sensor = { kind = "position", sigma = 3 } }\n')
    write("s.toml", 'motion = { kind = "constant-velocity", q = 0.1 }\n')
    invoke(
        "simulate",
        "--topology",
        "gps.toml",
        "--scenario",
        "s.toml",
        "--measurements",
        "log.csv",
        "--out",
        "run",
    )
    invoke("smooth", "run")
    np.testing.assert_allclose(
        [float(row["lat"]) for row in rows("run/smoothed.csv")], 50 + np.arange(9) * 1e-4, rtol=1e-9
    )


def test_smoothed_csv_goes_with_its_run():
    invoke(*RUN)
    invoke("smooth", "run")
    invoke(*RUN, "--keep-previous")
    assert read_run(Path("run/previous-1")).smoothed
    invoke("smooth", "run")
    invoke(*RUN, "--force")
    assert not list(Path("run").glob("smoothed*"))


@pytest.mark.parametrize("was_ours", [False, True])
def test_a_users_smoothed_csv_is_never_touched_or_drawn(was_ours):
    invoke(*RUN)
    if was_ours:
        invoke("smooth", "run")
    write("run/smoothed.csv", "time,x,y\n0,1,2\n")
    invoke("smooth", "run", status=2)
    assert read_run(Path("run")).smoothed is None
    invoke(*RUN, "--force")
    assert Path("run/smoothed.csv").read_text() == "time,x,y\n0,1,2\n"


def test_released_run_folders():
    folders = [
        path.parent for path in RELEASE_1.rglob("estimates.csv") if path.with_name("run.json").exists()
    ]
    assert folders
    for number, folder in enumerate(folders):
        copy = shutil.copytree(folder, f"run{number}")
        invoke("smooth", copy)
        assert {row["time"] for row in rows(f"{copy}/smoothed.csv")} == {
            r["time"] for r in rows(folder / "estimates.csv")
        }
