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


@pytest.mark.long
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
    if kind == "unnamed":  # Today's tracker confirms the same targets sooner, and so has other figures.
        _assert_same_tracks(RELEASE_2 / "unnamed-run", Path("run"))
        return
    for name in ("estimates.csv", "measurements.csv", "truth.csv"):
        assert_table_kept(RELEASE_2 / f"{kind}-run" / name, Path("run", name))
    for name in ("run.json", "summary.json"):
        now = json.loads(Path("run", name).read_text())
        assert_kept(sample(f"{kind}-run/{name}", RELEASE_2), now, ["seconds_per_step", "sha256"])


def _assert_same_tracks(released, now):
    for name in ("measurements.csv", "truth.csv"):
        assert_table_kept(released / name, now / name)
    old, new = (rows(folder / "estimates.csv") for folder in (released, now))
    assert list(new[0])[: len(old[0])] == list(old[0])
    places = {(row["time"], row["node"], row["target"]): float(row["x"]) for row in new}
    for row in old:
        assert places[row["time"], row["node"], row["target"]] == pytest.approx(float(row["x"]), abs=0.1)
    summary = json.loads((now / "summary.json").read_text())
    assert summary.keys() >= sample("unnamed-run/summary.json", RELEASE_2).keys()
    assert_kept(
        sample("unnamed-run/run.json", RELEASE_2), json.loads((now / "run.json").read_text()), ["sha256"]
    )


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
    said = invoke("study", *scene(kind), *design, "--workers", 1, "--out", study).stderr
    assert "2 of 2" in said
    assert ("another release's tracker" in " ".join(said.split())) == (kind == "unnamed")
    assert parts(study) == parts(RELEASE_2 / study)
    assert_table_kept(RELEASE_2 / study / "results.csv", f"{study}/results.csv")


@pytest.mark.usefixtures("no_figures_in_this_process")
def test_a_study_of_unnamed_targets_is_not_resumed_with_another_tracker():
    study = copied("unnamed-study")
    next(Path(study, "parts").iterdir()).unlink()
    left = parts(study)
    methods = "--method", "primex-exact", "--method", "primex-consensus"
    command = "study", *scene("unnamed"), "--runs", 2, "--steps", 4, "--rounds", 2, *methods, "--workers", 1
    assert "cannot be resumed" in " ".join(invoke(*command, "--out", study, status=2).stderr.split())
    assert parts(study) == left
    invoke(*command, "--out", study, "--force")
    assert float(rows(Path(study, "results.csv"))[0]["idf1"]) > 0.5
    next(Path(study, "parts").iterdir()).unlink()
    assert "tracker" not in invoke(*command, "--out", study).stderr
