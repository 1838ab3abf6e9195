"""Fitted and smoothed files, folders of several targets, and a node's folder, as release 0.2 wrote them."""

import json
import shutil
from pathlib import Path

import pytest

import primex
from tests.release.samples import RELEASE_2, assert_kept, assert_table_kept, parts, sample
from tests.support.commands import invoke, simulated
from tests.support.folders import rows

RUN_FOLDERS = ["smoothed-run", "named-run", "unnamed-run", "lone-node", "named-node"]


def copied(name):
    return shutil.copytree(RELEASE_2 / name, name)


def scene(kind):
    return "--topology", RELEASE_2 / "pair.toml", "--scenario", RELEASE_2 / f"{kind}.toml"


def test_fitted_files_track_as_they_did():
    files = "--topology", RELEASE_2 / "fitted/topology.toml", "--scenario", RELEASE_2 / "fitted/scenario.toml"
    log = "--measurements", RELEASE_2 / "ranges.csv"
    simulated(*files, *log, "--steps", 5, "--method", "primex-shares", "--out", "run")
    assert_table_kept(RELEASE_2 / "smoothed-run/estimates.csv", "run/estimates.csv")


def test_fitted_files_are_known_to_be_unedited():
    fit = "fit", "--topology", RELEASE_2 / "anchors.toml", "--measurements", RELEASE_2 / "ranges.csv"
    assert "already holds a fit" in invoke(*fit, "--out", copied("fitted"), status=2).stderr
    invoke(*fit, "--out", "fitted", "--force")


@pytest.mark.parametrize("name", ["smoothed-run", "named-run"])
def test_a_smoothed_run_is_smoothed_again(name):
    invoke("smooth", copied(name))
    assert_table_kept(RELEASE_2 / name / "smoothed.csv", f"{name}/smoothed.csv")


@pytest.mark.parametrize("name", RUN_FOLDERS)
def test_a_folder_is_drawn_whole_and_moved_aside(name):
    assert "warning" not in invoke("plot", copied(name)).stderr
    assert Path(name, "track.png").read_bytes().startswith(b"\x89PNG")
    simulated(*scene("lone"), "--steps", 1, "--out", name, "--keep-previous")
    for path in (RELEASE_2 / name).iterdir():
        assert Path(name, "previous-1", path.name).read_bytes() == path.read_bytes()


@pytest.mark.parametrize("kind", ["named", "unnamed"])
def test_a_folder_of_several_targets_is_written_as_it_was(kind):
    simulated(*scene(kind), "--steps", 4, "--out", "run")
    for name in ("estimates.csv", "measurements.csv", "truth.csv"):
        assert_table_kept(RELEASE_2 / f"{kind}-run" / name, Path("run", name))
    for name in ("run.json", "summary.json"):
        now = json.loads(Path("run", name).read_text())
        assert_kept(sample(f"{kind}-run/{name}", RELEASE_2), now, ["seconds_per_step", "sha256"])


def test_a_nodes_own_readings_are_smoothed():
    track = primex.smooth(RELEASE_2 / "lone-node")
    assert len(track.times) == len(rows(RELEASE_2 / "lone-node/estimates.csv"))
    assert track.means[-1, [0, 2]] == pytest.approx([20, -10], abs=0.5)


@pytest.mark.usefixtures("no_figures_in_this_process")
@pytest.mark.parametrize("kind", ["named", "unnamed"])
def test_a_study_of_a_scene_opens_without_any_work(kind):
    study = copied(f"{kind}-study")
    design = (
        "--runs",
        2,
        "--steps",
        4,
        "--rounds",
        2,
        "--method",
        "primex-exact",
        "--method",
        "primex-consensus",
    )
    assert "2 of 2" in invoke("study", *scene(kind), *design, "--workers", 1, "--out", study).stderr
    assert parts(study) == parts(RELEASE_2 / study)
    assert_table_kept(RELEASE_2 / study / "results.csv", f"{study}/results.csv")
