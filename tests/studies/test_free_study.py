"""Studies of free-running nodes."""

from pathlib import Path

import pytest

import primex
from tests.support.commands import invoke
from tests.support.folders import rows

SERVED = ["primex-consensus", "primex-gossip", "primex-exact", "primex-shares"]


@pytest.mark.parametrize("timing", [{}, {"jitter": 0.2, "clock_offset": 0.1}], ids=["together", "one by one"])
def test_a_row_is_the_mean_of_single_runs(timing):
    given = {"steps": 5, "free_running": True, "delay": 0.6, **timing}
    central, *found = primex.study("line5", runs=2, **given)
    assert [row["method"] for row in found] == SERVED
    assert (central["method"], central["delay"]) == ("centralized", None)
    for row in found:
        runs = [primex.simulate("line5", method=row["method"], seed=k, **given).summary for k in range(2)]
        for key in ("rmse", "nees", "transmission_rate", "messages_per_node_and_step"):
            assert row[key] == pytest.approx((runs[0][key] + runs[1][key]) / 2)


def test_rounds_and_free_running_nodes_in_one_study():
    methods = ["ci-uniform", "primex-exact:free-running"]
    found = primex.study("line5", methods=methods, rounds=[1, 2], delay=[0, 0.5], jitter=0.1, runs=1, steps=2)
    assert [(row["rounds"], row["delay"]) for row in found] == [(1, None), (2, None), (0, 0), (0, 0.5)]
    assert found[1]["messages_per_node_and_step"] == 2


@pytest.mark.long
def test_the_command_speaks_of_delay_and_not_of_rounds():
    words = "study --free-running --topology line5 --runs 2 --steps 6 --delay 0,0.02,2 --workers 1 --out s"
    done = invoke(*words.split(), "--method", "centralized,primex-exact")
    assert "round" not in done.stdout
    assert not list(Path("s").glob("*round*"))
    assert Path("s/error_vs_delay.png").exists()
    central, *free = rows("s/results.csv")
    assert [row["delay"] for row in free] == ["0.0", "0.02", "2.0"]
    assert float(free[1]["rmse"]) == pytest.approx(float(central["rmse"]))
    assert float(free[2]["rmse"]) > float(central["rmse"])


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"free_running": True, "rounds": 7}, "--rounds: free-running nodes have none"),
        ({"free_running": True, "methods": "ci-uniform"}, "needs rounds"),
        ({"free_running": True, "delay": [-1, 1]}, "--delay"),
        ({"free_running": True, "delay": [0, 0.1], "jitter": 0.2}, "at most --delay"),
        ({"delay": [0, 0.1]}, "Add --free-running"),
        ({"clock_offset": 0.1}, "Add --free-running"),
    ],
)
def test_what_would_be_ignored_is_refused(given, message):
    with pytest.raises(primex.InputError, match=message):
        primex.study("line5", **given)
