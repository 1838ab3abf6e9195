"""Losses are drawn as release 0.1 drew them, whichever messages are spared the draw."""

from hashlib import blake2b

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import primex
from primex.fusion.chance import Draws, draw, ending_of
from primex.simulation import rounds
from tests.support.networks import paper, scenario

PARTS = st.lists(st.integers() | st.text("a'\"é\\, )"), min_size=1, max_size=3)


@given(PARTS, PARTS)
def test_a_draw_is_the_hash_of_its_whole_occasion(beginning, ending):
    digest = blake2b(repr((*beginning, *ending)).encode(), digest_size=6).digest()
    expected = int.from_bytes(digest, "little") / 2**48
    assert Draws(*beginning).draw(ending_of(*ending)) == draw(*beginning, *ending) == expected


@pytest.mark.parametrize(
    ("topology", "model"),
    [
        (
            "grid40",
            paper(
                steps=4,
                faults=[{"node": "n01", "from": 1, "to": 2}, {"link": ["n00", "n08"], "from": 0, "to": 3}],
            ),
        ),
        ("mixed6", scenario(variance=1e7, steps=2)),
    ],
    ids=["faults", "search"],
)
def test_sparing_the_messages_without_news_changes_no_digit(monkeypatch, topology, model):
    spared = primex.simulate(topology, model, drop=0.3, rounds=4)
    monkeypatch.setattr(rounds, "only_news_counts", lambda plan: False)
    drawn = primex.simulate(topology, model, drop=0.3, rounds=4)
    np.testing.assert_array_equal(spared.means, drawn.means)
    assert spared.summary["bytes_sent"] == drawn.summary["bytes_sent"]
