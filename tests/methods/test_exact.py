import itertools

import numpy as np
import pytest
from filterpy.kalman import KalmanFilter
from hypothesis import given
from hypothesis import strategies as st

import primex
from primex.simulation.target import Target
from tests.support.networks import POSITION, hops, networks, paper, plan_of

STEPS = 7


@given(networks(), st.integers(1, 3), st.sampled_from([0, 16]))
def test_each_node_equals_a_kalman_filter_over_what_has_reached_it(network, rounds, window):
    plan, distance = plan_of(network), hops(network)
    steps = list(itertools.islice(Target(plan, [0]), STEPS))
    result = primex.simulate(network, method="primex-exact", rounds=rounds, window=window, steps=STEPS)
    for place, name in enumerate(result.nodes):
        peer = KalmanFilter(4, 2)
        peer.x, peer.P, peer.H = np.array([[0.0], [100], [0], [100]]), 25 * np.eye(4), np.eye(4)[[0, 2]]
        peer.F, peer.Q = (
            np.kron(np.eye(2), [[1, 1], [0, 1]]),
            25 * np.kron(np.eye(2), [[1 / 3, 1 / 2], [1 / 2, 1]]),
        )
        for k, step in enumerate(steps):
            if k:
                peer.predict()
            for sensor, (z,) in step.readings.items():
                if distance[sensor].get(name, np.inf) <= rounds * (STEPS - k):
                    peer.update(z.values, R=network["nodes"][sensor]["sensor"]["sigma"] ** 2)
        np.testing.assert_allclose(result.means[-1, place], peer.x[:, 0], atol=1e-8)
        np.testing.assert_allclose(result.covariances[-1, place], peer.P, atol=1e-8)


def test_with_nonlinear_sensors_and_enough_rounds_it_is_the_central_filter():
    exact, central = (
        primex.simulate("mixed6", paper(outlier_sigmas=2), method=m, rounds=3)
        for m in ("primex-exact", "centralized")
    )
    np.testing.assert_array_equal(exact.means, central.means)


def test_it_sends_under_half_the_bytes_of_consensus_on_grid40():
    exact, consensus = (
        primex.simulate(method=m).summary["bytes_sent"] for m in ("primex-exact", "primex-consensus")
    )
    assert exact < consensus / 2


@pytest.mark.parametrize("trigger", ["novelty", "aware"])
@pytest.mark.parametrize("directed", [False, True])
def test_what_a_cut_lost_is_sent_again(directed, trigger):
    network = {
        "directed": directed,
        "links": [["a", "b"], ["b", "c"]],
        "nodes": {"a": {"sensor": POSITION}, "b": {}, "c": {}},
    }
    cut = paper(faults=[{"link": ["a", "b"], "from": 3, "to": 8}])
    means = primex.simulate(network, cut, method="primex-exact", steps=10, trigger=trigger).means
    same = (means[:, 2] == means[:, 0]).all(axis=1)
    assert same.tolist() == [True] * 3 + [False] * 5 + [True] * 2


def test_a_backlog_too_large_for_one_message_goes_out_in_parts(monkeypatch):
    monkeypatch.setattr("primex.methods.flooding._VALUES_PER_PARCEL", 3)
    exact, central = (
        primex.simulate("ring8", method=m, rounds=20, steps=5) for m in ("primex-exact", "centralized")
    )
    np.testing.assert_array_equal(exact.means, central.means)


def test_a_batchable_trigger_can_read_the_density_last_sent(monkeypatch):
    class Shrunk(primex.Trigger):
        batchable = True

        def fires(self, node):
            return node.density.covariance.trace() < node.sent_density.covariance.trace()

    monkeypatch.setitem(primex.Trigger.registry, "shrunk", Shrunk)
    exact = primex.simulate("ring8", method="primex-exact", trigger="shrunk", steps=5)
    np.testing.assert_array_equal(exact.means, primex.simulate("ring8", method="centralized", steps=5).means)
