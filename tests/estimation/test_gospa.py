"""GOSPA against Stone Soup's metric, and identity switches against cases worked by hand."""

from datetime import datetime

import numpy as np
import pytest
from stonesoup.metricgenerator.ospametric import GOSPAMetric
from stonesoup.types.state import State

from primex.estimation.gospa import Identities, gospa, squared_distances


@pytest.mark.parametrize("seed", range(30))
def test_the_distance_and_its_parts_are_stone_soups(seed):
    random, now = np.random.default_rng(seed), datetime(2020, 1, 1)
    tracks, targets = random.uniform(0, 60, (seed % 6, 2)), random.uniform(0, 60, (1 + seed // 6, 2))
    tracks, targets = (targets, tracks) if seed % 12 == 6 else (tracks, targets)
    states = [[State(at, timestamp=now) for at in each] for each in (tracks, targets)]
    theirs = GOSPAMetric(c=20, p=2).compute_gospa_metric(*states)[0].value
    ours = gospa(squared_distances(tracks, targets), 20)
    assert (ours.distance, *ours[:3]) == pytest.approx(
        [theirs[key] for key in ("distance", "localisation", "missed", "false")]
    )


def test_a_switch_is_another_label_for_a_target_and_a_close_pass_is_none():
    identities = Identities(cutoff=5)

    def switches(tracks, targets):
        places = [np.array([*each.values()], float).reshape(-1, 1) for each in (tracks, targets)]
        return identities.record(squared_distances(*places), [*tracks], [*targets])

    assert switches({"a": 0, "b": 20}, {"p": 0, "q": 20}) == 0
    assert switches({"a": 11, "b": 9}, {"p": 9, "q": 11}) == 0
    assert switches({"a": 0, "b": 20}, {"p": 20, "q": 0}) == 2
    assert switches({}, {"p": 20, "q": 0}) == 0
    assert switches({"c": 20, "a": 0}, {"p": 20, "q": 0}) == 1
