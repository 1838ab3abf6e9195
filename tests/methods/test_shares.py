"""`primex-shares`, against the central filter, an exact projection, and its own response to impulses."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import primex
from primex.estimation.reading import Reading
from primex.fusion.tick import Tick
from primex.methods.shares import Shares
from primex.networks.generators import generate
from primex.simulation.rounds import Simulator
from primex.tracks.estimators import Estimators
from tests.support.folders import write
from tests.support.networks import POSITION, hops, networks, paper, plan_of, scenario

METHOD = {"method": "primex-shares"}


def true_shares(network, rounds, **settings):
    """How much of each sensor's reading each node's mean holds, found from the estimates alone.

    The mean is linear in the readings, so run s reads 1 at sensor s, and 0 at all the others.
    """
    one = plan_of(network, scenario(), **METHOD, **settings)
    plan = replace(one, priors=[prior.repeated(len(one.sensors)) for prior in one.priors])
    impulses = np.eye(len(plan.sensors))
    readings = {
        name: (Reading(np.array([row, row])),) for name, row in zip(plan.sensors, impulses, strict=True)
    }
    simulator = Simulator(Estimators(plan), keeps_health=False)
    turn = simulator.begin(Tick(0, 0, 0), readings, set(), False, False)
    for round in range(1, rounds + 1):
        turn = simulator.fuse(round == rounds)
    return turn.states.blocks[:, 0, 4:] * POSITION["sigma"] ** 2


def projected_shares(network, rounds):
    """All ones, projected on all that a node has heard: no rounding, ridge, trigger or bound."""
    own = np.array([[name == sensor for sensor in network.sensors] for name in network.names], float)
    shares, rows = own, [[row] for row in own]
    for _ in range(rounds):
        for name, heard in zip(network.names, rows, strict=True):
            heard += [shares[network.index[source]] for source in network.sources[name]]
        spans = [np.array(heard).T for heard in rows]
        shares = np.array([A @ np.linalg.lstsq(A, np.ones(len(A)), rcond=1e-9)[0] for A in spans])
    return shares


@pytest.mark.parametrize(
    ("kind", "rounds"), [("geometric", 3), ("geometric", 8), ("random", 3), ("line", 12)]
)
def test_it_holds_nearly_what_an_exact_projection_does(kind, rounds):
    network = generate(kind, 40, 36)
    found, ideal = true_shares(network, rounds, trigger="always"), projected_shares(network, rounds)
    assert found.sum() == pytest.approx(ideal.sum(), rel=0.02)
    # The noise let in is Σ w², and the covariance claims Σ w.
    np.testing.assert_allclose((found**2).sum(axis=1), found.sum(axis=1), rtol=0.03)


def test_rounding_does_not_add_up_along_a_line():
    found = true_shares(generate("line", 60, 60), 60)
    np.testing.assert_allclose([found.mean(), (found**2).mean()], 1, atol=0.03)


def test_a_hub_takes_in_more_neighbours_than_one_fit_holds():
    leaves = {f"n{k}": {"sensor": POSITION} for k in range(110)}
    star = {"links": [["hub", name] for name in leaves], "nodes": {"hub": {}, **leaves}}
    np.testing.assert_allclose(true_shares(star, 2), 1, atol=0.02)


def test_grid40_is_centralized_in_under_20_kb_and_near_exact_with_fewer_rounds():
    methods = ["centralized", "primex-shares", "primex-exact"]
    central, few, enough, exact, _ = primex.study(methods=methods, rounds=[2, 7], runs=200, steps=10)
    assert enough["rmse"] < 1.01 * central["rmse"]
    assert enough["bytes_per_step"] < 20_000
    assert few["rmse"] < 1.1 * exact["rmse"]
    assert [few["nees"], enough["nees"]] == pytest.approx([central["nees"]] * 2, abs=0.05)


@given(networks(), st.sampled_from(["novelty", "always", "aware", "kl", "mahalanobis"]), st.booleans())
def test_a_node_gains_from_just_the_sensors_that_reach_it(network, trigger, weighted):
    options = {"trigger": trigger, "weighted": weighted, "threshold": 0, "steps": 1}
    information = 1 / primex.simulate(network, scenario(), **METHOD, **options).covariances[0, :, 0, 0] - 0.01
    paths, nodes = hops(network), network["nodes"]
    for name, found in zip(nodes, information, strict=True):
        reaching = sum(nodes[n]["sensor"]["sigma"] ** -2 for n in nodes if nodes[n] and name in paths[n])
        assert found == pytest.approx(reaching, rel=0.05, abs=1e-12)


def test_triggers_order_as_their_logic_says():
    def rate(**settings):
        return primex.simulate(**METHOD, steps=1, **settings).summary["transmission_rate"]

    assert 1 == rate(trigger="always") > rate() > rate(min_new_bits=2) > rate(min_new_bits=4)
    assert rate() > rate(trigger="kl")


def test_the_narrowest_prior_spreads_even_in_steps_without_readings():
    nodes = {"a": {"prior": {"mean": [10, 10], "variance": 1}}, "b": {}, "c": {}, "d": {"sensor": POSITION}}
    line = {"links": [["a", "b"], ["b", "c"], ["c", "d"]], "nodes": nodes}
    silent = write("silent.csv", "time,sensor,x,y\n" + "".join(f"{k},d,,\n" for k in range(8)))
    model = scenario("random-walk", q=0.01, mean=(0, 0), variance=4)
    x = primex.simulate(line, model, measurements=silent, **METHOD, rounds=1).means[:, :, 0]
    np.testing.assert_allclose(x[:3], [[10, 10, 0, 0], [10, 10, 10, 0], [10, 10, 10, 10]], atol=1e-9)


def test_a_node_back_from_an_absence_is_level_at_once():
    down = paper(faults=[{"node": "n2", "from": 2, "to": 20}])
    means = primex.simulate("ring8", down, **METHOD, steps=21).means
    np.testing.assert_allclose(means[20, 2], means[20, 1], atol=0.1)


def test_a_restarted_node_does_not_take_a_lost_neighbours_prior():
    plan = plan_of(
        {"links": [["a", "b"]], "nodes": {"a": {"sensor": POSITION}, "b": {}}}, scenario(q=0), **METHOD
    )

    def mean_after_hearing(x):
        neighbour, node = Shares("a", plan), Shares("b", plan)
        for each, place, variance in ((neighbour, x, 0.01), (node, 0, 1)):
            each.begin_step(Tick(0, 0, 0))
            each.restart(primex.Gaussian.from_moments([place, 0, 0, 0], variance * np.eye(4)))
            each.begin_step(Tick(1, 10**9, 0))
        node.receive([neighbour.offer()])
        return node.density.mean[0]

    assert [mean_after_hearing(2), mean_after_hearing(50)] == pytest.approx([2, 0])


def test_a_likelihood_that_takes_information_away_spoils_no_other():
    nodes = {"hub": {}, "a": {"sensor": POSITION}, "b": {"sensor": POSITION}}
    plan = plan_of({"links": [["hub", "a"], ["hub", "b"]], "nodes": nodes}, scenario(), **METHOD)
    hub, *sensors = (Shares(name, plan) for name in nodes)
    hub.begin_step(Tick(0, 0, 0))
    for node in sensors:
        node.begin_step(Tick(0, 0, 0), (Reading(np.ones((2, 1))),))
    bad, good = (node.offer() for node in sensors)
    bad.likelihood.block[:] *= -100
    hub.receive([bad, good])
    assert hub.shares.tolist() == [0, 1]
    assert hub.density.covariance[0, 0] == pytest.approx(50)
