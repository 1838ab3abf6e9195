"""Free-running nodes, as discrete events."""

import numpy as np
import pytest
from filterpy.kalman import KalmanFilter
from hypothesis import given, settings
from hypothesis import strategies as st

import primex
from tests.support.commands import invoke, simulated
from tests.support.folders import write
from tests.support.networks import lone, networks, paper, scenario
from tests.support.trials import trial

SERVED = ["primex-consensus", "primex-gossip", "primex-exact", "primex-shares"]
LINKS = {"free_running": True, "delay": 0.02, "jitter": 0.01}


@pytest.mark.parametrize("method", SERVED)
def test_on_grid40_it_does_as_well_as_rounds_with_no_more_messages(method):
    free, rounds = (primex.simulate(method=method, steps=8, **more) for more in (LINKS, {}))
    assert free.summary["transmissions"] <= rounds.summary["transmissions"]
    assert free.covariances[:, :, 0, 0].mean() <= 1.02 * rounds.covariances[:, :, 0, 0].mean()
    if method in SERVED[2:]:
        assert free.summary["rmse"] == pytest.approx(free.summary["centralized_rmse"], rel=0.01)


@settings(max_examples=25)
@given(
    networks(),
    st.sampled_from(SERVED),
    st.sampled_from([{"drop": 0.3}, {"clock_offset": 1.4}, {"delay": 2.5}, {}]),
)
def test_no_node_claims_more_than_the_central_filter(network, method, hardship):
    central = primex.simulate(network, steps=7, method="centralized").covariances
    free = primex.simulate(network, steps=7, method=method, **LINKS | hardship).covariances
    # A share is rounded, and a reading that is a step late is linearised about the later prediction.
    assert (free.trace(axis1=2, axis2=3) > 0.97 * central.trace(axis1=2, axis2=3)).all()


@pytest.mark.parametrize("method", SERVED)
def test_a_slow_link_only_makes_the_news_older(method):
    line = {"directed": True, "links": [["a", "b"]], "nodes": lone()["nodes"] | {"b": {}}}
    means = primex.simulate(line, method=method, steps=12, free_running=True, delay=2.2).means
    F = np.kron(np.eye(2), [[1, 2], [0, 1]])
    np.testing.assert_allclose(means[2:, 1], means[:-2, 0] @ F.T, atol=1e-6)


def test_a_reading_from_before_its_step_gives_the_exact_filter():
    rows = [(0, 1.0), (0.3, 2.5), (1.9, 3.0), (3, 7.0)]
    log = write("log.csv", "time,sensor,x,y\n" + "".join(f"{t},a,{x},0\n" for t, x in rows))
    result = primex.simulate(
        lone(kind="position", sigma=0.5), scenario(q=2, period=1), measurements=log, **LINKS
    )
    peer, now = KalmanFilter(2, 1), 0
    peer.P, peer.R, peer.H = 100 * np.eye(2), 0.25, np.array([[1.0, 0]])
    for step, (made, x) in enumerate(rows):
        for time, z in ((made, x), (step, None)):
            dt, now = time - now, time
            peer.predict(
                F=np.array([[1, dt], [0, 1]]), Q=2 * np.array([[dt**3 / 3, dt**2 / 2], [dt**2 / 2, dt]])
            )
            peer.update(z)
        np.testing.assert_allclose(result.means[step, 0, :2], peer.x[:, 0], atol=1e-9)
        np.testing.assert_allclose(result.covariances[step, 0, :2, :2], peer.P, atol=1e-9)


@pytest.mark.parametrize("method", SERVED)
@pytest.mark.parametrize("fault", [{"node": "n2"}, {"link": ["n1", "n2"]}])
def test_after_a_fault_every_node_is_level_within_3_steps(method, fault):
    faulty, sound = (
        primex.simulate("line5", paper(faults=faults), method=method, steps=27, **LINKS)
        for faults in ([fault | {"from": 3, "to": 24}], [])
    )
    assert faulty.summary["absent"] == ({"n2": 21} if "node" in fault else {})
    assert (faulty.covariances[-1, :, 0, 0] < 1.1 * sound.covariances[-1, :, 0, 0].max()).all()


@pytest.mark.parametrize("method", SERVED)
@pytest.mark.parametrize("trigger", ["novelty", "aware"])
@pytest.mark.parametrize("cut", [(["a", "b"], 1), (["b", "c"], 1), (["b", "c"], 4)])
def test_a_lost_message_is_repaired_though_nothing_more_is_read(method, trigger, cut):
    line = {"links": [["a", "b"], ["b", "c"]], "nodes": lone()["nodes"] | {"b": {}, "c": {}}}
    log = write(
        "log.csv",
        "time,sensor,x,y\n"
        + "".join(f"{t},a,{5 if t == 2 else ''},{7 if t == 2 else ''}\n" for t in range(9)),
    )
    link, healed = cut[0], 2 + cut[1]
    faults = [{"link": link, "from": 2, "to": healed}]
    means = primex.simulate(
        line, scenario(faults=faults), measurements=log, method=method, trigger=trigger, **LINKS
    ).means
    assert means[healed - 1, 0, 0] > 3
    assert means[healed - 1, 2, 0] == 0
    np.testing.assert_allclose(means[healed + 1, 1:], means[healed + 1, [0, 0]], rtol=1e-6)


def test_the_summary_speaks_of_messages_and_not_of_rounds():
    options = "--free-running", "--topology", "line5", "--steps", 4, "--trigger", "always", "--hold-off", 0.25
    summary, text = simulated(*options), invoke("simulate", *options).stdout
    assert summary["rounds"] == 0
    assert 3 < summary["messages_per_node_and_step"] == summary["transmissions"] / 20 <= 4
    assert summary["transmission_rate"] == summary["transmissions"] / (20 * 4)
    assert "5 free-running nodes: 4 steps of 1 s" in text
    assert "round" not in text


@pytest.mark.parametrize("method", SERVED)
def test_free_nodes_find_a_target_with_no_prior(method):
    problem = trial(0, start="none", in_turn=False, gap=0, period=1.0, dimensions=2, method=method)
    assert not problem.is_lost(problem.run(rounds=None, **LINKS))


def test_a_run_is_fixed_by_its_seed():
    a, b = (primex.simulate("ring8", steps=5, clock_offset=0.1, drop=0.2, **LINKS) for _ in range(2))
    np.testing.assert_array_equal(a.means, b.means)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"free_running": True, "method": "ci-uniform"}, "ci-uniform needs rounds.*primex-shares"),
        ({"free_running": True, "method": "hybrid-consensus"}, "needs rounds"),
        ({"free_running": True, "window": 0}, "Set a --window"),
        ({"delay": 0.02}, "Add --free-running"),
        ({"free_running": True, "rounds": 7}, "--rounds: free-running nodes have none"),
        ({"free_running": True, "jitter": 0.1}, "at most --delay"),
    ],
)
def test_what_cannot_run_freely_is_refused(given, message):
    with pytest.raises(primex.InputError, match=message):
        primex.simulate(**given)
