"""Studies, run folders and keys that release 0.1 wrote."""

import json
import shutil
from pathlib import Path

import pytest
import zmq

from tests.release.samples import PAIR, RELEASE_1, assert_kept, assert_table_kept, parts, sample
from tests.support.commands import invoke, run, simulated
from tests.support.folders import REFERENCE, rows, write

STUDY = ("study", "--topology", PAIR, "--runs", 12, "--steps", 4, "--rounds", 2, "--drop", "0,0.3")
STUDY += ("--method", "centralized", "--method", "primex-consensus:trigger=aware,weighted", "--workers", 1)


@pytest.mark.long
def test_a_finished_study_opens_without_any_work():
    shutil.copytree(RELEASE_1 / "study", "study")
    assert "4 of 4" in invoke(*STUDY, "--out", "study").stderr
    assert parts("study") == parts(RELEASE_1 / "study")
    assert_table_kept(RELEASE_1 / "study/results.csv", "study/results.csv")
    assert set(sample("study-files.json")) <= {path.name for path in Path("study").iterdir()}


@pytest.mark.usefixtures("no_figures_in_this_process")
def test_a_half_finished_study_resumes():
    shutil.copytree(RELEASE_1 / "study-half", "study")
    assert "2 of 4" in invoke(*STUDY, "--out", "study").stderr
    # A part holds a measured time, so one that was computed again would differ.
    assert parts(RELEASE_1 / "study-half").items() < parts("study").items()
    assert len(parts("study")) == 4
    assert_table_kept(RELEASE_1 / "study/results.csv", "study/results.csv", varying=["seconds_per_step"])


def test_a_run_folder_is_written_as_it_was():
    simulated("--topology", PAIR, "--steps", 3, "--out", "run")
    for name in ("estimates.csv", "measurements.csv", "truth.csv"):
        assert_table_kept(RELEASE_1 / "run" / name, Path("run", name))
    for name in ("run.json", "summary.json"):
        assert_kept(sample(f"run/{name}"), json.loads(Path("run", name).read_text()), ["seconds_per_step"])


def test_a_released_run_is_drawn_again_moved_aside_or_replaced():
    for source in (RELEASE_1 / "run", REFERENCE / "run-format-1"):
        kept, replaced = (shutil.copytree(source, f"{source.name}-{k}") for k in range(2))
        simulated("--topology", PAIR, "--steps", 1, "--out", kept, "--keep-previous")
        simulated("--topology", PAIR, "--steps", 1, "--out", replaced, "--force")
        for path in source.glob("*.csv"):
            assert Path(kept, "previous-1", path.name).read_bytes() == path.read_bytes()
        assert len(rows(f"{kept}/truth.csv")) == len(rows(f"{replaced}/truth.csv")) == 1
    invoke("plot", shutil.copytree(RELEASE_1 / "run", "run"))
    assert Path("run/track.png").read_bytes().startswith(b"\x89PNG")


def test_a_key_folder_opens_and_is_written_as_it_was():
    """The sample holds `<public HOLDER>` and `<secret HOLDER>` in place of keys. Fresh ones are put in."""
    texts = {path.name: path.read_text() for path in (RELEASE_1 / "keys").iterdir()}
    for holder in json.loads(texts["public.json"])["keys"]:
        for half, key in zip(("public", "secret"), zmq.curve_keypair(), strict=True):
            texts = {name: text.replace(f"<{half} {holder}>", key.decode()) for name, text in texts.items()}
    Path("old").mkdir(0o700)
    for name, text in texts.items():
        write(Path("old", name), text).chmod(0o600)
    invoke("keys", "--topology", PAIR, "--out", "old")
    assert {path.name: path.read_text() for path in Path("old").iterdir()} == texts
    summary = json.loads(run("launch", "--topology", PAIR, "--steps", 2, "--keys", "old", "--json").stdout)
    assert (summary["steps"], summary["absent"], summary["rejected_messages"]) == (2, {}, {})

    invoke("keys", "--topology", PAIR, "--out", "new")
    for name, text in texts.items():
        old = json.loads(text)
        assert_kept(old, json.loads(Path("new", name).read_text()), varying=old["keys"])
