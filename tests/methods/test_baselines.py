"""The field's baselines, against an independent implementation's values and their textbook forms."""

import itertools

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import minimize_scalar

import primex
from primex.fusion.rules import inverse_intersection
from primex.methods.method import Method
from tests.methods.test_reference import replay
from tests.support.commands import invoke
from tests.support.folders import REFERENCE, rows, write
from tests.support.networks import POSITION, networks, scenario

inv = np.linalg.inv
RING = primex.load_topology("ring8")
NODES = {"a": {"sensor": POSITION}, "b": {}, "c": {"sensor": POSITION}}
ONE_WAY = {"directed": True, "links": [["a", "b"], ["b", "a"], ["c", "b"]], "nodes": NODES}


@pytest.mark.parametrize(
    ("gain", "rounds", "rmse"),
    [("sensors", 1, 9.303940), ("sensors", 3, 6.762567), ("nodes", 1, 9.974561), ("nodes", 7, 5.110416)],
)
def test_hybrid_consensus_gives_the_independent_values(gain, rounds, rmse):
    result = replay(REFERENCE, "grid40", method="hybrid-consensus", rounds=rounds, hybrid_gain=gain)
    assert result.summary["rmse"] == pytest.approx(rmse, abs=1e-6)


@pytest.mark.parametrize(("gain", "sigma"), [("nodes", 10), ("sensors", 20)])
def test_hybrid_consensus_tends_to_a_central_filter_on_the_sum_or_the_mean_of_four_readings(gain, sigma):
    log = write(
        "log.csv", "time,sensor,x,y\n" + "".join(f"0,{n},{k},9\n" for k, n in enumerate(RING.sensors))
    )
    hybrid = primex.simulate(RING, measurements=log, method="hybrid-consensus", hybrid_gain=gain, rounds=100)
    noisier = primex.load_topology(RING, [f"{','.join(RING.sensors)}=position:{sigma}"])
    central = primex.simulate(noisier, measurements=log, method="centralized")
    np.testing.assert_allclose(hybrid.means, central.means, atol=1e-5)


def test_one_way_links_are_refused_only_where_there_is_none_back():
    with pytest.raises(primex.InputError, match="needs two-way links, but 'c' does not hear 'b'"):
        primex.simulate(ONE_WAY, method="hybrid-consensus")
    both_ways = ONE_WAY | {"links": [*ONE_WAY["links"], ["b", "c"]]}
    directed, plain = (
        primex.simulate(both_ways | {"directed": flag}, method="hybrid-consensus", steps=3)
        for flag in (True, False)
    )
    np.testing.assert_array_equal(directed.means, plain.means)


@settings(max_examples=15)
@given(networks(), st.integers(0, 10**6))
def test_kalman_consensus_equals_its_covariance_form(network, seed):
    nodes, arcs = network["nodes"], {tuple(link) for link in network["links"]}
    arcs |= set() if network["directed"] else {(b, a) for a, b in arcs}
    sigmas = {name: node["sensor"]["sigma"] for name, node in nodes.items() if node}
    random = np.random.default_rng(seed)
    readings = [{name: random.normal(0, 20, 2) for name in sigmas} for _ in range(4)]
    lines = [f"{k},{name},{z[0]},{z[1]}\n" for k, step in enumerate(readings) for name, z in step.items()]
    log = write("log.csv", "time,sensor,x,y\n" + "".join(lines))
    result = primex.simulate(network, scenario(acquire=False), measurements=log, method="kalman-consensus")

    F, Q = np.kron(np.eye(2), [[1, 1], [0, 1]]), np.kron(np.eye(2), [[1 / 3, 1 / 2], [1 / 2, 1]])
    H, predicted = np.eye(4)[::2], dict.fromkeys(nodes, (np.zeros(4), 100 * np.eye(4)))
    for k, step in enumerate(readings):
        before = dict(predicted)
        for i, (name, (x, P)) in enumerate(before.items()):
            heard = [a for a, b in arcs if b == name]
            pull = P @ sum((before[a][0] - x for a in heard), np.zeros(4)) / (1 + np.sqrt((P**2).sum()))
            for a in step.keys() & {name, *heard}:
                K = P @ H.T @ inv(H @ P @ H.T + sigmas[a] ** 2 * np.eye(2))
                x, P = x + K @ (step[a] - H @ x), P - K @ H @ P
            x = x + pull / (1 + len(heard))
            np.testing.assert_allclose(result.means[k, i], x, atol=1e-8)
            np.testing.assert_allclose(result.covariances[k, i], P, atol=1e-8)
            predicted[name] = F @ x, F @ P @ F.T + Q


@given(st.integers(1, 5), st.integers(0, 10**6), st.sampled_from([0.01, 1, 1, 100]))
def test_inverse_intersection_equals_its_definition(n, seed, scale):
    random = np.random.default_rng(seed)
    (a, b), (A, B) = random.normal(size=(2, n)), [M @ M.T for M in random.normal(size=(2, n, n + 2))]
    B *= scale

    def fused(w):
        C = inv(w * A + (1 - w) * B)
        P = inv(inv(A) + inv(B) - C)
        return P @ ((inv(A) - w * C) @ a + (inv(B) - (1 - w) * C) @ b), P

    inside = minimize_scalar(lambda w: fused(w)[1].trace(), bounds=(0, 1), options={"xatol": 1e-10}).x
    mean, covariance = min(map(fused, (0, inside, 1)), key=lambda moments: moments[1].trace())
    found = inverse_intersection(primex.Gaussian.from_moments(a, A), primex.Gaussian.from_moments(b, B), 0.5)
    np.testing.assert_allclose(found.mean, mean, atol=1e-4)
    np.testing.assert_allclose(found.covariance, covariance, atol=1e-4)


@pytest.mark.parametrize("tie", ["even", "keep"])
def test_inverse_ci_breaks_a_tie_as_covariance_intersection_does(tie):
    pair = {"links": [["a", "c"]], "nodes": {name: NODES[name] for name in "ac"}}
    inverse, plain = (
        primex.simulate(pair, method=m, ci_tie=tie, steps=3) for m in ("inverse-ci", "ci-optimal")
    )
    np.testing.assert_allclose(inverse.means, plain.means)


def test_a_study_of_all_leaves_out_what_cannot_run(caplog):
    found = primex.study(ONE_WAY, methods="all", rounds=1, runs=1, steps=1)
    assert {row["method"] for row in found} == Method.registry.keys() - {"hybrid-consensus"}
    assert "hybrid-consensus is left out" in caplog.text


def test_a_study_of_all_has_both_gains_and_draws_the_frontier(monkeypatch):
    drawn = {}
    monkeypatch.setattr(
        "primex_app.figures.study.save", lambda figure, stem: drawn.update({stem.name: figure})
    )
    invoke(
        "study",
        "--method=all",
        "--topology=ring8",
        "--rounds=1,3",
        "--runs=2",
        "--steps=3",
        "--workers=1",
        "--out=s",
    )
    found = rows("s/results.csv")
    assert {"hybrid-consensus:hybrid-gain=nodes", *Method.registry} == {row["method"] for row in found}
    points = {(float(row["bytes_per_step"]), float(row["rmse"])) for row in found if row["rounds"] != "0"}
    beaten = {p for p, q in itertools.permutations(points, 2) if q[0] <= p[0] and q[1] <= p[1]}
    *methods, frontier = drawn["error_vs_bytes"].axes[0].get_lines()
    assert [*map(tuple, frontier.get_xydata())] == sorted(points - beaten)
    assert len({(m.get_color(), m.get_marker(), m.get_linestyle()) for m in methods}) == len(methods)
