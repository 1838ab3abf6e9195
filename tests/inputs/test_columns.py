"""The columns that say more about a reading, in every form of log."""

import json
import math
import re

import pytest

import primex
from tests.support.commands import simulated
from tests.support.field import NEAR, assert_same, network, node, replay, table
from tests.support.folders import rows, same_estimates, write
from tests.support.networks import saved

RADAR = {"a": node((0, 0), kind="range-bearing", sigma=[1, 0.1])}
RANGER = {"a": node((0, 0), kind="range", sigma=1)}
TDOA = {
    "a": node((0, 0), kind="tdoa", sigma=1, reference="b"),
    "b": node((60, 0), kind="range", sigma=1),
    "c": {"position": [0, 80]},
}
ROWS = [
    {"time": 0, "sensor": "a", "range": 50.5, "bearing": math.radians(53)},
    {
        "time": 1,
        "sensor": "a",
        "range": 49,
        "bearing": math.radians(30),
        "sensor_x": 2,
        "sensor_y": 1,
        "sensor_heading": math.radians(20),
        "sigma_range": 0.25,
        "sigma_bearing": math.radians(2),
    },
]
HEAD = "time,range,bearing,sensor_x,sensor_y,sensor_heading,sigma_range,sigma_bearing"
FORMS = {
    "degrees": (f"{HEAD}\n0,50.5,53\n1,49,30,2,1,20,0.25,2", {"angle_unit": "degrees"}),
    "compass": (
        f"{HEAD}\n0,50.5,37\n1,49,40,2,1,70,0.25,2",
        {"angle_unit": "degrees", "bearing_from": "north"},
    ),
    "units": (
        "time,range_mm,bearing_deg,sensor_x [cm],sensor_y,sensor_heading (deg),sigma_range_cm,"
        "sigma_bearing\n0,50500,53\n1,49000,30,200,1,20,25,2",
        {},
    ),
    "wide": (
        "time,a.range,a.bearing,a.sensor_x,a_sensor_y,sensor_heading a,a.sigma_range,sigma_bearing\n"
        "0,50.5,53\n1,49,30,2,1,20,0.25,2",
        {"angle_unit": "degrees"},
    ),
    "json": ("\n".join(map(json.dumps, ROWS)), {}),
    "renamed": (table(ROWS).replace("sensor_x", "east"), {"columns": {"sensor_x": "east"}}),
}


@pytest.mark.parametrize("form", FORMS)
def test_a_form_gives_the_plain_result(form, caplog):
    text, format = FORMS[form]
    assert_same(replay(RADAR, text, **format), replay(RADAR, table(ROWS)))
    assert "not used" not in caplog.text


@pytest.mark.parametrize(
    ("nodes", "log", "message"),
    [
        (RANGER, "time,range,sensor_x,sensor_y\n0,50,1,1\n1,50,1,here", "line 3: .*--column sensor_x="),
        ({"a": node(kind="range", sigma=1)}, "time,range\n0,50", "line 2: sensor 'a' needs a position"),
        (
            {"a": RANGER["a"] | {"waypoints": [{"time": 0, "position": [0, 0]}]}},
            "time,range\n0,50",
            "only a simulated",
        ),
        (TDOA, "time,sensor,tdoa,reference\n0,a,1,d", "line 2: unknown reference 'd'"),
        (TDOA, "time,sensor,tdoa,reference\n0,a,1,a", "line 2: 'a' cannot be its own reference"),
        (TDOA, "time,sensor,tdoa_deg\n0,a,1", "no known unit of length"),
        (
            TDOA,
            "time,sensor,tdoa,range,sensor_x,sensor_y\n0,a,1\n1,b,,50,61,0",
            "line 3: 'b' is the reference",
        ),
        (
            TDOA,
            "time,sensor,tdoa,range,sensor_x,sensor_y\n1,b,,50,61,0\n0,a,1",
            "line 3: 'b' is the reference",
        ),
        (
            TDOA | {"b": TDOA["b"] | {"waypoints": [{"time": 0, "position": [0, 0]}]}},
            "time,a\n0,1",
            "'b' has waypoints",
        ),
    ],
)
def test_a_bad_column_gets_one_message(nodes, log, message):
    with pytest.raises(primex.InputError, match=message):
        replay(nodes, log)


@pytest.mark.parametrize(
    ("nodes", "log", "message"),
    [
        (
            RADAR,
            "time,range,bearing,sigma\n0,50,1,2",
            "line 2: one sigma cannot serve.*sigma_range, sigma_bearing",
        ),
        (RANGER, "time,range,sigma\n0,50,1\n1,50,0", "line 3: a sigma must be above 0"),
        (RANGER, "time,range,sigma\n0,50,-2", "line 2: a sigma must be above 0"),
        (RANGER, "time,range,sensor_x\n0,50,1", "no column 'sensor_y'"),
        (RANGER, "time,range,sensor_x,sensor_y\n0,50,1,here", "line 2: 'here' is not a number"),
        (RANGER, "time,range,seconds_after_step\n0,50,-1e7", "line 2: seconds_after_step must be within"),
        (RADAR, "time,range,bearing,sensor_heading\n0,50,1,270", "line 2: the sensor_heading 270.*degrees"),
    ],
)
def test_an_extra_column_that_makes_no_sense_is_passed_over_with_a_warning(nodes, log, message, caplog):
    width = 3 if nodes is RADAR else 2
    plain = "\n".join(",".join(line.split(",")[:width]) for line in log.split("\n"))
    assert_same(replay(nodes, log), replay(nodes, plain))
    assert re.search(f"{message}.* To ignore", caplog.text)


@pytest.mark.parametrize(
    ("points", "message"),
    [
        ([], "one waypoint or more"),
        ([[0, 1, 2]], "expected a table"),
        ([{"time": 0}], r"number 1\).position: this key is missing"),
        ([{"time": 1, "position": [0, 0]}] * 2, "must be later"),
        ([{"time": 0, "position": [0, 0]}, {"time": 1, "position": [0, 0, 1]}], "Give all the same"),
    ],
)
def test_bad_waypoints_get_one_message(points, message):
    with pytest.raises(primex.InputError, match=message):
        primex.simulate(network(a=RANGER["a"] | {"waypoints": points}))


@pytest.mark.parametrize("pose", [",,5,0.1", "3,,5,0.1", "3,3,,0.1", "3,3,5,"])
def test_a_sensor_that_moves_never_falls_back_on_the_topology(pose, caplog):
    start = "time,range,bearing,sensor_x,sensor_y,sensor_z,sensor_heading\n0,50,0.8,1,1,5,0.1\n"
    result = replay(RADAR, f"{start}1,48,0.8,{pose}")
    assert result.summary["ignored_readings"] == {"unplaced": 1}
    assert "sensor 'a' at time 1 has no" in caplog.text
    assert_same(result, replay(RADAR, f"{start}1"))


def test_fixed_sensors_share_a_log_with_one_that_has_only_its_rows_position(caplog):
    nodes = RANGER | {"b": node(kind="range", sigma=1)}
    result = replay(nodes, "time,sensor,range,sensor_x,sensor_y\n0,a,50,,\n0,b,49,60,0\n1,a,51,,")
    assert (result.summary["ignored_readings"], caplog.text) == ({}, "")
    fixed = nodes | {"b": node((60, 0), kind="range", sigma=1)}
    assert_same(result, replay(fixed, "time,a,b\n0,50,49\n1,51,"))


def test_partial_readings_are_counted_apart():
    summary = replay(RADAR, "time,range,bearing\n0,,0.9\n1,50,\n2,,\n3,50,0.9").summary
    assert (summary["partial_readings"], summary["ignored_readings"]) == (2, {"missing": 1})


@pytest.mark.parametrize(("second", "repeated"), [("c", False), ("b", True)])
def test_time_differences_against_other_references_are_not_repeated(second, repeated, caplog):
    replay(TDOA, f"time,sensor,tdoa,reference\n0,a,0.1,b\n0,a,0.2,{second}")
    assert ("more than one reading" in caplog.text) == repeated


@pytest.mark.parametrize(
    ("nodes", "header", "values", "count"),
    [
        (RANGER, "range", [-1, 50, -1], 2),
        (RANGER, "range_mm", [-1, 50000], 1),
        (RANGER, "range", [-7.25, -0.25, -0.5, -0.5], 2),
        ({"a": node((0, 0), kind="range", sigma=1, bias=-5)}, "range", [-1, -1], 0),
        ({"a": node((0, 0, 5), kind="elevation", sigma=0.01)}, "elevation_deg", [91, 99, -120, 355], 2),
        ({"a": TDOA["a"], "b": {"position": [60, 0]}}, "tdoa", [62, -70, 999], 2),
    ],
)
def test_impossible_readings_are_skipped_and_counted(nodes, header, values, count, caplog):
    log = table([{"time": k, header: value} for k, value in enumerate(values)])
    assert replay(nodes, log).summary["ignored_readings"].get("impossible", 0) == count
    said = [line for line in caplog.messages if "impossible" in line]
    assert ["'a'" in line and "--missing" in line for line in said] == [True] * bool(count)
    assert replay(nodes, log, NEAR | {"acquire": False}).summary["ignored_readings"] == {}


def test_a_scale_that_covers_the_unit_is_not_applied_twice(caplog):
    scaled = {"a": node((0, 0), kind="range", sigma=1, scale=1000)}
    result = replay(scaled, "time,dist_mm\n0,50500\n1,51000", columns={"range": "dist_mm"})
    assert_same(result, replay(RANGER, "time,range\n0,50.5\n1,51"))
    assert "not converted again" in caplog.text


def test_a_simulated_log_with_negative_ranges_replays_the_same():
    beside = saved(
        "t.toml", network(a=node((30, 40), kind="range", sigma=20), b=node(kind="position", sigma=1))
    )
    run = ["--topology", beside, "--scenario", saved("s.toml", NEAR), "--steps", 20]
    simulated(*run, "--out", "one")
    simulated(*run, "--measurements", "one/measurements.csv", "--out", "two")
    assert any(row["range"].startswith("-") for row in rows("one/measurements.csv"))
    assert same_estimates("one", "two")


def test_a_first_pose_within_a_group_replays_the_same():
    log = write("log.csv", "time,range,sensor_x,sensor_y\n0,50\n0.005,49,1,1\n")
    run = ["--topology", saved("t.toml", network(**RANGER)), "--scenario", saved("s.toml", NEAR)]
    simulated(*run, "--measurements", log, "--group-within", 0.01, "--out", "one")
    assert simulated(*run, "--measurements", "one/measurements.csv", "--out", "two")["ignored_readings"] == {}
    assert same_estimates("one", "two")


def test_the_run_folder_adds_columns_at_the_end_and_replays():
    log = write(
        "log.csv", "time,sensor,range,tdoa,reference,sigma\n0,b,50\n1,a,,1.5\n1.003,a,,2,c,0.5\n1.001,b,49\n"
    )
    run = ["--topology", saved("t.toml", network(**TDOA)), "--scenario", saved("s.toml", NEAR)]
    simulated(*run, "--measurements", log, "--group-within", 0.01, "--out", "one")
    simulated(*run, "--measurements", "one/measurements.csv", "--out", "two")
    logged = rows("one/measurements.csv")
    assert ",".join(logged[0]) == "time,sensor,tdoa,range,sigma_tdoa,reference,seconds_after_step"
    assert [(row["time"], row["seconds_after_step"]) for row in logged] == [
        ("0", ""),
        ("1", ""),
        ("1", "0.003"),
        ("1", "0.001"),
    ]
    assert same_estimates("one", "two")
    simulated(*run, "--measurements", log, "--out", "one", "--force")  # The widened table is still its own.
