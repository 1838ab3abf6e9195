"""The central tracker, against closed forms, FilterPy and brute force."""

import itertools
import math

import numpy as np
import pytest
from filterpy.kalman import KalmanFilter
from hypothesis import given
from hypothesis import strategies as st
from scipy.linalg import expm
from scipy.stats import multivariate_normal

import primex
from primex.association.locating import locate
from primex.association.multi_target import MultiTargetFilter, TrackerState
from primex.association.track_arrays import TrackArrays
from primex.estimation.reading import Reading
from primex.inputs.setup_files import load_scenario
from primex.plan import Plan
from primex.settings import Settings
from tests.support.unnamed import SCENARIO, SITES, TWO, held_at, labels_of, network, rows_of, tracked

SECOND = 10**9
RADAR = {"kind": "range-bearing", "sigma": [2.0, 0.004]}


def plan_of(topology, scenario=SCENARIO):
    return Plan.of(primex.load_topology(topology), load_scenario(scenario), Settings())


def scan(*values):
    return tuple(Reading(np.array(each, float)[:, None]) for each in values)


def state_of(places, scores, variance=4.0):
    """Tracks at rest, which sensors have scanned for a while, everywhere."""
    count = len(places)
    labels = np.array([(0, 0, k) for k in range(count)])
    means = np.insert(np.array(places, float), [1, 2], 0.0, axis=1)
    tracks = TrackArrays.begun(
        labels, means, np.tile(variance * np.eye(4), (count, 1, 1)), np.array(scores), 3
    )
    return TrackerState(0, tracks._replace(visibilities=np.ones((count, 3))), {}, 0)


def test_a_lone_track_in_no_clutter_is_a_kalman_filter():
    plan = plan_of(network(clutter=0.0), SCENARIO | {"targets": SCENARIO["targets"] | {"association": "gnn"}})
    tracker, motion, kalman = MultiTargetFilter(plan), plan.scenario.motion, KalmanFilter(4, 2)
    kalman.x, kalman.P = np.array([100.0, 0, 50, 0]), np.diag([4.0, 100, 4, 100])
    kalman.F, kalman.Q = motion.jacobian(kalman.x, 1.0), motion.noise(1.0)
    kalman.H, kalman.R = np.eye(4)[[0, 2]], 4 * np.eye(2)
    state = tracker.next(tracker.blank, 0, 0, {0: scan((100, 50))})
    for step, z in enumerate([(108, 47), None, (121, 44), (131, 40)], 1):
        state = tracker.next(state, step, step * SECOND, {0: scan(z or (-500, 300))})
        kalman.predict()
        kalman.update(z)
    np.testing.assert_allclose(state.tracks.means[0], kalman.x)
    np.testing.assert_allclose(state.tracks.covariances[0], kalman.P, atol=1e-9)
    assert [label for label, _ in tracker.reported(state)] == ["a@0.0"]


@given(st.integers(0, 10**6))
def test_one_track_gets_the_textbook_ipda_update(seed):
    """Mušicki, Evans and Stanković, 1994. The first scan expects 2.02 new targets beside its clutter."""
    random, tracker = np.random.default_rng(seed), MultiTargetFilter(plan_of(network(clutter=400.0)))
    readings, r = random.uniform(94, 106, (3, 2)), random.uniform(0.05, 0.9)
    after = tracker.next(state_of([(100, 100)], [math.log(r / (1 - r))]), 1, 0, {0: scan(*readings)}).tracks
    strays = (400 + 2.02) / (math.pi * 900**2)
    weights = np.append(0.9 * multivariate_normal.pdf(readings, (100, 100), 8) / strays, 0.1)
    assert after.scores[0] == pytest.approx(math.log(r / (1 - r) * weights.sum()))
    means = np.vstack([(readings + 100) / 2, (100, 100)])
    within = np.average([2, 2, 2, 4], weights=weights) * np.eye(2)
    np.testing.assert_allclose(after.means[0, [0, 2]], np.average(means, axis=0, weights=weights))
    mixture = within + np.cov(means.T, aweights=weights, ddof=0)
    np.testing.assert_allclose(after.covariances[0][np.ix_([0, 2], [0, 2])], mixture, atol=1e-9)


def test_a_hidden_target_fades_as_its_markov_chain_says():
    """The chain of visible, hidden and gone, by its generator. A coast is three scans, and p is 0.9."""
    tracker = MultiTargetFilter(plan_of(network(clutter=0.0)))
    state = tracker.blank
    for step in range(6):
        state = tracker.next(state, step, step * SECOND, {0: scan((100, 50), (-500, 300))})
    hides, returns, goes = 0.05 / 0.95 / 3, 1 / 3, 1 / 120
    chain = expm(np.array([[-hides - goes, hides, goes], [returns, -returns - goes, goes], [0, 0, 0]]))
    chances = np.array([1.0, 0, 0])
    for step in range(6, 9):
        state = tracker.next(state, step, step * SECOND, {0: scan((-500, 300))})
        chances = chances @ chain * [0.1, 1, 1]
        assert state.tracks.scores[0] == pytest.approx(math.log(chances[:2].sum() / chances[2]), abs=0.03)


@given(st.integers(0, 10**6))
def test_gnn_takes_the_nearest_assignment_as_a_whole(seed):
    scenario = SCENARIO | {"targets": SCENARIO["targets"] | {"association": "gnn"}}
    random, tracker = np.random.default_rng(seed), MultiTargetFilter(plan_of(network(), scenario))
    places, readings = random.uniform(100, 108, (2, 4, 2))
    before = state_of(places, [7.0] * 4)
    best = min(itertools.permutations(readings), key=lambda order: ((places - order) ** 2).sum())
    after = tracker.next(before, 1, 0, {0: scan(*readings)})
    np.testing.assert_allclose(after.tracks.means[:4, [0, 2]], (places + best) / 2)
    np.testing.assert_array_equal(before.tracks.means[:, [0, 2]], places)


@given(st.floats(0, 5), st.floats(-3.14, 3.14), st.floats(-1.4, 1.4))
def test_a_polar_reading_is_located_from_the_model_alone(power, bearing, elevation):
    sensor = {"kind": "range-bearing-elevation", "sigma": [1.0, 0.01, 0.01], "heading": 0.7}
    topology = {"nodes": {"a": {"position": [5e5, 4e6, 30.0], "sensor": sensor}}, "links": []}
    plan = plan_of(topology, SCENARIO | {"dimensions": 3})
    level = 10**power * math.cos(elevation)
    offset = level * math.cos(bearing + 0.7), level * math.sin(bearing + 0.7), 10**power * math.sin(elevation)
    fixes = locate(plan.sensors["a"], scan((10**power, bearing, elevation)))
    np.testing.assert_allclose(fixes.states[0, [0, 2, 4]] - [5e5, 4e6, 30], offset, atol=1e-3)


def test_of_two_tracks_on_one_target_one_ends():
    tracker, random = MultiTargetFilter(plan_of(network())), np.random.default_rng(0)
    state = state_of([(100, 100), (101, 100)], [7.0, 7.0], 1.0)
    for step in range(1, 8):
        state = tracker.next(
            state, step, step * SECOND, {k: scan(random.normal(100, 2, 2)) for k in range(3)}
        )
    assert state.reported().size == 1


@pytest.mark.parametrize("left_out", [(), ("reach", "clutter", "detection_probability", "speed")])
def test_targets_are_found_and_dropped_with_or_without_the_keys(left_out):
    targets = TWO | {"late": ((200, 400), (3, -3), range(8, 16))}
    scenario = {"targets": {k: v for k, v in SCENARIO["targets"].items() if k not in left_out}}
    result = tracked(rows_of(targets), network(**dict.fromkeys(left_out)), scenario)
    assert labels_of(result, 3) == labels_of(result, 9, targets=targets)[:2] == labels_of(result, 18)
    assert result.summary["tracks"] == 3


def test_a_fast_target_is_found_by_one_sensor_in_dense_clutter():
    fast = {"p": ((-300, 0), (25, 5), range(14))}
    result = tracked(rows_of(fast, 14, 40, "a"), network(clutter=60.0))
    labels_of(result, 13, targets=fast)


@pytest.mark.parametrize("method", ["centralized", "primex-shares"])
def test_sensors_that_read_in_turn_do_not_count_against_each_other(method):
    result = tracked(rows_of(offsets=(0, 0.01, 0.6), steps=10), method=method)
    assert len({tuple(labels_of(result, time)) for time in (3, 5.01, 6.6, 9)}) == 1


@pytest.mark.parametrize("method", ["centralized", "primex-shares"])
def test_a_track_ends_when_its_only_sensor_has_nothing_more_to_report(method):
    near_a, near_b = {"p": ((-100, 0), (1, 1), range(10))}, {"q": ((700, 0), (1, 1), range(20))}
    rows = rows_of(near_a, 20, 0, "a") + rows_of(near_b, 20, 0, "b")
    result = tracked(
        sorted(rows, key=lambda row: row["time"]), network(reach=300.0, clutter=0.0), method=method
    )
    assert [len(held_at(result, time)) for time in (9, 11, 13)] == [2, 2, 1]


def test_two_scans_in_one_step_begin_no_second_track_and_keep_their_times():
    rows = rows_of(sensors="aa", offsets=(0, 0.5), clutter=0)
    result = tracked(rows, log_format=primex.LogFormat(group_within=0.6))
    assert result.summary["tracks"] == 2
    labels_of(result, 20, within=2.5)


def polar(row, at, heading=0.0):
    dx, dy = row["x"] - at[0], row["y"] - at[1]
    bearing = math.remainder(math.atan2(dy, dx) - heading, math.tau)
    return {"time": row["time"], "sensor": row["sensor"], "range": math.hypot(dx, dy), "bearing": bearing}


@pytest.mark.parametrize("method", ["centralized", "primex-shares"])
def test_readings_with_their_own_pose_and_sigma(method):
    rows = []
    for row in rows_of(steps=12):
        x, y = np.add(SITES[row["sensor"]], 5 * row["time"])
        pose = {"sensor_x": x, "sensor_y": y, "sensor_heading": 0.2 * row["time"], "sigma_range": 2.0}
        rows.append(polar(row, (x, y), pose["sensor_heading"]) | pose)
    result = tracked(rows, network(**RADAR | {"sigma": [0.01, 0.01]}), method=method)
    assert labels_of(result, 4) == labels_of(result, 11)


def test_a_reading_that_fixes_no_position_is_counted_if_no_track_takes_it():
    rows = [polar(row, SITES[row["sensor"]]) for row in rows_of(steps=6, clutter=0)]
    rows[0]["range"] = rows[-1]["bearing"] = ""
    assert tracked(rows, network(**RADAR)).summary["ignored_readings"] == {"unfixed": 1}


@pytest.mark.long
@pytest.mark.parametrize("method", ["centralized", "primex-exact", "primex-shares"])
@pytest.mark.parametrize(("kind", "sigma"), [("bearing", 0.005), ("range", 2.0)])
def test_bearings_or_ranges_carry_on_the_tracks_that_another_sensor_began(kind, sigma, method):
    topology = network()
    for name in "bc":
        topology["nodes"][name] = {"position": list(SITES[name]), "sensor": {"kind": kind, "sigma": sigma}}
    rows = rows_of(steps=5, sensors="a")
    for row in rows_of(sensors="bc", clutter=0.5):
        rows.append({key: polar(row, SITES[row["sensor"]])[key] for key in ("time", "sensor", kind)})
    result = tracked(sorted(rows, key=lambda row: row["time"]), topology, method=method)
    assert labels_of(result, 23) == labels_of(result, 4)


@pytest.mark.parametrize(("stated", "warnings"), [(0.1, 1), (4.0, 0), (None, 0)])
def test_far_more_clutter_than_is_stated_gets_a_warning(stated, warnings, caplog):
    tracked(rows_of(clutter=4, sensors="a"), network(clutter=stated))
    assert caplog.text.count("that no track takes") == warnings


class _Camera(primex.SensorModel):
    columns = ("u", "v")

    def measure(self, state):
        return np.arcsinh(self.offset(state) / 200) @ [[1.0, 0.3], [-0.2, 1.0]]


class _TwoRanges(primex.SensorModel):
    columns = ("left", "right")

    def measure(self, state):
        return np.linalg.norm([self.offset(state), self.offset(state) - [10, 0]], axis=1)


@pytest.fixture
def _plugins(monkeypatch):
    monkeypatch.setitem(primex.SensorModel.registry, "camera", _Camera)
    monkeypatch.setitem(primex.SensorModel.registry, "two-ranges", _TwoRanges)


@pytest.mark.usefixtures("_plugins")
def test_a_plugin_whose_reading_fixes_a_position_is_served():
    summary = primex.simulate(
        network(kind="camera", sigma=0.003), SCENARIO, method="centralized", steps=12
    ).summary
    assert summary["gospa"] < 15
    assert 0.6 < summary["nees"] < 1.6


@pytest.mark.usefixtures("_plugins")
@pytest.mark.parametrize("kind", ["range", "bearing", "two-ranges"])
def test_a_network_in_which_no_sensor_can_begin_a_track_is_refused(kind):
    with pytest.raises(
        primex.InputError, match=f"nodes.a.sensor: one reading of this {kind} sensor does not fix"
    ):
        primex.simulate(network(kind=kind), SCENARIO)


@pytest.mark.parametrize(
    ("scenario", "key"),
    [
        ({"filter": "ukf"}, "filter"),
        ({"outlier_sigmas": 3.0}, "outlier_sigmas"),
        ({"targets": {"associate": True, "silence": 5.0}}, "targets.silence"),
        ({"targets": {"coast": 5.0}}, "targets.coast"),
        ({"targets": {"association": "gnn"}}, "targets.association"),
    ],
)
def test_a_setting_without_effect_gets_a_warning(scenario, key, caplog):
    primex.simulate(network(clutter=None), SCENARIO | scenario, method="centralized", steps=1)
    (warning,) = caplog.messages
    assert f"{key} has no effect" in warning
