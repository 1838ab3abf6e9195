"""A persistent_sigma widens every estimate that is given out, and moves none."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import primex
from tests.support.logs import WANDER, network, simulated_rows

RANGE = {"kind": "range", "sigma": 0.2}


def pair(sigmas, lasting):
    sensors = [{"kind": "position", "sigma": sigma} for sigma in sigmas]
    return network(sensors), network(
        [own | {"persistent_sigma": b} for own, b in zip(sensors, lasting, strict=True)]
    )


@settings(max_examples=15, derandomize=True, deadline=None, database=None)
@given(st.lists(st.tuples(st.floats(0.1, 5), st.floats(0.1, 5)), min_size=1, max_size=4))
def test_position_sensors_add_the_variance_of_a_weighted_mean(sensors):
    sigmas, lasting = np.array(sensors).T
    rows, _ = simulated_rows(pair(sigmas, lasting)[0], steps=4)
    plain, wide = (
        primex.simulate(each, WANDER, measurements=rows, method="centralized")
        for each in pair(sigmas, lasting)
    )
    weights = sigmas**-2 / (sigmas**-2).sum()
    added = ((weights * lasting) ** 2).sum() * np.diag([1, 0, 1, 0])
    np.testing.assert_array_equal(wide.means, plain.means)
    np.testing.assert_allclose(wide.covariances[-1, 0] - plain.covariances[-1, 0], added, atol=1e-8)


@pytest.mark.parametrize(
    "method", ["local", "primex-exact", "primex-consensus", "primex-shares", "ci-uniform"]
)
def test_a_node_adds_the_errors_of_the_sensors_that_it_holds(method):
    rows, _ = simulated_rows(pair([1, 1], [2, 2])[0], steps=5)
    plain, wide = (
        primex.simulate(each, WANDER, measurements=rows, method=method, rounds=3)
        for each in pair([1, 1], [2, 2])
    )
    np.testing.assert_array_equal(wide.means, plain.means)
    added = (wide.covariances - plain.covariances)[-1, :, 0, 0]
    np.testing.assert_allclose(added, 4 if method == "local" else 2)


def test_named_targets_the_smoother_and_the_tracker_add_it_too():
    plain, wide = pair([1, 1], [2, 2])
    rows, _ = simulated_rows(plain, steps=5)
    smoothed = [primex.smooth(each, WANDER, measurements=rows).covariances for each in (plain, wide)]
    np.testing.assert_allclose((smoothed[1] - smoothed[0])[:, 0, 0], 2)

    rows = [row | {"target": name} for row in rows for name in "pq"]
    runs = [primex.simulate(each, WANDER, measurements=rows, method="centralized") for each in (plain, wide)]
    added = runs[1].tracks["q"].covariances - runs[0].tracks["q"].covariances
    np.testing.assert_allclose(added[:, 0, 0, 0], 2)

    estimates = primex.Tracker(wide, WANDER).update(0, rows[:4])
    np.testing.assert_allclose(estimates[0].covariance, runs[1].tracks["p"].covariances[0, 0])


@pytest.mark.long
def test_simulated_errors_that_persist_are_covered_only_if_they_are_stated():
    stated = network([RANGE | {"persistent_sigma": 0.6, "simulated": {"persistence": 10}}] * 5)
    rows, states = simulated_rows(stated, steps=1000)
    truth = [{"time": round(0.2 * k, 6), "x": x, "y": y} for k, (x, _, y, _) in enumerate(states.tolist())]
    wide, plain = (
        primex.simulate(each, WANDER, measurements=rows, truth=truth, method="centralized")
        for each in (stated, network([RANGE] * 5))
    )
    assert plain.summary["coverage"] < 0.4
    assert 0.85 < wide.summary["coverage"] < 1
    errors = (wide.means[:, 0] - states)[:, ::2]
    squares = np.einsum("ki,kij,kj->k", errors, np.linalg.inv(wide.covariances[:, 0, ::2, ::2]), errors)
    assert wide.summary["coverage"] == pytest.approx(np.mean(squares < -2 * np.log(0.05)))


def test_free_running_nodes_add_it():
    plain, wide = (
        primex.simulate(each, WANDER, steps=8, method="primex-exact", free_running=True)
        for each in pair([1, 1], [2, 2])
    )
    added = (wide.covariances - plain.covariances)[-1, :, 0, 0]
    assert ((added > 1.99) & (added < 4.01)).all()
