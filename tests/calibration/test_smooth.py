"""The smoother against FilterPy's, against one big Gaussian, and against the truth."""

import numpy as np
import pytest
from filterpy.common import Q_continuous_white_noise
from filterpy.kalman import KalmanFilter
from hypothesis import given
from hypothesis import strategies as st
from scipy.linalg import block_diag

import primex
from primex.estimation.smoother import Smoother
from tests.support.logs import CORNERS, WANDER, network, simulated_rows, write_log

RANGES = network([{"kind": "range", "sigma": 0.1}] * 4)
UNKNOWN = {"motion": WANDER["motion"]}


@primex.register("test-unicycle")
class Unicycle(primex.MotionModel):
    """An angle in the state, no Jacobian, a singular Q, and a q that is a standard deviation."""

    angles = ("course",)

    def __init__(self, dimensions, options):
        super().__init__(dimensions, options)
        self.q = options.number("q")

    @classmethod
    def state_names(cls, dimensions):
        return ("x", "y", "course") + ("z",) * (dimensions - 2)

    def move(self, state, dt):
        return state + dt * np.array([5 * np.cos(state[2]), 5 * np.sin(state[2]), 0.3])

    def noise(self, dt):
        return np.diag([0, 0, self.q**2 * dt])


CIRCLING = {
    "period": 0.2,
    "motion": {"kind": "test-unicycle", "q": 0.05},
    "prior": {"mean": [0, 0, 2.5], "variance": 0.1},
}


@given(st.integers(1, 20), st.integers(0, 3), st.integers(0, 999))
def test_a_chain_is_one_big_gaussian(knots, rank, seed):
    normal = np.random.default_rng(seed).normal
    F, root = np.eye(3) + normal(0, 0.2, (knots, 3, 3)), normal(size=(knots, 3, rank))
    Q, c, H, z = (
        root @ root.mT,
        normal(size=(knots, 3, 1)),
        normal(size=(knots, 1, 3)),
        normal(size=(knots, 1, 1)),
    )
    F[0], Q[0] = 0, np.eye(3)
    spread = np.linalg.inv(np.eye(3 * knots) - np.roll(block_diag(*F), -3, axis=1))
    mean, P, all_H = spread @ c.ravel(), spread @ block_diag(*Q) @ spread.T, block_diag(*H)
    S = all_H @ P @ all_H.T + np.eye(knots)
    gain = P @ all_H.T @ np.linalg.inv(S)

    smoother = Smoother(F, Q, H.mT @ H)
    means, _ = smoother.solve(H.mT @ z, c)
    np.testing.assert_allclose(means.ravel(), mean + gain @ (z.ravel() - all_H @ mean), atol=1e-7)
    blocks = np.einsum("kikj->kij", (P - gain @ all_H @ P).reshape(knots, 3, knots, 3))
    np.testing.assert_allclose(smoother.covariances, blocks, atol=1e-7)
    assert smoother.log_determinant == pytest.approx(np.linalg.slogdet(S)[1])


@pytest.mark.parametrize("q", [0.05, 0.0])
def test_filterpy_agrees(q):
    topology = network([{"kind": "position", "sigma": [1, 2]}])
    scenario = WANDER | {"motion": {"kind": "constant-velocity", "q": q}}
    rows, _ = simulated_rows(topology, scenario, steps=60)
    rows[20:30] = [{"time": row["time"]} for row in rows[20:30]]
    ours = primex.smooth(topology, scenario, measurements=write_log(rows))

    peer = KalmanFilter(4, 2)
    peer.x, peer.H, peer.R = np.array(WANDER["prior"]["mean"], float), np.eye(4)[::2], np.diag([1.0, 4.0])
    peer.F, peer.Q = np.kron(np.eye(2), [[1, 0.2], [0, 1]]), Q_continuous_white_noise(2, 0.2, q, 2)
    zs = np.empty(len(rows), object)
    zs[:] = [np.array([row["x"], row["y"]]) if "x" in row else None for row in rows]
    means, covariances, *_ = peer.rts_smoother(*peer.batch_filter(zs, update_first=True)[:2])
    np.testing.assert_allclose(ours.means, means, atol=1e-9)
    np.testing.assert_allclose(ours.covariances, covariances, atol=1e-9)


def sigmas_off(track, truth):
    errors = track.means - truth
    if "course" in track.state:
        errors[:, 2] = np.angle(np.exp(1j * errors[:, 2]))
    return np.abs(errors) / np.sqrt(track.covariances.diagonal(0, 1, 2))


def test_an_unknown_start_and_a_gap_come_out_right():
    rows, truth = simulated_rows(RANGES, in_turn=True)
    rows[100:200] = [{"time": row["time"]} for row in rows[100:200]]
    track = primex.smooth(RANGES, UNKNOWN, measurements=write_log(rows))
    assert sigmas_off(track, truth).max() < 4
    assert track.covariances[0].trace() < 0.2
    assert track.covariances[150, 0, 0] > 20 * track.covariances[50, 0, 0]


@pytest.mark.parametrize(
    "scenario",
    [
        CIRCLING,
        {
            "period": 0.2,
            "motion": {"kind": "coordinated-turn", "q": 0.01, "q_turn": 1e-3},
            "prior": {"mean": [0, 5, 0, 0, 0.3], "variance": 0.1},
        },
    ],
)
def test_nonlinear_models_are_honest_and_beat_the_filter(scenario):
    topology = network([{"kind": "range-bearing", "sigma": [0.5, 0.01]}] * 2, CORNERS[1:])
    rows, truth = simulated_rows(topology, scenario, steps=200)
    log, unknown = write_log(rows), {"motion": scenario["motion"]}
    track = primex.smooth(topology, unknown, measurements=log)
    filtered = primex.simulate(topology, unknown, measurements=log, method="centralized").means[:, 0]
    assert 0.5 < np.mean(sigmas_off(track, truth) ** 2) < 1.7
    assert np.std((track.means - truth)[:, 0]) < 0.75 * np.std((filtered - truth)[:, 0])
    assert np.abs(track.means[:, 2]).max() <= np.pi or "course" not in track.state


def test_a_jump_garbage_and_a_wrong_prior_spoil_no_step(caplog):
    rows, truth = simulated_rows(RANGES, steps=100)
    rows += [row | {"time": row["time"] + 20} for row in rows]
    for row in rows[1::37]:
        row["range"] = 900
    scenario = UNKNOWN | {"outlier_sigmas": 3, "prior": {"mean": [40, 0, 40, 0], "variance": 1}}
    track = primex.smooth(RANGES, scenario, measurements=write_log(rows))
    assert np.abs(track.means - np.vstack([truth, truth]))[:, ::2].max() < 0.3
    assert "lost at 20 s" in caplog.text


def test_settings_that_do_not_fit_get_a_warning(caplog):
    log = write_log(simulated_rows(RANGES, steps=50)[0])
    primex.smooth(RANGES, UNKNOWN, measurements=log)
    assert not caplog.text
    primex.smooth(network([{"kind": "range", "sigma": 0.03}] * 4), UNKNOWN, measurements=log)
    assert "primex fit" in caplog.text
