"""Named targets among real processes and sockets."""

import json
from pathlib import Path

import pytest

from tests.support.commands import invoke, run
from tests.support.logs import write_log
from tests.support.named import NO_PRIOR, line_of, named_rows
from tests.support.networks import saved


def files(kind, **scenario):
    return (
        "--topology",
        saved("topology.toml", line_of(kind)),
        "--scenario",
        saved("scenario.toml", NO_PRIOR | scenario),
    )


@pytest.mark.long
def test_live_input_under_launch_gives_the_digits_of_a_simulated_file():
    rows = named_rows("range", steps=9)[0]
    log = write_log([row | {"time": row["time"] + 0.1 * (k % 3)} for k, row in enumerate(rows)])
    common = *files("range", faults=[{"node": "r", "from": 3, "to": 5}]), "--method", "primex-exact", "--json"
    common += "--group-within", "0.15", "--window", "3", "--drop", "0.1"
    launched = run("launch", *common, "--measurements", "-", "--out", "one", input=Path(log).read_text())
    simulated = invoke("simulate", *common, "--measurements", log, "--out", "two")
    assert Path("one/estimates.csv").read_text() == Path("two/estimates.csv").read_text()
    one, two = (json.loads(each.stdout) | {"seconds_per_step": 0} for each in (launched, simulated))
    assert one == two
    assert (one["tracks"], one["rejected_messages"]) == (3, {})


def test_live_input_that_began_without_names_is_not_merged():
    lines = "time,sensor,target,x,y\n0,a,,0,0\n1,a,p,0,0\n2,a,q,9,9\n"
    done = run("simulate", *files("position"), "--measurements", "-", input=lines, status=2)
    assert "line 4: the log names a second target, 'q'" in done.stderr


def test_launched_free_running_nodes():
    rows, truth = named_rows(steps=6, seen=1)
    logs = "--measurements", write_log(rows), "--truth", write_log(truth, "truth.csv")
    common = *files("position"), *logs, "--free-running", "--method", "primex-exact", "--json"
    launched, simulated = (
        json.loads(each.stdout)
        for each in (run("launch", *common, "--pace", "3"), invoke("simulate", *common))
    )
    assert launched["targets"].keys() == simulated["targets"].keys()
    assert launched["rmse"] == pytest.approx(simulated["rmse"], rel=0.5)
