"""Simulated scenes."""

import itertools

import numpy as np
import pytest
import yaml

import primex
from primex.inputs.setup_files import load_scenario
from primex.runs.job import prepare
from primex.settings import Settings
from tests.support.commands import invoke, simulated
from tests.support.folders import same_estimates
from tests.support.unnamed import SCENARIO, SITES, network

HARBOUR = "--topology", "harbour", "--scenario", "harbour"


def steps_of(topology, steps, **targets):
    scenario = load_scenario(SCENARIO | {"targets": SCENARIO["targets"] | targets})
    return [*itertools.islice(prepare(primex.load_topology(topology), scenario, Settings()).feed, steps)]


def test_clutter_has_its_mean_and_is_even_over_the_area_within_reach():
    steps = steps_of(network(kind="range-bearing", sigma=[0.1, 0.001], clutter=6.0), 150, count=0)
    ranges = np.array([z.values[0, 0] for step in steps for scan in step.readings.values() for z in scan])
    assert len(ranges) / 450 == pytest.approx(6, rel=0.06)
    assert ranges.max() < 901
    assert (ranges < 450).mean() == pytest.approx(0.25, abs=0.03)


def test_targets_come_and_go_and_are_detected_at_the_stated_rate():
    steps = steps_of(network(clutter=None, detection_probability=0.7), 300, count=8, lifetime=5.0, speed=0.1)
    present = [len(step.truths) for step in steps]
    assert np.mean(present) == pytest.approx(8, rel=0.15)
    assert sum(present) / len({k for step in steps for k in step.truths}) == pytest.approx(5.5, rel=0.15)
    places = [truth.values[[0, 2], 0] for step in steps for truth in step.truths.values()]
    in_reach = sum(np.linalg.norm(place - SITES["a"]) <= 900 for place in places)
    assert sum(len(step.readings.get("a", ())) for step in steps) / in_reach == pytest.approx(0.7, abs=0.04)


def test_without_associate_a_scene_names_its_targets_and_says_that_clutter_is_unused(caplog):
    result = primex.simulate(network(), SCENARIO | {"targets": {"count": 2, "lifetime": 1e6}}, steps=4)
    assert [*result.tracks] == ["t1", "t2"]
    assert "clutter of sensor 'a' is not used" in caplog.text


@pytest.mark.parametrize("associate", [True, False])
def test_a_study_averages_the_scenes_of_its_seeds(associate):
    topology = network(clutter=None, reach=None, detection_probability=None)
    scenario = SCENARIO | {"steps": 6, "targets": {"associate": associate, "count": 1, "lifetime": 2.0}}
    (row,) = primex.study(topology, scenario, methods=["primex-exact"], rounds=3, runs=3)
    runs = [primex.simulate(topology, scenario, method="primex-exact", rounds=3, seed=k) for k in range(3)]
    assert row["gospa"] == pytest.approx(np.mean([run.summary["gospa"] for run in runs]))


def test_simulated_clutter_needs_a_reach():
    with pytest.raises(primex.InputError, match=r"nodes\.a\.sensor\.clutter: .* reach"):
        primex.simulate(network(reach=None), SCENARIO)


def test_the_shipped_scene_replays_from_its_run_folder():
    options = *HARBOUR, "--method", "primex-exact", "--steps", 8
    first = simulated(*options, "--out", "one")
    again = simulated(
        *options, "--measurements", "one/measurements.csv", "--truth", "one/truth.csv", "--out", "two"
    )
    assert same_estimates("one", "two")
    assert again["gospa"] == first["gospa"]


@pytest.mark.parametrize("schedule", [(), ("--free-running",)])
def test_compose_keeps_scipy_in_the_image(schedule):
    services = yaml.safe_load(invoke("compose", *HARBOUR, *schedule).stdout)["services"]
    assert [each["build"]["args"] for each in services.values() if "build" in each] == [{"LEAVE_OUT": ""}]
    assert {each["image"] for each in services.values()} == {"primex:scipy"}
