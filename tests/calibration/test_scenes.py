"""Health and the fit where targets have no names. Each fault is planted, so the right values are known."""

import math

import numpy as np
import pytest

import primex
from tests.support import scenes


def warned(scene, method="centralized"):
    return [
        (each["cause"], each["sensors"], each["text"]) for each in scene.tracked(method).summary["warnings"]
    ]


def sensor(scene, name):
    return scene.topology["nodes"][name]["sensor"]


@pytest.mark.parametrize(("degrees", "method"), [(2, "primex-shares"), (-10, "centralized")])
def test_a_turned_radar_doubles_the_tracks_and_is_named(degrees, method):
    ((cause, sensors, text),) = warned(scenes.radars(1, degrees, steps=30), method)
    assert (cause, sensors) == ("bias", ["east"])
    assert text.startswith("Tracks are doubled: 4 pairs")
    assert float(text.split("heading = ")[1].split()[0].rstrip(".")) == pytest.approx(
        math.radians(degrees), rel=0.1
    )


@pytest.mark.long
def test_a_radar_that_is_turned_within_the_gate_is_named_too():
    assert [each[:2] for each in warned(scenes.radars(1, 0.6))] == [("bias", ["east"])]


@pytest.mark.long
def test_the_fit_finds_the_heading_the_sigmas_the_detection_and_the_clutter():
    scene = scenes.radars(1, 2, wider=2).with_sensors(clutter=0.2, detection_probability=0.6).fitted()
    assert sensor(scene, "east")["heading"] == pytest.approx(math.radians(2), abs=0.003)
    assert "heading" not in sensor(scene, "west")
    for name in ("west", "east"):
        assert sensor(scene, name)["sigma"] == pytest.approx([10, 0.008], rel=0.15)
        assert sensor(scene, name)["detection_probability"] == pytest.approx(0.9, abs=0.05)
        assert sensor(scene, name)["clutter"] == pytest.approx(1, abs=0.35)
    summary = scene.tracked().summary
    assert (summary["tracks"], summary["warnings"]) == (4, [])


@pytest.mark.long
def test_with_a_third_radar_the_fit_finds_the_place_of_one_that_was_moved():
    scene = scenes.radars(2, shift=60j, third=True).fitted()
    np.testing.assert_allclose(scene.topology["nodes"]["east"]["position"], [1000, 60], atol=3)
    assert scene.tracked().summary["tracks"] == 4


@pytest.mark.long
def test_tracks_that_break_at_turns_get_a_warning_and_the_fit_mends_them():
    scene = scenes.turns(2, q=0.01)
    ((cause, _, text),) = warned(scene)
    assert (cause, text[:12]) == ("q", "Tracks break")
    summary = scene.fitted().tracked().summary
    assert (summary["tracks"], summary["warnings"]) == (2, [])


@pytest.mark.long
def test_sigmas_so_small_that_targets_are_missed_get_a_warning():
    ((cause, _, text),) = warned(scenes.radars(1, steps=30, wider=8))
    assert (cause, text[:18]) == ("sigma", "Targets are missed")


@pytest.mark.long
@pytest.mark.parametrize(("clutter", "causes"), [(None, ["no track"]), (1.0, [])])
def test_many_readings_and_no_track_get_a_warning_unless_they_are_the_stated_clutter(clutter, causes):
    scene = scenes.radars(0, boats=0, steps=40).with_sensors(clutter=clutter)._replace(truth=None)
    assert [each[0] for each in warned(scene)] == causes
    with pytest.raises(primex.InputError, match="readings make too few tracks to fit"):
        scene.fitted()


@pytest.mark.parametrize("degrees", [2, 40])
def test_bearings_that_fit_no_track_get_a_warning(degrees):
    scene = scenes.radars(0, degrees)
    scene.topology["nodes"]["east"]["sensor"] = {"kind": "bearing", "sigma": 0.004}
    rows = [row | {"range": ""} if row["sensor"] == "east" else row for row in scene.rows]
    assert [each[:2] for each in warned(scene._replace(rows=rows))] == [("misfit", ["east"])]


@pytest.mark.parametrize("seed", range(2))
def test_sound_sensors_get_no_warning_and_an_nis_of_about_1(seed):
    summary = scenes.radars(seed).tracked().summary
    assert summary["warnings"] == []
    # The boats go straighter than q says, so it is a little lower.
    assert all(0.65 < own["nis"] < 1.15 for own in summary["sensors"].values())


def test_a_convoy_of_which_each_radar_misses_one_boat_is_not_taken_for_doubled_tracks():
    scene = scenes.radars(0)
    random = np.random.default_rng(0)
    rows = [*scene.rows]
    for time in 2.5 * np.arange(60):
        for name, site, boat in (("west", -1000, 900j), ("east", 1000, 960j)):
            rows += scenes.plots(random, time, name, np.array([boat + 4 * time - site]), [5, 0.004])
    assert warned(scene._replace(rows=sorted(rows, key=lambda row: row["time"]))) == []


def test_smooth_refuses_unnamed_targets():
    scene = scenes.radars(0, steps=5)
    with pytest.raises(primex.InputError, match="smooth must know whose each reading is"):
        primex.smooth(scene.topology, scene.scenario, measurements=scene.rows)
