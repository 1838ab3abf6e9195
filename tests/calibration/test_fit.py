"""Known settings come back from simulated logs, and what cannot be fitted is said."""

import numpy as np
import pytest

import primex
from tests.calibration.test_smooth import CIRCLING
from tests.support.logs import CORNERS, WANDER, network, simulated_rows, write_log

CALIBRATED = [
    {"kind": "range", "sigma": sigma, "bias": bias, "scale": 1.02}
    for sigma, bias in [(0.1, 0.5), (0.2, 0.3), (0.05, 0.7), (0.1, 0.4), (0.1, 0.5)]
]
RAW = network([{"kind": "range", "sigma": 1e-4}] * 5)


@primex.register("test-doppler")
class Doppler(primex.SensorModel):
    columns = ("rate",)

    def measure(self, state):
        away = self.offset(state)
        return np.array([away @ state[[1, 3]] / np.linalg.norm(away)])


def fitted(rows, topology=RAW, scenario=None):
    fit = primex.fit(topology, scenario, measurements=write_log(rows))
    return fit, {(value.sensor, value.name): value for value in fit.values}


def errors_off(values, sensors=CALIBRATED, q=0.05):
    """Each fitted value's distance from the truth, in its own standard errors."""
    truth = {(name, k): v for name, own in zip("abcde", sensors, strict=False) for k, v in own.items()}
    truth[None, "q"] = q
    return np.array(
        [(v.value - truth[key]) / v.error for key, v in values.items() if v.error and key in truth]
    )


def test_values_come_back_with_honest_errors():
    off = []
    for seed in range(6):
        fit, values = fitted(simulated_rows(network(CALIBRATED), steps=250, seed=seed)[0])
        off += [*errors_off(values)]
        assert "outlier_sigmas" not in fit.scenario
        assert values["a", "sigma"].error < 0.01
    assert len(off) > 80
    assert 0.6 < np.sqrt(np.mean(np.square(off))) < 1.4


def test_garbage_and_a_gap_set_the_outlier_rule_and_spoil_nothing():
    rows = [row for row in simulated_rows(network(CALIBRATED), steps=400)[0] if not 20 < row["time"] < 40]
    generator = np.random.default_rng(0)
    for row in rows:
        row["range"] = generator.uniform(1, 300) if generator.random() < 0.15 else row["range"]
    fit, values = fitted(rows)
    assert np.abs(errors_off(values)).max() < 3.5
    assert fit.scenario["outlier_sigmas"] == 3


@pytest.mark.long
@pytest.mark.parametrize(
    "sensors",
    [
        [{"kind": "bearing", "sigma": 0.02}] * 3,
        [{"kind": "rssi", "sigma": 3, "power": -40}] * 4,
        [{"kind": "tdoa", "sigma": 0.3, "reference": "d"}] * 3 + [{"kind": "bearing", "sigma": 0.01}],
        [{"kind": "test-doppler", "sigma": 0.05}, *[{"kind": "range", "sigma": 0.2}] * 3],
    ],
    ids=lambda sensors: sensors[0]["kind"],
)
def test_other_kinds(sensors):
    rows, _ = simulated_rows(network(sensors))
    _, values = fitted(rows, network([own | {"sigma": 1e3} for own in sensors]))
    off = errors_off(values, sensors)
    assert len(off) == len(sensors) + 1
    assert np.abs(off).max() < 3.5


def test_a_plugins_q_that_is_a_standard_deviation():
    rows, _ = simulated_rows(network(CALIBRATED), CIRCLING, steps=200)
    _, values = fitted(rows, scenario={"motion": {"kind": "test-unicycle", "q": 50}})
    assert values[None, "q"].error < 0.01
    assert np.abs(errors_off(values)).max() < 3.5


def test_the_vertical_has_its_own_q_and_each_form_of_noise_is_kept():
    covariance = np.array([[4, 1, 0], [1, 2, 0], [0, 0, 1]])
    sensors = [{"kind": "position", "covariance": covariance}, {"kind": "position", "variance": [1, 4, 0.01]}]
    motion = {"kind": "constant-velocity", "q": [1, 1, 0.01]}
    rows, _ = simulated_rows(network(sensors), {"motion": motion, "dimensions": 3}, steps=400)
    guess = [sensors[0] | {"covariance": covariance * 100}, sensors[1] | {"variance": [9, 1e20, 9]}]
    fit, _ = fitted(rows, network(guess))
    a, b = (fit.topology["nodes"][name]["sensor"] for name in "ab")
    np.testing.assert_allclose(a["covariance"], covariance, rtol=0.2)
    np.testing.assert_allclose(b["variance"], [1, 1e20, 0.01], rtol=0.3)
    np.testing.assert_allclose(fit.scenario["motion"]["q"], motion["q"], rtol=0.3)


def test_readings_with_their_own_pose_sigma_time_and_missing_values():
    _, states = simulated_rows(RAW, WANDER | {"period": 0.1}, steps=600)
    normal, rows = np.random.default_rng(1).normal, []
    for k, state in enumerate(states):
        place = np.add(CORNERS[k % 2], [20 * np.sin(k / 90), 0])
        dx, dy = state[::2] - place
        row = {"time": k / 10, "sensor": "ab"[k % 2], "sensor_x": place[0], "sensor_y": place[1]}
        row["range"] = np.hypot(dx, dy) + normal(0, 0.1 if k % 2 else 0.5)
        row |= {} if k % 2 else {"sigma_range": 0.5}
        rows.append(row | ({"bearing": np.arctan2(dy, dx) + normal(0, 0.01)} if k % 3 else {}))
    topology, log = network([{"kind": "range-bearing", "sigma": 7}] * 2), write_log(rows)
    fit = primex.fit(topology, measurements=log, log_format=primex.LogFormat(group_within=0.15))
    a, b = (fit.topology["nodes"][name]["sensor"]["sigma"] for name in "ab")
    np.testing.assert_allclose([*a, *b], [7, 0.01, 0.1, 0.01], rtol=0.15)
    assert any(value.note == "every reading has its own" for value in fit.values)


def test_what_the_data_cannot_determine_is_left_alone():
    rows = [row for row in simulated_rows(network(CALIBRATED), steps=40)[0] if row["sensor"] in "ab"]
    fit, values = fitted(rows, scenario=WANDER)
    assert fit.topology["nodes"]["c"] == RAW["nodes"]["c"]
    assert fit.topology["nodes"]["a"]["sensor"].keys() == {"kind", "sigma"}
    assert values["a", "bias"][2:] == (0, None, "the data cannot determine it")

    fit, values = fitted(simulated_rows(network(CALIBRATED), steps=6)[0], scenario=WANDER)
    assert (values[None, "q"].error, fit.scenario) == (None, WANDER)


def test_one_bad_sensor_is_named_and_mended(caplog):
    rows, _ = simulated_rows(network(CALIBRATED), steps=60)
    _, values = fitted(
        [row | {"range": row["range"] * 3.28} if row["sensor"] == "a" else row for row in rows]
    )
    assert "sensor 'a' seem to be in feet" in caplog.text
    assert values["a", "scale"].value == pytest.approx(3.28 * 1.02, rel=0.03)
    assert values["b", "sigma"].value == pytest.approx(0.2, rel=0.3)


def test_several_targets_and_a_short_log_are_refused():
    rows, _ = simulated_rows(network(CALIBRATED), steps=40)
    others, _ = simulated_rows(network(CALIBRATED), WANDER | {"prior": {"mean": [0] * 4, "variance": 1}}, 40)
    with pytest.raises(primex.InputError, match="several targets"):
        fitted(rows + [row | {"time": row["time"] + 0.1} for row in others])
    with pytest.raises(primex.InputError, match="too short"):
        fitted(rows[:15])


@pytest.mark.long
def test_a_wrong_unit_of_all_sensors_is_said_and_mended(caplog):
    rows, _ = simulated_rows(network(CALIBRATED), steps=100)
    _, values = fitted([row | {"range": row["range"] * 3.28} for row in rows])
    assert "seem to be in feet" in caplog.text
    assert values["c", "scale"].value == pytest.approx(3.28 * 1.02, rel=0.03)
