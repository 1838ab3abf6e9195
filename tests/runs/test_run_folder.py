import json
import resource
import shutil
import signal
from pathlib import Path

import numpy as np
import pytest

import primex
from primex.runs.store.stored import read_run
from primex_app.figures.track import track_figure
from tests.support.commands import invoke, run, simulated
from tests.support.folders import REFERENCE, description, rows, same_estimates, steps, summary, write
from tests.support.networks import POSITION, paper, saved, scenario


def test_the_folder_holds_what_the_run_computed():
    printed = simulated("--topology", "mixed6", "--out", "run", "--seed", 3)
    result, table = primex.simulate("mixed6", seed=3), rows("run/estimates.csv")
    assert summary() == printed
    assert {
        "format": 1,
        "seed": 3,
        "method": "primex-consensus",
        "bus": None,
    }.items() <= description().items()
    assert list(table[0])[:8] == ["time", "node", "x", "vx", "y", "vy", "cov_x_x", "cov_x_vx"]
    numbers = np.array([[float(value) for value in list(row.values())[2:]] for row in table]).reshape(
        50, 6, 14
    )
    np.testing.assert_array_equal(
        numbers, np.dstack([result.means, result.covariances[:, :, *np.triu_indices(4)]])
    )

    errors = result.means - result.truth[:, None]
    assert printed["rmse"] == pytest.approx(np.sqrt((errors[:, :, ::2] ** 2).sum(axis=2).mean(axis=1)).mean())
    assert printed["nees"] == pytest.approx(
        np.einsum("kni,knij,knj", errors, np.linalg.inv(result.covariances), errors) / (50 * 6 * 4)
    )
    assert printed["transmission_rate"] == printed["transmissions"] / (6 * 7 * 50)


def test_any_run_can_be_replayed_whatever_its_nodes_are_called():
    names = ["=1+1", 'a,"b', "-7", "'x", "# c;d", "語"]
    nodes = {name: {"sensor": POSITION | {"detection_probability": 0.2}} for name in names}
    network = {"links": [names[k : k + 2] for k in range(5)], "nodes": nodes}
    files = ("--topology", saved("t.toml", network), "--scenario", saved("s.toml", paper(period=1 / 3)))
    first = simulated(*files, "--steps", 70, "--out", "run")
    again = simulated(
        *files, "--measurements", "run/measurements.csv", "--truth", "run/truth.csv", "--out", "again"
    )
    assert same_estimates("run", "again")
    assert (again["steps"], again["rmse"]) == (70, first["rmse"])
    assert list(steps()[0]) == ["'=1+1", 'a,"b', "'-7", "''x", "# c;d", "語"]
    assert len(read_run(Path("run")).times) == 70 * 6


def test_a_run_is_never_lost_unasked():
    simulated("--steps", 2, "--out", "run")
    write("run/notes.txt", "mine")
    assert "add --force" in invoke("simulate", "--out", "run", status=2).stderr
    invoke("simulate", "--out", "run", "--force", "--method", "none", status=2)
    assert (
        "its own input"
        in invoke(
            "simulate", "--out", "run", "--force", "--measurements", "run/measurements.csv", status=2
        ).stderr
    )
    assert summary()["steps"] == 2
    simulated("--steps", 3, "--out", "run", "--keep-previous")
    simulated("--steps", 4, "--out", "run", "--force", "--measurements", REFERENCE / "measurements.csv")
    assert (summary()["steps"], summary("run/previous-1")["steps"]) == (4, 2)
    assert not Path("run/truth.csv").exists()
    assert Path("run/notes.txt").read_text() == "mine"


@pytest.mark.parametrize("command", ["simulate", "launch"])
def test_a_disk_that_fills_gives_one_error_and_whole_steps(command):
    def limit():
        signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
        resource.setrlimit(resource.RLIMIT_FSIZE, (20_000, 20_000))

    done = run(command, "--topology", "ring8", "--out", "run", "--json", status=1, preexec_fn=limit)
    assert done.stderr.startswith("error: run/estimates.csv: cannot write")
    assert {len(step) for step in steps()} == {8}
    assert Path("run/estimates.csv").read_text().endswith("\n")
    assert (
        len(steps())
        == len(rows("run/truth.csv"))
        == len(rows("run/measurements.csv")) / 4
        == summary()["steps"]
    )


@pytest.mark.parametrize(
    "model", [paper(faults=[{"node": "n1", "to": 9}]), scenario("random-walk", mean=(0, 0, 0))]
)
def test_the_plot_shows_the_runs_own_error(model):
    printed = simulated("--topology", "line5", "--scenario", saved("s.toml", model), "--out", "run")
    figure = track_figure(read_run(Path("run")))
    (chart,) = [axes for axes in figure.axes if axes.get_label() == "error"]
    assert np.mean(chart.lines[0].get_ydata()) == pytest.approx(printed["rmse"])
    result = primex.simulate("line5", model)
    position = [result.state.index(axis) for axis in "xyz" if axis in result.state]
    for key, means in (("", result), ("centralized_", primex.simulate("line5", model, method="centralized"))):
        squares = ((means.means - result.truth[:, None])[:, :, position] ** 2).sum(axis=2)
        squares = squares[:, :1] if key else squares
        assert printed[f"{key}overall_rmse"] == pytest.approx(np.sqrt(np.nanmean(squares)))
    assert f"RMSE over all steps {printed['overall_rmse']:#.3g} m" in figure.get_suptitle()
    Path("run/truth.csv").unlink()
    invoke("plot", "run")
    assert Path("run/track.png").read_bytes().startswith(b"\x89PNG")


def test_a_stored_run_of_format_1_opens_and_replays():
    shutil.copytree(REFERENCE / "run-format-1", "run")
    invoke("plot", "run")
    stored = description()
    replayed = primex.simulate(stored["topology"], stored["scenario"], measurements="run/measurements.csv")
    np.testing.assert_allclose(
        replayed.means[:, :, ::2].reshape(-1, 2), read_run(Path("run")).positions, atol=1e-9
    )
    write("run/run.json", json.dumps(stored | {"format": 2}))
    assert "a newer primex" in invoke("plot", "run", status=2).stderr


def test_steps_before_the_first_fix_do_not_dwarf_the_plot():
    write("walk.toml", 'motion = { kind = "random-walk", q = 1 }')
    write("late.csv", "time,sensor,x,y\n0,n0,,\n" + "".join(f"{t},n0,{t},0\n" for t in range(1, 12)))
    simulated("--topology", "line5", "--scenario", "walk.toml", "--measurements", "late.csv", "--out", "run")
    panels = {axes.get_title("left"): axes for axes in track_figure(read_run(Path("run"))).axes}
    assert max(np.ptp(region.get_xy()) for region in panels["Track"].patches) < 100
    assert 10 < panels["Error over time"].get_ylim()[1] < 30
