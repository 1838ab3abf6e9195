"""The cases and recordings that need what a reading can carry, and the same runs with real processes."""

import json
import subprocess
import tomllib
from pathlib import Path

import numpy as np
import pytest

import primex
from primex.runs.store.stored import read_run
from primex_app.figures.track import track_figure
from tests.support.commands import ROOT, run, simulated
from tests.support.field import METHODS, NEAR, network, node
from tests.support.folders import (
    RECORDINGS,
    description,
    needs_recordings,
    rows,
    same_estimates,
    steps,
    write,
)
from tests.support.networks import saved

RIGHT = {
    "anchor-heights": 0.033,
    "per-reading-sigma": 1.14,
    "moving-sensor": 0.58,
    "partial-reading": 0.13,
    "lat-lon": 2.12,
    "sentinel-minus-one": 0.072,
}


def case(name, method, within=ROOT / "tests" / "cases" / "tracking", steps=None, **changes):
    folder = within / name
    model = tomllib.loads((folder / "scenario.toml").read_text()) | changes
    logs = {"measurements": folder / "measurements.csv", "truth": folder / "truth.csv"}
    return primex.simulate(folder / "topology.toml", model, method=method, steps=steps, **logs)


def height_of(name):
    return {"height": 0.3} if name == "anchor-heights" else {}


@pytest.mark.parametrize("name", RIGHT)
def test_a_case_reaches_its_value(name):
    summary = case(name, "centralized", **height_of(name)).summary
    assert summary["rmse"] == pytest.approx(RIGHT[name], rel=0.02)
    assert summary["ignored_readings"] == ({"impossible": 70} if "sentinel" in name else {})


@pytest.mark.parametrize("method", [method for method in METHODS if method not in ("local", "centralized")])
@pytest.mark.parametrize("name", RIGHT)
def test_every_method_comes_near_it(name, method):
    summary = case(name, method, steps=35, **height_of(name)).summary
    assert summary["rmse"] < 1.5 * summary["centralized_rmse"]


@needs_recordings
@pytest.mark.parametrize(("name", "right"), [("tiers-moving", 0.62), ("ble-rssi", 3.17)])
def test_a_recording_reaches_its_value(name, right):
    assert case(name, "centralized", RECORDINGS).summary["rmse"] == pytest.approx(right, rel=0.04)


FLEET = network(
    boat=node(kind="range-bearing", sigma=[0.3, 0.01])
    | {"waypoints": [{"time": t, "lat": 60, "lon": 5 + t / 9000, "heading": t / 5} for t in (0, 9)]},
    mast=node(kind="tdoa", sigma=0.3, reference="far") | {"lat": 60.0008, "lon": 5, "alt": 12},
    gps=node(kind="position", sigma=1),
    far={"lat": 60.0008, "lon": 5.002},
)
SETUP = ["--topology", "t.toml", "--scenario", "s.toml"]


@pytest.fixture
def fleet():
    saved("t.toml", FLEET)
    saved("s.toml", NEAR | {"steps": 10})


def test_launch_equals_simulate_with_waypoints(fleet):
    run("launch", *SETUP, "--out", "many")
    assert simulated(*SETUP, "--out", "one")["rmse"] < 1
    simulated(*SETUP, "--measurements", "many/measurements.csv", "--out", "again")
    assert same_estimates("one", "many")
    assert same_estimates("one", "again")
    panels = track_figure(read_run(Path("one"))).axes
    (path,) = [line for axes in panels for line in axes.lines if "path" in line.get_label()]
    np.testing.assert_allclose(path.get_xydata()[[0, -1]], [[0, 0], [55.8, 0]], atol=0.01)


def test_exact_nodes_pass_every_detail_on(fleet):
    log = (
        "time,sensor,range,bearing,tdoa,lat,lon,sigma,sensor_lat,sensor_lon,sensor_heading,reference\n"
        "0,boat,50,0.4,,,,,60,5,0.5\n0.02,mast,,,-36,,,0.5,,,,far\n0.03,gps,,,,60.00036,5.00054,2\n"
        "1,boat,,0.5,,,,,60,5.0001,0.5\n"
    )
    options = [*SETUP, "--measurements", write("log.csv", log), "--group-within", 0.1]
    run("launch", *options, "--method", "primex-exact", "--out", "many")
    simulated(*options, "--method", "primex-exact", "--out", "one")
    simulated(*options, "--method", "centralized", "--out", "central")
    assert same_estimates("one", "many")
    assert steps("many")[-1]["far"] == pytest.approx(steps("central")[-1]["far"], abs=1e-9)


def test_live_input_may_bring_degrees_and_sigmas_late(start):
    saved("t.toml", network(gps=node(kind="position", sigma=3), hub={}))
    saved("s.toml", {"motion": NEAR["motion"]})
    live = start(
        "simulate", *SETUP, "--measurements", "-", "--lateness", 0, "--out", "run", stdin=subprocess.PIPE
    )
    for count, row in enumerate([{}, {"lat": 48, "lon": 11}, {"lat": 48.0001, "lon": 11, "sigma": 0.01}], 1):
        live.process.stdin.write(json.dumps({"time": count, "sensor": "gps", **row}).encode() + b"\n")
        live.process.stdin.flush()
        live.until(lambda count=count: len(rows("run/estimates.csv")) == 2 * count)
    assert description()["scenario"]["origin"]["lat"] == 48
    live.process.stdin.close()
    assert "warning" not in live.finish().err
    simulated(*SETUP, "--measurements", "run/measurements.csv", "--out", "again")
    first, *_, last = rows("run/estimates.csv")
    assert (first["lat"], float(last["lat"])) == ("", pytest.approx(48.0001, abs=1e-8))
    assert rows("again/estimates.csv")[2:] == rows("run/estimates.csv")[2:]
