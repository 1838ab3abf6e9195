"""What `primex-shares` and the baselines must all do: on the wire, in studies, and under faults."""

import contextlib

import msgpack
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import primex
from primex.bus.frames import BadMessage
from primex.bus.likelihoods import pack_likelihood, pack_shares, unpack_semidefinite, unpack_shares
from primex.estimation.reading import Reading
from primex.fusion.tick import Tick
from primex.methods import method_of
from primex.methods.method import Method
from primex.tracks.estimators import Estimators
from primex.tracks.factory import codec_of
from primex.tracks.track import Track
from primex_app.watch.tap import _line
from tests.bus.test_wire import anything
from tests.support.commands import invoke
from tests.support.networks import POSITION, paper, plan_of
from tests.support.trials import trial

OWN_FRAMES = ["primex-shares", "hybrid-consensus", "kalman-consensus"]
METHODS = [*OWN_FRAMES, "inverse-ci"]
NODES = {"a": {"sensor": POSITION, "prior": {"mean": [1, 2, 3, 4], "variance": 9}}, "b": {"sensor": POSITION}}
PLANS = {method: plan_of({"links": [["a", "b"]], "nodes": NODES}, method=method) for method in OWN_FRAMES}


def started(name, method):
    plan = PLANS[method]
    track = Track(method_of(plan.settings)(name, plan), Estimators(plan))
    track.begin_step(Tick(0, 0, 0), {name: (Reading(np.array([[5.0], [7.0]])),)})
    return track


def frame_of(method):
    return codec_of(PLANS[method]).encode(0, 1, started("a", method).offer())


def decoded(method, frame):
    codec = codec_of(PLANS[method])
    return codec.message(frame, codec.open(frame))


def test_frames_are_laid_out_as_the_protocol_page_says():
    def doubles(*values):
        return pytest.approx(np.array(values, float))

    bodies = [msgpack.unpackb(frame_of(method)[1:])[5:] for method in OWN_FRAMES]
    (shares, first, *widths, own), (prior, second, sensing, degree), (mean, third) = bodies
    assert {frame_of(method)[:1] for method in OWN_FRAMES} == {b"e"}
    assert (first, first, own, first[0]) == (second, third, prior, 0b0101)
    assert np.frombuffer(first[1:]) == doubles(0.01, 0, 0.01, 0.05, 0.07)
    assert np.frombuffer(mean) == doubles(1, 2, 3, 4)
    assert (shares, sensing, degree) == (bytes([128, 64]), 1, 1)
    assert widths == [round(64 * np.log(trace)) for trace in (36, 18 + 2 / (1 / 9 + 0.01))]
    assert pack_shares(np.array([0, 0, 0, -0.5, 0])) == bytes([0b1000, 32])


@given(st.lists(st.just(0) | st.integers(-64, 191), min_size=1, max_size=40))
def test_shares_survive_the_wire(levels):
    shares = np.array(levels) / 64
    np.testing.assert_array_equal(unpack_shares(pack_shares(shares), len(shares)), shares)


def test_a_likelihood_may_be_singular_but_not_negative():
    H = np.array([[0.3, 1e-200, 7e5]])
    block = np.hstack([H.T @ H, H.T])
    np.testing.assert_array_equal(unpack_semidefinite(pack_likelihood(block), np.zeros(3)).block, block)
    block[0, 0] *= 0.999
    with pytest.raises(BadMessage, match="not positive definite"):
        unpack_semidefinite(pack_likelihood(block), np.zeros(3))


@settings(max_examples=150)
@given(st.sampled_from(OWN_FRAMES), st.data())
def test_a_damaged_frame_is_rejected_or_leaves_the_node_sound(method, data):
    frame = bytearray(frame_of(method))
    if data.draw(st.booleans()):
        frame[data.draw(st.integers(16, len(frame) - 1))] = data.draw(st.integers(0, 255))
    else:
        fields, place = msgpack.unpackb(frame[1:]), data.draw(st.integers(5, 10))
        fields[place : place + 1] = [data.draw(anything)]
        frame[1:] = msgpack.packb(fields)
    with contextlib.suppress(BadMessage):
        node = started("b", method)
        node.receive([decoded(method, bytes(frame))])
        node.offer()
        assert np.isfinite(node.density.mean).all()
        np.linalg.cholesky(node.density.information)


@pytest.mark.parametrize("method", OWN_FRAMES)
def test_a_taps_line_shows_each_part(method):
    head = {"type": "message", "step": 0, "round": 1, "bytes": 9, "bits": 1}
    line = _line(head | decoded(method, frame_of(method)).contents(PLANS[method].table, 0))
    assert line.endswith("likelihood 0.05 0 0.07 0  prior 1.00 2.00 3.00 4.00")
    assert ("shares a=1.00 " in line) == (method == "primex-shares")


@pytest.mark.parametrize("method", METHODS)
def test_a_study_equals_separate_runs(method):
    model = paper(steps=8, faults=[{"node": "n0", "from": 2, "to": 5}])
    runs = [primex.simulate("ring8", model, method=method, rounds=2, seed=seed).summary for seed in range(3)]
    (row,) = primex.study("ring8", model, methods=method, rounds=2, runs=3)
    assert row["rmse"] == pytest.approx(np.mean([run["rmse"] for run in runs]), rel=1e-9)
    assert row["bytes_per_step"] * 8 == runs[0]["bytes_sent"]


@pytest.mark.long
@pytest.mark.parametrize(("method", "start"), [*zip(METHODS, ["wrong", "none", "far", "wide"], strict=True)])
def test_the_target_is_found_despite_loss(method, start):
    problem = trial(2, method=method, start=start, dimensions=2, in_turn=False, gap=0)
    assert not problem.is_lost(problem.run(drop=0.1, rounds=2))


@pytest.mark.parametrize("method", METHODS)
def test_a_plugin_keeps_the_name(method, monkeypatch):
    monkeypatch.setitem(Method.registry, method, Method.registry[method])
    primex.register(method)(type("Mine", (primex.Node,), {"fuse": lambda self, messages: None}))
    mine, alone = (primex.simulate("line5", method=name, steps=2).means for name in (method, "local"))
    np.testing.assert_array_equal(mine, alone)


def test_the_help_names_every_built_in_method():
    register_unless_taken = [
        name for name, kind in Method.registry.items() if kind.__module__.startswith("primex.")
    ]
    words = invoke("simulate", "--help-all").stdout.replace(",", " ").replace(".", " ").split()
    assert set(register_unless_taken) <= set(words)
