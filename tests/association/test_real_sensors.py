"""Scenes as real sensors give them, with no setting changed: at the centre, and across the network."""

import math

import numpy as np
import pytest

import primex
from tests.support import scenes
from tests.support.unnamed import SCENARIO, held_at, network, rows_of, tracked

SCENES = {
    "hidden from two cameras at once": (lambda: scenes.pillar(0, cameras=2), 3, 0.9),
    "second readings": (lambda: scenes.doubles(1), 4, 0.95),
    "sea clutter": (lambda: scenes.sea(0), 3, 0.95),
    "a time for each plot, and no speed": (lambda: scenes.sweep(1, boats=3).with_targets(speed=None), 3, 0.9),
    "a slow radar that turns clockwise": (lambda: scenes.sweep(0, 12.0, 3, 3.0, -1), 3, 0.9),
    "a room": (lambda: scenes.room(0, seconds=6), 7, 0.9),
}


@pytest.mark.long
@pytest.mark.parametrize("name", SCENES)
def test_each_target_keeps_its_label_and_there_is_no_warning(name, caplog):
    make, labels, idf1 = SCENES[name]
    summary = make().tracked("primex-shares").summary
    central = make().tracked().summary
    assert max(central["tracks"], summary["tracks"] - 2) <= labels
    assert min(central["idf1"], summary["idf1"] + 0.05) > idf1
    assert summary["gospa"] < 1.1 * central["gospa"]
    assert not caplog.messages


def test_free_running_nodes_find_a_turning_radars_period():
    scene = scenes.sweep(1, boats=4)
    summary = scene.tracked("primex-exact", free_running=True).summary
    assert (summary["tracks"], summary["identity_switches"]) == (4, 0)


def test_a_stated_scan_period_serves_from_the_first_plot():
    scene = scenes.sweep(0, 20.0, 3, 3.0)
    stated, found = (each.tracked().summary for each in (scene.with_sensors(scan_period=20.0), scene))
    assert stated["tracks"] == found["tracks"] == 3
    assert stated["gospa_missed"] < found["gospa_missed"]


def test_cameras_that_see_other_rooms_do_not_count_against_a_track():
    summary = scenes.corridor(0, 12).tracked().summary
    assert summary["tracks"] == 12
    assert summary["idf1"] > 0.9


def test_a_target_that_stands_in_dense_clutter_does_not_become_clutter():
    assert scenes.dense(0, speed=0).tracked().summary["idf1"] > 0.85


@pytest.mark.long
@pytest.mark.parametrize("method", ["centralized", "primex-shares"])
def test_a_longer_coast_bridges_a_longer_absence(method):
    scene = scenes.pillar(0, hidden=1.8)
    summary = scene.with_targets(coast=4.0).tracked(method).summary
    assert summary["tracks"] == 3
    assert summary["gospa_missed"] < scene.tracked(method).summary["gospa_missed"] / 3


LEAVING = {"p": ((100, -95), (0, 10), range(10)), "q": ((100, -200), (0, 0), range(20))}
SOUTH = {"heading": -math.pi / 2, "field_of_view": math.pi}
SQUARE = [[0, 0], [300, 0], [300, -300], [0, -300]]


@pytest.mark.parametrize("method", ["centralized", "primex-shares"])
@pytest.mark.parametrize(
    ("keys", "targets", "at_10"), [({}, {}, 2), (SOUTH, {}, 1), ({}, {"region": SQUARE}, 1)]
)
def test_a_track_ends_as_it_leaves_the_field_or_the_region(keys, targets, at_10, method):
    alone = {"nodes": {"a": network(clutter=0.0, **keys)["nodes"]["a"]}, "links": []}
    scenario = {"targets": SCENARIO["targets"] | targets}
    result = tracked(rows_of(LEAVING, 20, 0, "a"), alone, scenario, method)
    assert [len(held_at(result, time)) for time in (9, 10, 14)] == [2, at_10, 1]


def test_readings_outside_the_region_are_counted_and_make_no_track():
    outside = {"p": ((100, 50), (1, 1), range(12)), "q": LEAVING["q"]}
    result = tracked(rows_of(outside, 12, 0), scenario={"targets": SCENARIO["targets"] | {"region": SQUARE}})
    assert (result.summary["tracks"], result.summary["ignored_readings"]) == (1, {"outside the region": 36})


def test_a_position_sensor_that_turns_takes_its_field_along():
    rows = [
        row | {"sensor_heading": 0.0} for row in rows_of({"q": ((200, 0), (0, 0), range(12))}, 12, 0, "a")
    ]
    alone = {"nodes": {"a": network(heading=math.pi, field_of_view=1.0)["nodes"]["a"]}, "links": []}
    rows = [row | {"x": 300.0, "y": 90.0} if row["time"] > 7 else row for row in rows]
    scenario = {"targets": SCENARIO["targets"] | {"coast": 30.0}}
    away = [row | {"sensor_heading": math.pi} if row["time"] > 7 else row for row in rows]
    is_held = [
        any(abs(x - 200) < 9 for x, _ in held_at(tracked(each, alone, scenario), 9).values())
        for each in (rows, away)
    ]
    assert is_held == [True, False]


def test_a_simulated_scene_keeps_to_the_fields_and_the_region():
    scenario = SCENARIO | {"targets": SCENARIO["targets"] | {"region": SQUARE, "count": 8}}
    alone = {"nodes": {"a": network(**SOUTH, clutter=5.0)["nodes"]["a"]}, "links": []}
    result = primex.simulate(alone, scenario, method="centralized", steps=20)
    places = np.vstack([track.means[:, 0, [0, 2]] for track in result.tracks.values()])
    assert (np.abs(places - (150, -150)) < 160).all()
    assert 30 < result.summary["ignored_readings"]["outside the region"] < 130
    assert result.summary["idf1"] > 0.7


@pytest.mark.parametrize(
    ("keys", "targets", "message"),
    [
        ({"field_of_view": 90}, {}, "field_of_view: 90 is more than a full turn.*1.571"),
        ({"scan_period": 0}, {}, "scan_period: must be at least"),
        ({}, {"coast": -1}, "targets.coast: must be at least"),
        ({}, {"region": [[0, 0], [1, 1], [2, 2]]}, "targets.region: has no area"),
        ({}, {"region": []}, "targets.region: has no area"),
        ({}, {"region": [[0, 0], [1, 1], [1, 0], [0, 2]]}, "targets.region: its edges cross"),
        ({}, {"region": [0, 0, 5, 3]}, r"targets.region: corner 1 is 0. Give each as \[x, y\]"),
        ({}, {"region": [[0, 0], [1, "a"], [2, 0]]}, "targets.region.corner 2: expected a number"),
        ({}, {"region": [[9e3, 0], [9e3, 9], [8e3, 0]]}, "targets.region: no sensor sees into it"),
    ],
)
def test_bad_keys_are_refused(keys, targets, message):
    with pytest.raises(primex.InputError, match=message):
        primex.simulate(network(**keys), SCENARIO | {"targets": SCENARIO["targets"] | targets}, steps=1)
