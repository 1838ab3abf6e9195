"""Belief propagation, the searches, the clutter map and the cadence, each against another formulation."""

import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from primex.association.belief_propagation import propagate
from primex.association.cadence import Cadence
from primex.association.clutter import Clutter
from primex.association.neighbours import kth_distances, near

SEEDS = st.integers(0, 10**6)


def enumerated(odds):
    """The exact marginals, from every assignment."""
    tracks, readings = odds.shape
    marginals, total = np.zeros(odds.shape), 0.0
    for choice in {*itertools.permutations([*range(readings), *[None] * tracks], tracks)}:
        pairs = [(t, k) for t, k in enumerate(choice) if k is not None]
        weight = np.prod([odds[pair] for pair in pairs])
        total += weight
        for pair in pairs:
            marginals[pair] += weight
    return marginals / total


def propagated(odds):
    t, k = np.nonzero(odds)
    marginals = np.zeros(odds.shape)
    marginals[t, k] = odds[t, k] * propagate(t, k, odds[t, k]).freedoms
    return marginals / (1 + marginals.sum(axis=1, keepdims=True))


@given(SEEDS)
def test_belief_propagation_is_exact_where_the_gates_make_no_loop(seed):
    chain = np.exp(np.random.default_rng(seed).uniform(-3, 6, (3, 4))) * (np.eye(3, 4) + np.eye(3, 4, 1))
    np.testing.assert_allclose(propagated(chain), enumerated(chain), atol=5e-3)


@given(SEEDS)
def test_with_loops_it_is_close_and_gives_no_reading_away_twice(seed):
    odds = np.exp(np.random.default_rng(seed).uniform(-3, 2, (3, 3)))
    np.testing.assert_allclose(propagated(odds), enumerated(odds), atol=0.1)
    assert propagated(odds).sum(axis=0).max() < 1.01


@pytest.mark.parametrize("count", [20, 300])
def test_the_searches_find_what_trying_every_pair_does(count):
    random = np.random.default_rng(0)
    (places, others), (spreads, its_spreads) = (
        random.uniform(0, 99, (2, count, 3)),
        random.uniform(0, 30, (2, count)),
    )
    distances = np.linalg.norm(places[:, None] - others, axis=2)
    expected = np.nonzero(distances**2 < 25 * np.add.outer(spreads, its_spreads))
    np.testing.assert_array_equal(near(places, spreads, others, its_spreads, 25), expected)
    np.testing.assert_allclose(kth_distances(places, others, 6), np.sort(distances)[:, 5])


def test_the_clutter_map_finds_a_patch_and_leaves_even_clutter_alone():
    random, clutter = np.random.default_rng(0), Clutter.first(0, 2)
    for scan in range(60):
        places = np.vstack([random.uniform(0, 100, (10, 2)), random.uniform(0, 10, (5, 2))])
        clutter = clutter.after(places, scan * 10**9, 1.0, 0, 0)
    patch, elsewhere = (
        clutter.densities(random.uniform(*span, (300, 2)), 60 * 10**9, 1.0, 1e-3)
        for span in ((2, 8), (30, 90))
    )
    assert np.median(patch) == pytest.approx(0.051, rel=0.4)
    assert np.median(elsewhere) == pytest.approx(1e-3, rel=0.02)


@given(SEEDS, st.floats(0.02, 60), st.integers(2, 12))
def test_the_cadence_is_the_time_after_which_readings_come_back(seed, period, targets):
    random, cadence = np.random.default_rng(seed), Cadence.first(2)
    places, phases = random.uniform(0, 3000, (targets, 2)), np.sort(random.random(targets))
    for scan, k in itertools.product(range(8), range(targets)):
        if random.random() < 0.9:
            place, time = places[k] + random.normal(0, 2, 2), round((scan + phases[k]) * period * 1e9)
            cadence = cadence.probed(place, 8.0, time, 1 / period, 9e6).after(place[None], np.array([time]))
    assert cadence.revisit == pytest.approx(period, rel=0.09)


def test_clutter_alone_has_no_cadence():
    random, cadence = np.random.default_rng(0), Cadence.first(2)
    for time in np.cumsum(random.exponential(1e8, 600)):
        place = random.normal(0, 100, 2)
        cadence = cadence.probed(place, 8.0, time, 5.0, 9e6).after(place[None], np.array([time]))
    assert cadence.revisit is None
