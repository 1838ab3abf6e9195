"""IDF1 and the identity switches, against py-motmetrics."""

import motmetrics
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from primex.estimation.gospa import Identities, squared_distances


@settings(max_examples=25)
@given(st.integers(0, 10**6))
def test_idf1_is_that_of_motmetrics(seed):
    random, ours, theirs = (
        np.random.default_rng(seed),
        Identities(2.0),
        motmetrics.MOTAccumulator(auto_id=True),
    )
    places, labels = random.uniform(0, 8, (4, 2)), np.arange(4)
    for _ in range(25):
        places += random.normal(0, 0.5, places.shape)
        labels = np.where(random.random(4) < 0.1, labels + 4, labels)
        labels = random.permutation(labels) if random.random() < 0.1 else labels
        tracks, targets = (np.flatnonzero(random.random(4) < 0.85) for _ in "ab")
        squares = squared_distances(places[tracks] + random.normal(0, 1, (len(tracks), 2)), places[targets])
        ours.record(squares, [*map(str, labels[tracks])], [*map(str, targets)])
        theirs.update(targets, labels[tracks], np.where(squares < 4, squares, np.nan).T)
    assert ours.idf1() == pytest.approx(
        motmetrics.metrics.create().compute(theirs, metrics=["idf1"]).idf1.item()
    )


def test_with_no_track_near_a_target_it_is_0():
    identities = Identities(1.0)
    identities.record(np.array([[4.0]]), ["a"], ["t"])
    assert identities.idf1() == 0
