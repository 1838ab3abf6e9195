import itertools
import math
from datetime import timedelta

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.linalg import expm
from scipy.optimize import approx_fprime
from stonesoup.models.transition.linear import ConstantAcceleration, ConstantVelocity, RandomWalk

import primex
from primex.estimation.derivatives import numerical_jacobian
from primex.inputs.setup_files import load_scenario
from primex.simulation.target import Target
from tests.support.networks import lone, plan_of, scenario

POLAR = ["range", "bearing", "range-bearing", "elevation", "bearing-elevation", "range-bearing-elevation"]
KINEMATIC = {
    "random-walk": RandomWalk,
    "constant-velocity": ConstantVelocity,
    "constant-acceleration": ConstantAcceleration,
}


def turn_model(size=5):
    return load_scenario(scenario("coordinated-turn", mean=[0] * size, motion={"q_turn": 0.01})).motion


@pytest.mark.parametrize("dimensions", [2, 3])
@pytest.mark.parametrize("kind", KINEMATIC)
def test_linear_motion_equals_stone_soups(kind, dimensions):
    peer, interval = KINEMATIC[kind](2.5), timedelta(seconds=0.7)
    motion = load_scenario(scenario(kind, 2.5, [0] * peer.ndim_state * dimensions)).motion
    state = np.zeros(len(motion.names))
    np.testing.assert_allclose(
        motion.jacobian(state, 0.7), np.kron(np.eye(dimensions), peer.matrix(time_interval=interval))
    )
    np.testing.assert_allclose(
        motion.noise(0.7), np.kron(np.eye(dimensions), peer.covar(time_interval=interval))
    )


@pytest.mark.parametrize("omega", [0, 1e-12, -4e-4, 6e-4, 0.3, -2.0])
@pytest.mark.parametrize("size", [5, 7])
def test_a_turn_solves_its_differential_equation(omega, size):
    state = np.append([3.0, 10, -2, 5, 7, 1][: size - 1], omega)
    A = np.zeros((size, size))
    A[range(0, size - 1, 2), range(1, size - 1, 2)] = 1
    A[1, 3], A[3, 1] = -omega, omega
    motion = turn_model(size)
    np.testing.assert_allclose(motion.move(state, 2.0), expm(2 * A) @ state, atol=1e-12)
    np.testing.assert_allclose(
        motion.jacobian(state, 2.0), approx_fprime(state, motion.move, 1e-7, 2.0), atol=2e-5
    )


@pytest.mark.parametrize("kind", ["position", *POLAR])
@given(seed=st.integers(0, 10**6))
def test_sensor_jacobians_equal_finite_differences(kind, seed):
    calibration = {"scale": 1.05, "bias": 0.2} if "range" in kind else {}
    model = (
        plan_of(lone((-40, 1, 2), kind=kind, sigma=1, **calibration), scenario(mean=[0] * 6))
        .sensors["a"]
        .model
    )
    state = np.random.default_rng(seed).uniform(-30, 30, 6)
    np.testing.assert_allclose(
        model.jacobian(state), approx_fprime(state, model.measure, 1e-7).reshape(-1, 6), atol=1e-6
    )


def test_the_default_jacobian_holds_across_the_angle_cut():
    model = plan_of(lone(kind="bearing", sigma=1)).sensors["a"].model
    behind = np.array([-10.0, 0, 0, 0])
    np.testing.assert_allclose(primex.SensorModel.jacobian(model, behind), [[0, 0, -0.1, 0]], atol=1e-8)
    np.testing.assert_allclose(numerical_jacobian(np.square, np.array([5e6])), [[1e7]], rtol=1e-5)


def test_polar_readings_of_a_known_point():
    sensor = lone((1, 1, 1), kind="range-bearing-elevation", sigma=1, scale=2, bias=0.5, heading=0.25)
    model = plan_of(sensor, scenario(mean=[0] * 6)).sensors["a"].model
    expected = [2 * 13 + 0.5, math.atan(4 / 3) - 0.25, math.asin(12 / 13)]
    np.testing.assert_allclose(model.measure(np.array([4.0, 0, 5, 0, 13, 0])), expected)


@pytest.mark.parametrize(
    ("kind", "mean", "motion"),
    [
        ("random-walk", [0, 0, 0], {}),
        ("constant-velocity", [0, 3, 0, 1, 0, 0], {}),
        ("constant-acceleration", [0, 3, 0, 0, 1, 0, 0, 0, 0], {}),
        ("coordinated-turn", [0, 3, 0, 1, 0, 0, 0.05], {"q_turn": 1e-4}),
    ],
)
def test_simulated_noise_matches_the_filters_in_3d(kind, mean, motion):
    covariance = [[4, 1.5, 0], [1.5, 2, 0.5], [0, 0.5, 1]]
    nodes = {
        "a": {"sensor": {"kind": "position", "covariance": covariance}},
        "b": {
            "position": [500, -300, -50],
            "sensor": {"kind": "range-bearing-elevation", "sigma": [1, 0.002, 0.002], "scale": 1.5},
        },
    }
    model = scenario(kind, 0.05, mean, 0.01, motion)
    summary = primex.simulate({"nodes": nodes}, model, method="centralized", steps=600).summary
    assert summary["nees"] == pytest.approx(1, abs=0.15)


def test_reach_and_detection_probability_thin_the_readings():
    plan = plan_of(
        lone(kind="range", sigma=1, reach=999.5, detection_probability=0.7), scenario(q=0, mean=(0, 1, 0, 0))
    )
    seen = [bool(step.readings) for step in itertools.islice(Target(plan, [0]), 1200)]
    assert np.mean(seen[:1000]) == pytest.approx(0.7, abs=0.05)
    assert not any(seen[1000:])
