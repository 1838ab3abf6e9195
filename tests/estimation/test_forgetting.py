"""Motion models whose F is singular, or nearly so, against FilterPy's filter in covariance form."""

import numpy as np
import pytest
from filterpy.kalman import KalmanFilter
from hypothesis import given
from hypothesis import strategies as st

import primex
from primex.estimation.backwards import undone
from tests.support.logs import write_log
from tests.support.networks import POSITION, lone, scenario

pytestmark = pytest.mark.usefixtures("own_names")

TAU = 40
PAIR = {"links": [["a", "b"]], "nodes": {"a": {"sensor": POSITION}, "b": {}}}


def drag(dt):
    kept = np.exp(-dt / TAU)
    return [[1, TAU * (1 - kept)], [0, kept]]


# For one axis: F and Q.
MODELS = {
    "drag": (drag, lambda dt: np.diag([0.0, dt])),
    "white velocity": (lambda dt: [[1, dt], [0, 0]], lambda dt: np.diag([0.0, 4.0])),
    "stops dead": (lambda dt: [[1, 1], [0, 0]], lambda dt: np.diag([dt, 0.0])),
    "no memory": (lambda dt: np.zeros((2, 2)), lambda dt: np.diag([900.0, 4.0])),
    "velocity is position": (lambda dt: [[1, 0], [1, 0]], lambda dt: np.zeros((2, 2))),
}


def registered(name, is_linear=False, **more):
    F, Q = MODELS[name]

    @primex.register("forgetful")
    class Forgetful(primex.MotionModel):
        linear = is_linear

        def move(self, state, dt):
            return np.kron(np.eye(2), F(dt)) @ state

        def noise(self, dt):
            return np.kron(np.eye(2), Q(dt))

    return scenario(mean=(500, 3, -200, 1), **more) | {"motion": {"kind": "forgetful"}}


def by_filterpy(name, times):
    """Rows that follow the model, and the filtered means and covariances."""
    F, Q = MODELS[name]
    peer = KalmanFilter(4, 2)
    peer.x, peer.P = np.array([500.0, 3, -200, 1]), 100 * np.eye(4)
    peer.H, peer.R = np.eye(4)[[0, 2]], 100 * np.eye(2)
    random = np.random.default_rng(0)
    rows, means, covariances = [], [], []
    for time, dt in zip(times, np.diff(times, prepend=0), strict=True):
        if dt:
            peer.predict(F=np.kron(np.eye(2), F(dt)), Q=np.kron(np.eye(2), Q(dt)))
        x, y = z = peer.H @ peer.x + random.normal(0, 10, 2)
        peer.update(z)
        rows.append({"time": time, "sensor": "a", "x": x, "y": y})
        means.append(peer.x)
        covariances.append(peer.P)
    return rows, np.array(means), np.array(covariances)


@pytest.mark.parametrize("gap", [100, 183, 186, 600, 700, 1e5])
@pytest.mark.parametrize(("is_linear", "filter"), [(True, "ekf"), (False, "ekf"), (False, "ukf")])
def test_drag_after_a_gap(gap, is_linear, filter):
    rows, means, covariances = by_filterpy("drag", [0, 1, 2, 2 + gap, 3 + gap, 4 + gap])
    result = primex.simulate(PAIR, registered("drag", is_linear, filter=filter), measurements=write_log(rows))
    np.testing.assert_allclose(result.means[:, 0], means, atol=1e-4)
    np.testing.assert_allclose(result.covariances[:, 0], covariances, rtol=1e-5, atol=1e-5)


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize("method", ["centralized", "primex-consensus", "primex-exact", "primex-shares"])
@pytest.mark.parametrize("filter", ["ekf", "ukf"])
def test_a_singular_model_under_each_kind_of_method(name, method, filter):
    rows, means, covariances = by_filterpy(name, [0, 1, 2, 900, 901, 903])
    model = registered(name, filter=filter)
    result = primex.simulate(PAIR, model, measurements=write_log(rows), method=method)
    np.testing.assert_allclose(result.means[:, 0], means, atol=1e-2)
    np.testing.assert_allclose(result.covariances[:, 0], covariances, rtol=1e-3, atol=1e-3)


def test_smoothing_over_a_gap():
    times = [0, 1, 2, 702, 703, 704]
    rows, means, covariances = by_filterpy("drag", times)
    F, Q = ([np.kron(np.eye(2), part(dt)) for dt in np.diff(times, prepend=0)] for part in MODELS["drag"])
    means, covariances, *_ = KalmanFilter(4, 2).rts_smoother(means, covariances, F, Q)
    smoothed = primex.smooth(PAIR, registered("drag"), measurements=write_log(rows))
    np.testing.assert_allclose(smoothed.means, means, atol=1e-3)
    np.testing.assert_allclose(smoothed.covariances, covariances, rtol=1e-4, atol=1e-4)


def test_a_batch_of_runs_equals_the_runs_alone():
    model = registered("white velocity", True, outlier_sigmas=3, steps=6)
    (row,) = primex.study(PAIR, model, methods=["primex-consensus"], rounds=[1], runs=3)
    alone = [primex.simulate(PAIR, model, rounds=1, seed=seed).summary["nees"] for seed in range(3)]
    assert row["nees"] == pytest.approx(np.mean(alone))


@pytest.mark.parametrize("name", ["white velocity", "no memory"])
def test_a_reading_from_before_its_step_leaves_the_estimate_honest(name):
    # Free-running nodes take each reading at the next step, and so run the motion backwards.
    F, Q = (np.kron(np.eye(2), part(0.5)) for part in MODELS[name])
    random = np.random.default_rng(1)
    state, rows, truth = np.array([500.0, 3, -200, 1]), [], []
    for time in range(200):
        x, y = state[[0, 2]] + random.normal(0, 10, 2)
        rows.append({"time": time, "sensor": "a", "x": x, "y": y, "seconds_after_step": -0.5})
        state = random.multivariate_normal(F @ state, Q)
        truth.append({"time": time, "x": state[0], "y": state[2]})
        state = random.multivariate_normal(F @ state, Q)
    logs = {"measurements": write_log(rows[1:]), "truth": write_log(truth, "truth.csv")}
    model = registered(name) | {"prior": {"mean": [0, 0, 0, 0], "variance": [1e6, 9, 1e6, 9]}}
    assert 0.4 < primex.simulate(lone(), model, **logs).summary["nees"] < 1.4


@given(st.integers(0, 10**6), st.sampled_from([0.0, 1e-9, 1e-5]))
def test_backwards_undoes_what_is_remembered_and_nothing_else(seed, tiny):
    basis = np.linalg.qr(np.random.default_rng(seed).normal(size=(3, 3)))[0] + 0.3 * np.eye(3)
    F, expected = (basis @ np.diag(each) @ np.linalg.inv(basis) for each in ([1, 0.5, tiny], [1, 2, 0]))
    np.testing.assert_allclose(undone(F), expected, atol=1e-5)
