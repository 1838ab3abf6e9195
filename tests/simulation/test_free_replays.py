"""Recordings and live input under free-running nodes."""

from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import primex
from tests.support.commands import invoke, run, simulated
from tests.support.folders import RECORDINGS, description, needs_recordings, rows, same_estimates, write
from tests.support.networks import POSITION, saved, scenario

PAIR = {"links": [["a", "b"]], "nodes": {name: {"sensor": POSITION} for name in "ab"}}


def log(readings):
    return write(
        "log.csv",
        "time,sensor,x,y\n" + "".join(f"{t},{name},{k},0\n" for k, (t, name) in enumerate(readings)),
    )


def options(**more):
    files = saved("pair.toml", PAIR), saved("scenario.toml", scenario(**more))
    return "--free-running", "--topology", files[0], "--scenario", files[1]


def replayed(readings, log_format=None, settings=(), **more):
    return primex.simulate(
        PAIR,
        scenario(**more),
        measurements=log(readings),
        log_format=log_format,
        free_running=True,
        **dict(settings),
    )


@settings(max_examples=15)
@given(
    st.lists(st.tuples(st.integers(0, 600), st.sampled_from("ab")), min_size=1, max_size=10),
    st.sampled_from([0, 0.7, 9]),
)
def test_every_reading_is_used_at_its_own_time(readings, group_within):
    readings = sorted((hundredths / 100, name) for hundredths, name in readings)
    format = primex.LogFormat(group_within=group_within)
    free = replayed(readings, format, {"method": "primex-exact"}, period=1, q=0)
    # With no process noise, the last estimate is the least-squares line through the prior and the readings.
    H = np.array([[1, time - readings[0][0]] for time, _ in readings])
    line = np.linalg.solve(H.T @ H + np.eye(2), H.T @ np.arange(len(readings)))
    np.testing.assert_allclose(free.means[-1, :, 0], line @ [1, len(free.times) - 1], atol=1e-6)
    assert not free.summary["ignored_readings"]


@pytest.mark.parametrize(
    ("readings", "period"),
    [
        ([(k / 30 + k % 3 / 1e4, "ab"[k % 2]) for k in range(30)], 0.067),
        ([(k / 8, "a") for k in range(9)], 0.125),
        ([(0, "a"), (0.2, "a"), (0.4, "a"), (3, "a")], 0.2),
        ([(5, "a"), (5, "b")], 1),
    ],
)
def test_without_a_period_the_recording_gives_one(readings, period):
    done = invoke("simulate", *options(), "--measurements", log(readings), "--out", "run")
    assert f"step every {period:g} s" in done.stderr
    assert f"steps of {period:g} s" in done.stdout or len(readings) == 2
    assert description()["scenario"].get("period", 1) == period
    assert len(rows("run/measurements.csv")) >= len(readings)


def test_a_given_period_is_kept_even_if_it_is_the_default():
    assert np.diff(replayed([(k / 4, "a") for k in range(13)], period=1.0).times).tolist() == [1, 1, 1]


@pytest.mark.parametrize("method", ["primex-consensus", "primex-exact", "primex-shares"])
def test_the_folder_replays_to_the_same_estimates(method):
    readings = [(round(k * 0.37 + k % 3 * 0.05, 2), "ab"[k % 2]) for k in range(20)]
    same = (
        *options(),
        "--method",
        method,
        "--delay",
        0.3,
        "--jitter",
        0.2,
        "--clock-offset",
        0.2,
        "--drop",
        0.2,
    )
    simulated(*same, "--measurements", log(readings), "--out", "run")
    simulated(*same, "--measurements", "run/measurements.csv", "--out", "again")
    assert same_estimates("run", "again")


def test_a_long_gap_is_told_of_and_an_endless_one_refused():
    def with_gap(seconds):
        times = [start + k * seconds / 8 / 2000 for start in (0, seconds) for k in range(3)]
        return (
            "simulate",
            *options(period=0.001),
            "--method",
            "centralized",
            "--measurements",
            log((t, "a") for t in times),
        )

    assert "1,099 steps of 0.001 s. Free-running" in invoke(*with_gap(1.1)).stderr
    assert "Split the log there" in invoke(*with_gap(500), status=2).stderr
    assert "steps of" not in invoke(*with_gap(500), "--steps", 50).stderr


def test_readings_that_a_node_does_not_use_are_counted():
    crowded = replayed([(0, "b"), *((k / 2000, "a") for k in range(1, 1004))], period=1)
    assert crowded.summary["ignored_readings"] == {"too many": 3}
    # Back from an absence, a node keeps its reading for a next step, which never comes.
    faults = [{"node": "a", "from": 1, "to": 2}]
    returned = replayed([(0, "a"), (1, "b"), (2, "a")], period=1, faults=faults)
    assert returned.summary["ignored_readings"] == {"not taken": 1}
    late = write("late.csv", "time,sensor,x,y,seconds_after_step\n0,a,0,0,\n9,a,0,0,-8\n")
    assert simulated(*options(period=1), "--measurements", late)["ignored_readings"] == {"late": 1}


def test_live_input_gives_the_estimates_of_the_file():
    file = log([(k * 0.4, "ab"[k % 2]) for k in range(12)])
    simulated(*options(period=1), "--measurements", file, "--out", "run")
    run("simulate", *options(period=1), "--measurements", "-", "--out", "live", input=Path(file).read_text())
    assert same_estimates("run", "live")


@needs_recordings
def test_a_real_recording_is_tracked_as_well_as_in_rounds():
    folder = RECORDINGS / "uwb-trolley"
    files = {name: folder / f"{name}.csv" for name in ("measurements", "truth")}
    setup = folder / "topology.toml", folder / "scenario.toml"
    free, rounds = (
        primex.simulate(*setup, **files, steps=100, **more).summary for more in ({"free_running": True}, {})
    )
    assert free["rmse"] < 1.1 * rounds["rmse"]
