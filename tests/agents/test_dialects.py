"""Two nodes with different files, without sockets, and frames of theirs that have been damaged."""

import contextlib
import copy
from collections import Counter
from functools import cache
from types import SimpleNamespace

import msgpack
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from agents.free.dialects import Dialects
from primex.alerts import Alerts
from primex.bus import free
from primex.bus.frames import BadMessage
from primex.estimation.reading import Reading
from primex.fusion.tick import Tick
from primex.simulation.target import CirclingTarget
from primex.tracks.estimators import Estimators
from primex.tracks.factory import portable_tracks
from tests.support.networks import plan_of
from tests.support.site import NAMED, UNNAMED

KINDS = [
    ("primex-consensus", False, 0),
    ("primex-shares", False, 2),
    ("primex-exact", False, 2),
    ("primex-exact", True, 0),
    ("primex-shares", True, 2),
]
STEPS = range(100, 107)
ODD = [
    None,
    True,
    -1,
    0,
    1,
    3,
    2**40,
    1.5,
    float("nan"),
    "",
    "x",
    b"",
    b"f",
    b"\xff" * 6,
    b"\xff" * 3,
    [],
    [0],
    {},
]


def ignore(*arguments):
    pass


class End:
    def __init__(self, name, method, associates, scope):
        sensor = {"kind": "position", "sigma": 1.0 if name == "a" else 2.0}
        nodes = {
            "a": {"position": [0, 0], "sensor": sensor},
            "b": {"position": [ord(name), 0], "sensor": sensor},
        }
        scenario = UNNAMED if associates else NAMED
        settings = {"method": method, "scope": scope, "window": 3, "free_running": True}
        self.plan = plan = plan_of({"nodes": nodes, "links": [["a", "b"]]}, scenario, **settings)
        self.asked = []
        self.peers = SimpleNamespace(
            listen_to=ignore, ask=self.asked.append, stop_asking=ignore, alerts=Alerts(), rejected=Counter()
        )
        self.dialects = Dialects(name, plan, self.peers, CirclingTarget(plan))
        self.tracks = portable_tracks(name, Estimators(plan), expects_names=True)

    def begin(self, step, reads=False):
        reading = Reading(np.array([[5.0], [7.0]]), target=None if self.plan.associates else "p")
        tick = Tick(step, step * 10**9, 0, range((step - 3) * 10**9, step * 10**9, 10**9))
        self.tracks.begin_step(tick, {self.tracks.name: (reading,)} if reads else {})


@cache
def spoken(kind):
    """What a says in each step, in the order in which b needs it."""
    a = End("a", *kind)
    key = a.plan.table.key_at(0)
    greeting = [a.dialects.greeting(0)[0], free.Described("a", key, a.plan.table.directory.description(key))]
    terms, description = (free.encode(each, "0" * 8, 0) for each in greeting)
    steps = []
    for step in STEPS:
        a.begin(step, reads=True)
        if kind[:2] == ("primex-exact", True):
            a.tracks._inner._flood.owes_base = True
        steps.append(a.dialects.frames(step, 1, a.tracks.offer(), False))
        a.tracks.end_step()
    steps[0] += [terms, description]
    return steps


def heard(kind, steps):
    b = End("b", *kind)
    for step, frames in zip(STEPS, steps, strict=True):
        b.begin(step)
        for frame in frames:
            with contextlib.suppress(BadMessage):
                b.tracks.receive([message for when, _, message in b.dialects.read(frame) if when == step])
        if reply := b.tracks.offer():
            b.dialects.frames(step, 1, reply, True)
        b.tracks.end_step()
    return b


@pytest.mark.parametrize("kind", KINDS)
def test_a_frame_waits_for_its_senders_terms_and_for_the_description_of_its_sensor(kind):
    b = heard(kind, spoken(kind))
    (estimate,) = b.tracks.estimates()
    np.testing.assert_allclose(estimate.density.mean[[0, 2]], [5, 7], atol=0.01)
    assert estimate.density.covariance[0, 0] < 1, "a's own sigma counts, and not the one in b's file"
    assert len(b.asked) == 1
    assert not b.peers.rejected


def places(value, path=()):
    yield path
    if isinstance(value, list | dict):
        for key in value if isinstance(value, dict) else range(len(value)):
            yield from places(value[key], (*path, key))


@pytest.mark.parametrize("kind", KINDS)
@given(st.data())
def test_a_damaged_frame_is_refused_or_fused_and_never_ends_the_node(kind, data):
    steps = copy.deepcopy(spoken(kind))
    frames = steps[data.draw(st.sampled_from([0, -2]))]
    k = data.draw(st.integers(0, len(frames) - 1))
    start = len(free.description_topic(0)) if frames[k][:1] == free.DESCRIPTION_TOPIC else 1
    fields = inner = msgpack.unpackb(frames[k][start:])
    *way, last = data.draw(st.sampled_from([*places(fields)][5:]))
    for key in way:
        inner = inner[key]
    inner[last] = data.draw(st.sampled_from(ODD))
    frames[k] = frames[k][:start] + msgpack.packb(fields)
    assert all(np.isfinite(each.density.mean).all() for each in heard(kind, steps).tracks.estimates())
