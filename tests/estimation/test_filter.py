import numpy as np
import pytest
from filterpy.kalman import ExtendedKalmanFilter, KalmanFilter, MerweScaledSigmaPoints, UnscentedKalmanFilter
from hypothesis import given
from hypothesis import strategies as st

import primex
from benchmarks.peers import paper_plan, paper_readings
from benchmarks.stone_soup import consensus
from primex.estimation.innovation import Innovation
from primex.estimation.reading import Reading
from tests.support.networks import lone, plan_of, scenario


@given(gaps=st.lists(st.floats(0.01, 20), min_size=1, max_size=6), q=st.sampled_from([0, [1, 0], 25]))
def test_the_linear_filter_equals_filterpy(gaps, q):
    R = np.array([[4.0, -1.5], [-1.5, 9.0]])
    plan = plan_of(lone(kind="position", covariance=R), scenario(q=q, mean=(30, 1, -20, 2)))
    motion, density = plan.scenario.motion, plan.prior(1)
    peer = KalmanFilter(4, 2)
    peer.x, peer.P, peer.R, peer.H = np.array([30.0, 1, -20, 2]), 100 * np.eye(4), R, np.eye(4)[[0, 2]]
    for dt, z in zip(gaps, np.random.default_rng(1).normal(0, 30, (6, 2)), strict=False):
        peer.predict(F=motion.jacobian(peer.x, dt), Q=motion.noise(dt))
        peer.update(z)
        density = plan.filter.update(
            plan.filter.predict(density, dt), [(plan.sensors["a"], (Reading(z[:, None]),))]
        )
    np.testing.assert_allclose(density.mean, peer.x, atol=1e-7)
    np.testing.assert_allclose(density.covariance, peer.P, atol=1e-7)


def test_the_extended_filter_equals_filterpy():
    start = [50.0, -3, 20, 4, 0.1]
    model = scenario("coordinated-turn", 0.5, start, [9, 1, 9, 1, 0.01], {"q_turn": 1e-3})
    plan = plan_of(lone((5, -5), kind="range-bearing", sigma=[0.5, 0.02]), model)
    motion, sensor, density = plan.scenario.motion, plan.sensors["a"], plan.prior(1)
    peer = ExtendedKalmanFilter(5, 2)
    peer.x, peer.P, peer.R = np.array(start), np.diag([9, 1, 9, 1, 0.01]), np.diag([0.25, 0.0004])
    for noise in np.random.default_rng(2).normal(0, [0.5, 0.02], (8, 2)):
        F = motion.jacobian(peer.x, 1.0)
        peer.x, peer.P = motion.move(peer.x, 1.0), F @ peer.P @ F.T + motion.noise(1.0)
        z = sensor.model.measure(peer.x) + noise
        peer.update(z, sensor.model.jacobian, sensor.model.measure)
        predicted, reading = plan.filter.predict(density, 1.0), Reading(z[:, None])
        density = plan.filter.update(predicted, [(sensor, (reading,))])
        innovation = Innovation(motion, sensor, reading, predicted)
        assert innovation.log_likelihood == pytest.approx(peer.log_likelihood)
    np.testing.assert_allclose(density.mean, peer.x, atol=1e-8)
    np.testing.assert_allclose(density.covariance, peer.P, atol=1e-8)


@pytest.mark.parametrize(("z", "noise"), [(14.0, 9.0), (30.0, 9.0 * 36 / 9)])
def test_an_outlier_is_widened_and_never_dropped(z, noise):
    # S = 16 + 9, so z = 30 is at d = 36 against the gate's 9, and z = 14 is inside it.
    plan = plan_of(lone(kind="position", sigma=3), scenario(variance=16, outlier_sigmas=3))
    density = plan.filter.update(plan.prior(1), [(plan.sensors["a"], (Reading(np.array([[z], [0.0]])),))])
    assert density.mean[0] == pytest.approx(z * 16 / (16 + noise))
    assert density.covariance[0, 0] == pytest.approx(16 * noise / (16 + noise))


def test_consensus_equals_the_same_algorithm_on_stone_soup():
    plan = paper_plan()
    theirs = consensus(plan.topology, paper_readings(plan, 6), rounds=2, window=3)
    np.testing.assert_allclose(primex.simulate(steps=6, rounds=2, window=3).means, theirs, rtol=0, atol=1e-9)


def test_the_unscented_filter_equals_filterpy():
    start = [50.0, -3, 20, 4, 0.1]
    model = scenario("coordinated-turn", 0.5, start, [25, 1, 25, 1, 0.04], {"q_turn": 1e-3}, filter="ukf")
    plan = plan_of(lone((35, 5), kind="range-bearing", sigma=[0.5, 0.05]), model | {"acquire": False})
    motion, sensor, density = plan.scenario.motion, plan.sensors["a"], plan.prior(1)
    points = MerweScaledSigmaPoints(5, alpha=1, beta=2, kappa=0)
    peer = UnscentedKalmanFilter(5, 2, 1.0, sensor.model.measure, motion.move, points)
    peer.x, peer.P = np.array(start), np.diag([25, 1, 25, 1, 0.04])
    peer.Q, peer.R = motion.noise(1.0), np.diag([0.25, 0.0025])
    for noise in np.random.default_rng(2).normal(0, [0.5, 0.05], (5, 2)):
        peer.predict()
        peer.sigmas_f = points.sigma_points(peer.x, peer.P)  # Drawn again, so that they span Q too.
        z = sensor.model.measure(peer.x) + noise
        peer.update(z)
        density = plan.filter.update(plan.filter.predict(density, 1.0), [(sensor, (Reading(z[:, None]),))])
    np.testing.assert_allclose(density.mean, peer.x, atol=1e-8)
    np.testing.assert_allclose(density.covariance, peer.P, atol=1e-8)


def test_the_unscented_filter_holds_across_the_cut_of_a_bearing():
    def track(side):
        model = scenario(mean=(side * 100, 0, 0, 0), variance=25, filter="ukf")
        plan = plan_of(lone(kind="bearing", sigma=0.05), model)
        z = np.array([[0.01 if side > 0 else 0.01 - np.pi]])
        return plan.filter.update(plan.prior(1), [(plan.sensors["a"], (Reading(z),))])

    np.testing.assert_allclose(track(-1).mean, -track(1).mean, atol=1e-9)
    np.testing.assert_allclose(track(-1).covariance, track(1).covariance, atol=1e-9)
