import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import multivariate_normal

import primex
from primex.fusion.triggers import KullbackLeibler, Mahalanobis
from primex.settings import Settings
from tests.support.folders import write
from tests.support.networks import POSITION, networks, scenario


def rate(**settings):
    return primex.simulate(steps=20, **settings).summary["transmission_rate"]


def mean_errors(topology="grid40", *, methods, runs=100):
    return [row["rmse"] for row in primex.study(topology, methods=methods, rounds=7, runs=runs)]


@given(
    networks(),
    st.integers(1, 4),
    st.integers(0, 3),
    st.sampled_from(["primex-consensus", "primex-gossip", "primex-exact"]),
)
def test_silence_changes_no_estimate(network, rounds, window, method):
    results = [
        primex.simulate(network, steps=6, rounds=rounds, window=window, method=method, trigger=trigger)
        for trigger in ("always", "novelty", "aware")
    ]
    always, novelty, aware = (result.summary["transmissions"] for result in results)
    assert always >= novelty >= aware
    for result in results[1:]:
        np.testing.assert_array_equal(result.means, results[0].means)
        np.testing.assert_array_equal(result.covariances, results[0].covariances)


@given(
    networks(),
    st.sampled_from(
        [
            "primex-consensus",
            "primex-gossip",
            "primex-random-gossip",
            "primex-exact",
            "ci-uniform",
            "ci-optimal",
        ]
    ),
)
def test_no_node_claims_more_than_the_central_filter(network, method):
    central = primex.simulate(network, steps=5, method="centralized").covariances
    result = primex.simulate(network, steps=5, method=method, rounds=3, window=2, drop=0.2)
    assert np.linalg.eigvalsh(result.covariances - central).min() > -1e-9


def test_covariance_intersection_pays_for_no_code():
    sent = [
        primex.simulate("line5", method=m, trigger="always", steps=1).summary
        for m in ("primex-gossip", "ci-uniform")
    ]
    assert sent[0]["bytes_sent"] - sent[1]["bytes_sent"] == sent[1]["transmissions"] == 35


def test_the_aware_trigger_lowers_the_rate():
    assert (rate(trigger="always"), round(rate(), 2), round(rate(trigger="aware"), 2)) == (1, 0.81, 0.69)


def test_triggers_order_as_their_logic_says():
    assert rate(min_new_bits=3) < rate(min_new_bits=2) < rate()
    assert rate(min_new_bits=10**6) == rate(trigger="kl", threshold=1e9) == pytest.approx(1 / 7)
    for trigger in ("kl", "mahalanobis"):
        assert rate(trigger=trigger, threshold=1) < rate(trigger=trigger, threshold=0.01)
        assert rate(trigger=trigger, threshold=1e9, combine="or") == rate()
        assert rate(trigger=trigger, threshold=0, combine="and", min_new_bits=10**6) == pytest.approx(1 / 7)


def test_distances_equal_their_definitions():
    moments = ([1.0, 2.0], [[2.0, 0.5], [0.5, 1.0]]), ([0.0, 0.0], [[4.0, 0.0], [0.0, 1.0]])
    now, sent = (primex.Gaussian.from_moments(*pair) for pair in moments)
    p, q = (multivariate_normal(*pair, seed=0) for pair in moments)
    samples = p.rvs(400_000)
    assert KullbackLeibler(Settings()).distance(now, sent) == pytest.approx(
        np.mean(p.logpdf(samples) - q.logpdf(samples)), rel=0.01
    )
    assert Mahalanobis(Settings()).distance(now, sent) == pytest.approx(np.sqrt(1 / 4 + 4))


def test_information_follows_a_directed_link_only():
    network = {
        "directed": True,
        "links": [["a", "b"], ["c", "b"]],
        "nodes": {"a": {"sensor": POSITION}, "b": {}, "c": {}},
    }
    linked, alone = (
        primex.simulate(network, steps=5, method=method).means for method in ("primex-consensus", "local")
    )
    np.testing.assert_array_equal(linked, alone[:, [0, 0, 2]])


@pytest.mark.parametrize(
    ("method", "mean", "variance"),
    [("primex-consensus", 8, 1.6), ("primex-exact", 8, 0.8), ("centralized", 8, 0.8)],
)
def test_an_own_prior_has_its_own_bit(method, mean, variance):
    nodes = {"a": {"sensor": POSITION}, "b": {"prior": {"mean": [10, 10], "variance": 1}}}
    silent = write("silent.csv", "time,sensor,x,y\n0,a,,\n")
    model = scenario("random-walk", mean=(0, 0), variance=4)
    result = primex.simulate(
        {"links": [["a", "b"]], "nodes": nodes}, model, measurements=silent, method=method
    )
    np.testing.assert_allclose(result.means, mean)
    np.testing.assert_allclose(result.covariances[0, :, 0, 0], variance)


def test_random_gossip_is_seeded_and_fair():
    nodes = {"hub": {}, **{name: {"sensor": POSITION} for name in "abc"}}
    star = {"directed": True, "links": [[name, "hub"] for name in "abc"], "nodes": nodes}
    options = {"method": "primex-random-gossip", "rounds": 1, "window": 1, "steps": 600}
    means = primex.simulate(star, **options).means
    chosen = (means[:, 1:] == means[:, :1]).all(axis=2)
    assert chosen.mean(axis=0) == pytest.approx([1 / 3] * 3, abs=0.06)
    np.testing.assert_array_equal(primex.simulate(star, **options).means, means)


@pytest.mark.long
def test_the_papers_experiment_gives_the_independent_figures():
    expected = {"centralized": 3.79, "primex-consensus": 5.31, "primex-gossip": 5.26, "ci-uniform": 8.72}
    expected |= {"ci-optimal": 6.7, "ci-optimal:ci-tie=keep": 10.7, "primex-exact": 3.79}
    assert mean_errors(methods=expected, runs=250) == pytest.approx(list(expected.values()), rel=0.04)


def test_weighting_recovers_most_of_the_loss_to_unequal_sensors():
    sensors = primex.load_topology("grid40").sensors
    uneven = primex.load_topology(
        "grid40", [f"{name}=position:{(2, 10, 50)[k % 3]}" for k, name in enumerate(sensors)]
    )
    errors = mean_errors(uneven, methods=["primex-consensus", "primex-consensus:weighted", "centralized"])
    assert errors == pytest.approx([2.3, 1.5, 1.4], abs=0.12)
    levelled = uneven.document()
    for name in sensors:
        levelled["nodes"][name]["sensor"]["reliability"] = 3.0
    assert mean_errors(levelled, methods=["primex-consensus:weighted"]) == pytest.approx(errors[:1])
