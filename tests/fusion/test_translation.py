"""Codes, shares and densities mean the same in any party's terms."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from primex.errors import InputError
from primex.estimation.gaussian import Gaussian
from primex.estimation.reading import Reading
from primex.fusion.codes import bits
from primex.fusion.sensor_table import MessageTable, NodeTable
from primex.fusion.translation import Translation
from tests.support.networks import plan_of
from tests.support.site import NAMED, site

WINDOW = 5
PLAN = plan_of(site(3), NAMED, window=WINDOW)
READINGS = st.sets(st.tuples(st.integers(0, 8), st.integers(0, WINDOW - 1)))


def meaning(table, code):
    sources = map(table.codebook.source, bits(code & ~table.codebook.prior_mask))
    return {(table.sensors[slot].name, age) for age, slot in sources}


@given(READINGS, st.permutations(range(9)), st.integers(0, 9), st.integers(0, WINDOW + 1))
def test_a_code_names_the_same_readings_through_any_tables_and_as_it_ages(readings, order, known, steps):
    file = PLAN.table
    code = sum(1 << file.codebook.bit(*each) for each in readings)
    message = MessageTable(file, [], 1)
    node = NodeTable(file, order[:known])
    own = Translation(message, node).code(Translation(file, message).code(code))
    assert len(message.keys) == len({sensor for sensor, _ in readings})
    assert meaning(node, own) == meaning(file, code)
    assert node.codebook.reliability(own) == pytest.approx(file.codebook.reliability(code))
    assert meaning(node, node.codebook.fresh(own)) == {each for each in meaning(file, code) if not each[1]}
    later = node.codebook.advanced(own, steps, 99)
    assert Translation(node, file).code(later) == file.codebook.advanced(code, steps, 99)


def test_a_file_has_no_place_for_a_sensor_that_was_added_or_changed():
    other = site(3)
    other["nodes"]["a0_1"] = {"position": [0.0, 20.0], "sensor": {"kind": "position", "sigma": 2.0}}
    other["nodes"]["new"] = {"position": [500.0, 0.0], "sensor": {"kind": "position", "sigma": 1.0}}
    theirs = plan_of(other, NAMED, window=WINDOW).table
    to = Translation(theirs, PLAN.table)
    code = theirs.codebook.fresh_code(np.ones(10, bool))
    assert {name for name, _ in meaning(PLAN.table, to.code(code))} == {*PLAN.sensors} - {"a0_1"}
    assert to.shares(np.ones(10)) is None
    assert to.shares(np.eye(10)[2]).tolist() == np.eye(9)[2].tolist()
    density = Gaussian.from_moments([3, 1, 4, 1], np.diag([1.0, 2, 3, 4]), theirs.origin)
    assert not np.array_equal(theirs.origin, PLAN.origin)
    np.testing.assert_allclose(to.density(density).mean, [3, 1, 4, 1])


@pytest.mark.parametrize("reference", [None, "other"])
def test_a_learned_sensor_has_its_makers_key_and_model(reference):
    tdoa = {"position": [0, 9], "sensor": {"kind": "tdoa", "sigma": 1, "reference": "m"}}
    nodes = {"m": {"position": [5, 0]}, "s": tdoa, "other": {"position": [0, 30]}}
    theirs = plan_of({"nodes": nodes}, NAMED)
    key = theirs.table.key_at(0)
    directory = plan_of({"nodes": nodes | {"other": {"position": [0, 60]}}}, NAMED).table.directory
    assert key not in directory
    assert directory.learn(theirs.table.directory.description(key), "s") == key
    model = directory.sensor(key).model_for(Reading(np.zeros((1, 1)), reference=reference))
    assert model.measure(np.zeros(4)) == pytest.approx([9 - 30 if reference else 9 - 5])


def test_a_learned_sensor_in_degrees_is_placed_by_the_origin_where_the_file_has_only_metres():
    scenario = NAMED | {"origin": {"lat": 0, "lon": 0}}
    east = {"lat": 0, "lon": 0.01, "sensor": {"kind": "range", "sigma": 1}}
    theirs = plan_of({"nodes": {"east": east}}, scenario).table.directory
    directory = plan_of(site(2), scenario).table.directory
    key = directory.learn(theirs.description(theirs.key_at(0)), "east")
    assert directory.sensor(key).model.position == pytest.approx([1113.2, 0], abs=0.1)


@pytest.mark.parametrize(
    "description",
    [
        {},
        {"name": [], "rank": 0, "nodes": {"s": {"sensor": {"kind": "position", "sigma": 1}}}},
        {"name": "s", "rank": 0, "nodes": {"s": {"sensor": {"kind": "sonar", "sigma": 1}}}},
        {"name": "s", "rank": 0, "nodes": {"s": {"sensor": {"kind": "position", "sigma": 1}}}, "x": b""},
    ],
)
def test_a_bad_description_is_refused(description):
    with pytest.raises(InputError):
        PLAN.table.directory.learn(description, "s")
