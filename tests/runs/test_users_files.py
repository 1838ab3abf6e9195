"""No file that primex did not write is touched, and no earlier run is lost to input that fails."""

import shutil
import subprocess
from pathlib import Path

import pytest
from matplotlib.figure import Figure

from primex.networks.toml_text import as_toml
from primex_app.figures.study import figure_files
from tests.release.samples import PAIR, RELEASE_1, sample
from tests.release.test_folders import STUDY
from tests.support.commands import invoke, run
from tests.support.folders import rows, summary, write
from tests.support.networks import scenario

RUN = ("simulate", "--topology", PAIR, "--out", "out")
LIVE = (*RUN, "--force", "--measurements", "-")
USERS = {
    "measurements.csv": "time,sensor,x,y\n0,a,1,2\n1,a,3,4\n2,a,5,6\n",
    "truth.csv": "time,x,y\n0,1.0,2.0\n",
    "estimates.csv": "time,x,y\n",
    "summary.json": '{"method": "mine"}',
    "run.json": '{"format": 1}',
}


def contents(folder="out"):
    return {str(p.relative_to(folder)): p.is_file() and p.read_bytes() for p in Path(folder).rglob("*")}


def assert_refused(name, *arguments):
    before = contents()
    message = invoke(*arguments, status=2).stderr
    assert name in message
    assert "--force" not in message
    assert contents() == before


@pytest.fixture
def earlier():
    invoke(*RUN, "--steps", 3)
    return contents()


@pytest.mark.parametrize("name", USERS)
@pytest.mark.parametrize("beside", ["nothing", "a run", "a released run"])
def test_a_users_file_with_the_name_of_a_runs_is_refused(name, beside):
    if beside == "a run":
        invoke(*RUN, "--steps", 3)
    elif beside == "a released run":
        shutil.copytree(RELEASE_1 / "run", "out")
    Path("out").mkdir(exist_ok=True)
    write(f"out/{name}", USERS[name])
    for flags in ([], ["--force"], ["--keep-previous"]):
        assert_refused("out/" if name == "run.json" else name, *RUN, *flags)


def test_a_truth_added_to_a_run_that_wrote_none_is_the_users():
    invoke(*RUN, "--measurements", RELEASE_1 / "run/measurements.csv")
    shutil.copy(RELEASE_1 / "run/truth.csv", "out")
    assert_refused("truth.csv", *RUN, "--force")


def test_a_killed_run_can_be_replaced(start):
    killed = start(*RUN, "--steps", 0, "--pace", 100)
    killed.until(lambda: rows("out/truth.csv"))
    killed.process.kill()
    killed.process.wait()
    invoke(*RUN, "--steps", 1, "--force")
    assert contents().keys() == USERS.keys()


def test_links_and_drafts_are_left_alone(earlier):
    Path("backup.csv").hardlink_to("out/measurements.csv")
    assert_refused("its own input", *RUN, "--force", "--measurements", "backup.csv")
    draft = write(Path("out/.run.json.new"), "mine")
    invoke(*RUN, "--steps", 1, "--force")
    assert (Path("backup.csv").read_bytes(), draft.read_text()) == (earlier["measurements.csv"], "mine")
    Path("out/truth.csv").rename("moved.csv")
    for target in ("../moved.csv", "../nothing.csv"):
        Path("out/truth.csv").symlink_to(target)
        assert_refused("truth.csv", *RUN, "--force")
        Path("out/truth.csv").unlink()


def test_standard_input_from_the_runs_own_log_is_safe(earlier):
    with Path("out/measurements.csv").open() as file:
        assert "its own input" in run(*LIVE, stdin=file, status=2).stderr
    assert contents() == earlier
    assert "kept in" in run(*LIVE, "--steps", 1, input=earlier["measurements.csv"].decode()).stderr
    assert (contents("out/previous-1"), summary("out")["steps"]) == (earlier, 1)


@pytest.mark.parametrize("text", ["", "time,sensor,x,y\n0,a,x,1\n"])
def test_live_input_that_gives_no_step_leaves_the_earlier_run(earlier, text):
    assert "still holds the earlier run" in run(*LIVE, input=text, status=2).stderr
    assert contents() == earlier


@pytest.mark.parametrize(("last", "status"), [(b"1,a,3,4\n", 0), (b"1,a,x,4\n", 2)])
def test_the_earlier_run_goes_only_when_the_new_one_has_ended_well(earlier, start, last, status):
    live = start(*LIVE, stdin=subprocess.PIPE)
    live.process.stdin.write(b"time,sensor,x,y\n0,a,1,2\n")
    live.process.stdin.flush()
    live.until(lambda: len(rows("out/measurements.csv")) == 1)
    live.process.communicate(last)
    live.finish(status)
    assert contents("out/previous-1") == (earlier if status else {})


@pytest.mark.parametrize("name", ["study.json", "results.csv", "parts/wheel.json", "nees.png", "network.pdf"])
def test_a_users_file_with_the_name_of_a_studys_is_refused(name):
    Path("out", name).parent.mkdir(parents=True)
    write(f"out/{name}", '{"format": 1}')
    for flags in ([], ["--force"]):
        assert_refused(name.partition("/")[0], *STUDY, "--out", "out", *flags)


@pytest.mark.long
def test_a_forced_study_removes_only_its_own_files_and_only_once_it_has_a_result():
    shutil.copytree(RELEASE_1 / "study", "out")
    write("out/parts/wheel.json", "{}")
    before = contents()
    other = ("study", "--topology", PAIR, "--method", "local", "--runs", 1, "--out", "out", "--force")
    invoke(*other, "--scheduler", "no-such-scheme://", status=2)
    assert contents() == before
    invoke(*other, "--workers", 1)
    assert [name for name in before if name.startswith("parts/") and name in contents()] == [
        "parts/wheel.json"
    ]
    pictures = {path.name for path in figure_files(Path("out"))}
    assert pictures >= {name for name in sample("study-files.json") if name.endswith((".png", ".pdf"))}


def test_plot_replaces_only_its_own_picture(earlier):
    Figure().savefig("out/track.png")
    assert_refused("track.png", "plot", "out", "--force")
    invoke("plot", "out", "--out", "out/track.png", "--force")
    invoke("plot", "out")


@pytest.mark.parametrize("command", ["compose --topology", "compose --scenario", "topology show"])
def test_no_command_overwrites_its_own_input(command):
    text = as_toml(scenario()) if "scenario" in command else Path(PAIR).read_text()
    Path("link.svg").symlink_to(write("mine.toml", text))
    for out in ("./mine.toml", "link.svg"):
        assert (
            "its own input" in invoke(*command.split(), "mine.toml", "--out", out, "--force", status=2).stderr
        )
    assert Path("mine.toml").read_text() == text


def test_init_resets_only_the_starter():
    invoke("init", "out")
    fresh = contents()
    Path("out/truth.csv").unlink()
    invoke("init", "out", "--force")
    assert contents() == fresh
    for name in fresh:
        write(f"out/{name}", fresh[name] + b"# mine\n")
        assert_refused(name, "init", "out", "--force")
        write(f"out/{name}", fresh[name])
