"""Unnamed targets across a network: agreement, labels, faults and messages."""

import itertools
import json
import math
from pathlib import Path

import msgpack
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import expit

import primex
from primex.association.track_score import Ageing, LastDetection, ScoreIncrement, ScoreUpdate, TrackScore
from primex.bus.frames import BadMessage
from primex.fusion.tick import Tick
from primex.inputs.setup_files import load_scenario
from primex.plan import Plan
from primex.settings import Settings
from primex.simulation.scene import Scene
from primex.tracks.estimators import Estimators
from primex.tracks.factory import codec_of, tracks_in_rounds
from tests.support.commands import ROOT, run, simulated
from tests.support.folders import same_estimates
from tests.support.networks import saved
from tests.support.unnamed import SCENARIO, TWO, held_at, labels_of, network, rows_of, tracked

BOTH = ["primex-exact", "primex-shares"]
CROWD = ROOT / "tests/cases/crowd"


@pytest.mark.parametrize("options", [{"window": 3}, {"free_running": True, "delay": 0.02}])
def test_flooding_gives_every_node_the_central_tracks_and_labels(options):
    central = primex.simulate("harbour", "harbour", steps=12, method="centralized")
    flooded = primex.simulate("harbour", "harbour", steps=12, method="primex-exact", **options)
    assert len(central.tracks) > 4
    assert flooded.tracks.keys() == central.tracks.keys()
    for label, track in central.tracks.items():
        np.testing.assert_array_equal(flooded.tracks[label].means, track.means)


@pytest.mark.parametrize(
    "options",
    [
        {"method": "primex-shares"},
        {"method": "primex-consensus"},
        {"method": "primex-shares", "free_running": True},
    ],
)
def test_fusing_track_by_track_comes_close_to_the_central_tracker(options, caplog):
    summary = primex.simulate("harbour", "harbour", steps=15, **options).summary
    assert summary["gospa"] < 1.1 * summary["centralized_gospa"]
    assert summary["nees"] < 1.4
    assert not caplog.messages


def test_the_crowd(caplog):
    files = {name: CROWD / f"{name}.csv" for name in ("measurements", "truth")}
    summary = primex.simulate(
        CROWD / "topology.toml", CROWD / "scenario.toml", method="primex-exact", **files
    ).summary
    assert summary["gospa"] == pytest.approx(summary["centralized_gospa"])
    assert summary["gospa"] < 17.5
    assert not caplog.messages


@pytest.mark.parametrize("method", [*BOTH, "primex-consensus"])
def test_after_a_long_partition_each_target_has_its_older_label_everywhere(method):
    only_c = {"own": ((300, 1200), (1, 1), range(24))}
    rows = sorted(rows_of() + rows_of(only_c, sensors="c", clutter=0), key=lambda row: row["time"])
    result = tracked(rows, scenario={"faults": [{"link": ["r", "b"], "to": 14}]}, method=method, window=4)
    left, right = labels_of(result, 13, "a"), labels_of(result, 13, "c", TWO | only_c)
    assert not {*left} & {*right}
    for node, time in itertools.product("arbc", (15, 23)):
        assert labels_of(result, time, node, TWO | only_c) == [*left, right[2]]


@pytest.mark.parametrize("method", BOTH)
def test_a_node_that_returns_takes_up_the_labels_of_the_others(method):
    result = tracked(
        rows_of(), scenario={"faults": [{"node": "a", "from": 4, "to": 16}]}, method=method, window=4
    )
    assert labels_of(result, 17, "a") == labels_of(result, 17, "c") == labels_of(result, 3, "c")


@pytest.mark.parametrize("method", BOTH)
@pytest.mark.parametrize("options", [{"drop": 0.3}, {"rounds": 1}])
def test_a_one_way_ring_agrees_on_births_and_deaths(method, options):
    ring = network([["a", "r"], ["r", "b"], ["b", "c"], ["c", "a"]], directed=True)
    result = tracked(
        rows_of(TWO | {"gone": ((200, 400), (3, -3), range(10))}), ring, method=method, **options
    )
    assert len({tuple(labels_of(result, 23, node)) for node in "arbc"}) == 1


def test_two_targets_side_by_side_stay_two():
    pair = {"p": ((100, 100), (5, 0), range(16)), "q": ((100, 109), (5, 0), range(16))}
    result = tracked(rows_of(pair, 16), method="primex-shares")
    assert labels_of(result, 5, "r", pair, 4.4) == labels_of(result, 15, "r", pair, 4.4)


def test_dense_clutter_stays_off_the_network():
    def size(clutter):
        result = tracked(rows_of(steps=10, clutter=clutter), network(clutter=clutter), method="primex-shares")
        assert len(held_at(result, 9, "r")) == 2
        return result.summary["bytes_sent"]

    assert size(40.0) < 3 * size(1.0)


VOTES = st.dictionaries(st.tuples(st.integers(0, 5), st.integers(0, 3)), st.integers(-40, 80), max_size=12)


@given(VOTES, st.randoms())
def test_a_vote_counts_once_in_any_order_and_however_late_and_often_it_comes(increments, random):
    track_score = TrackScore(ScoreUpdate(-40, {}, LastDetection(0, 0)), 0, 0)
    arrivals = [(random.randint(key[0], 5), key) for key in [*increments] * 2]
    chance = expit(-5)
    for step in range(40):
        if step:
            track_score.age(step, Ageing(0.9, -math.inf, math.inf))
            chance *= 0.9
        for key in (key for when, key in arrivals if when == step):
            track_score.add({key: ScoreIncrement(increments[key], -1)})
        odds = math.exp(sum(points for key, points in increments.items() if key[0] == step) / 8)
        chance = chance * odds / (chance * odds + 1 - chance)
        if step >= 5:
            assert expit(track_score.score) == pytest.approx(chance)


def variants(value):
    """The value with one of its parts spoilt, in every way."""
    yield from (None, "x", -1, 2**63, float("nan"), [], b"\xff")
    if isinstance(value, bytes):
        yield from (value[:-1], b"\xff" * len(value), bytes(len(value)))
    if isinstance(value, list):
        yield value[:-1]
        # Long lists hold rows of one kind.
        for k, item in enumerate(
            value[:1] if value and all(type(row) is list for row in value) else value[:12]
        ):
            yield from ([*value[:k], each, *value[k + 1 :]] for each in variants(item))


def own(step, name):
    return {name: step.readings[name]} if name in step.readings else {}


@pytest.mark.parametrize("method", BOTH)
def test_a_spoilt_message_is_rejected_or_does_no_harm(method):
    topology = primex.load_topology(network([["a", "b"], ["b", "c"], ["b", "r"]], directed=True, clutter=0.3))
    scenario = load_scenario(SCENARIO | {"targets": SCENARIO["targets"] | {"count": 1}})
    plan = Plan.of(topology, scenario, Settings(method=method, window=2, drop=0.1))
    codec, sender, steps = (
        codec_of(plan),
        tracks_in_rounds("a", Estimators(plan)),
        [*itertools.islice(Scene(plan, 0), 7)],
    )
    for k, step in enumerate(steps[:6]):
        tick = Tick(k, step.time, 0, [each.time for each in steps[:k]][-2:])
        sender.begin_step(tick, own(step, "a"))
        frame = codec.encode(k, 1, sender.offer()) if k == 5 else sender.offer()
        sender.end_step()
    fields, outcomes = msgpack.unpackb(frame[1:]), []
    for body in [fields[5:], *(each for each in variants(fields[5:]) if isinstance(each, list))]:
        try:
            message = codec.message(frame, fields[:5] + body)
        except BadMessage:
            outcomes.append(None)
            continue
        json.dumps(message.contents(plan.table, 5))
        node = tracks_in_rounds("b", Estimators(plan))
        node.begin_step(tick, own(steps[5], "b"))
        node.receive([message])
        codec.encode(5, 2, node.offer() or message)
        node.end_step()
        node.begin_step(Tick(6, steps[6].time, 0), own(steps[6], "b"))
        assert all(np.isfinite(held.density.mean).all() for held in node.estimates())
        outcomes.append(len(node.estimates()))
    assert outcomes[0] == 1
    assert outcomes.count(None) > 0.8 * len(outcomes)


@pytest.mark.long
@pytest.mark.parametrize("method", BOTH)
def test_launch_equals_simulate(method):
    scenario = SCENARIO | {"steps": 12, "faults": [{"link": ["r", "b"], "to": 6}]}
    files = "--topology", saved("t.toml", network()), "--scenario", saved("s.toml", scenario)
    options = *files, "--method", method, "--window", 3, "--drop", 0.1
    run("launch", *options, "--out", "run")
    assert simulated(*options, "--out", "one")["rejected_messages"] == {}
    assert same_estimates("run", "one")
    assert Path("run/estimates.csv").read_text().count("@") > 100


def test_flooding_refuses_a_trigger_that_compares_densities():
    with pytest.raises(primex.InputError, match="--trigger: with unnamed targets"):
        primex.simulate("harbour", "harbour", method="primex-exact", trigger="kl")
