"""A new associator is one class, and serves the centre and the nodes alike."""

import numpy as np
import pytest

import primex
from primex.association.associators.associator import Associator
from tests.support.unnamed import SCENARIO, labels_of, rows_of, tracked


class CheapJPDA(Associator):
    """Fitzgerald's: a pair's odds, over those of all pairs that share its track or its reading."""

    def probabilities(self, pairs):
        of_track = np.bincount(pairs.tracks, pairs.odds)[pairs.tracks]
        of_reading = np.bincount(pairs.readings, pairs.odds)[pairs.readings]
        return pairs.odds / (1 + of_track + of_reading - pairs.odds)


@pytest.mark.usefixtures("own_names")
@pytest.mark.parametrize("method", ["centralized", "primex-exact", "primex-consensus"])
def test_a_soft_associator_tracks(method):
    primex.register("cheap-jpda")(CheapJPDA)
    soft = {"targets": SCENARIO["targets"] | {"association": "cheap-jpda"}}
    results = [tracked(rows_of(), scenario=scenario, method=method) for scenario in (soft, {})]
    assert labels_of(results[0], 23) == labels_of(results[0], 10)
    early = [result.tracks[labels_of(result, 23)[0]].covariances[0, 0] for result in results]
    assert not np.array_equal(*early)


def test_an_unknown_associator_is_refused():
    with pytest.raises(primex.InputError, match=r"unknown associator 'nearest'.*gnn"):
        tracked(rows_of(), scenario={"targets": {"associate": True, "association": "nearest"}})
