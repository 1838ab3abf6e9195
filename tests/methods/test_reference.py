"""Agreement with an independent implementation, on its simulated run and on two real recordings."""

import json
import tomllib
from functools import partial

import numpy as np
import pytest

import primex
from tests.support.folders import RECORDINGS, REFERENCE, needs_recordings

METHODS = ("centralized", "primex-consensus", "primex-gossip", "ci-uniform")
TABLE = {
    "uwb-trolley": (4, (0.0435, 0.0507, 0.0529, 0.0502)),
    "uwb-labyrinth": (2, (0.1078, 0.1078, 0.1078, 0.1165)),
}


def replay(folder, topology, acquire=True, **settings):
    logs = {"measurements": folder / "measurements.csv", "truth": folder / "truth.csv"}
    scenario = tomllib.loads((folder / "scenario.toml").read_text()) | {"acquire": acquire}
    return primex.simulate(topology, scenario, **logs, **settings)


@pytest.mark.parametrize(
    "case",
    json.loads((REFERENCE / "expected.json").read_text()),
    ids=lambda c: f"{c['method']}-{c['rounds']}",
)
def test_grid40(case):
    result = replay(REFERENCE, "grid40", method=case["method"], rounds=case["rounds"])
    n11 = result.nodes.index("n11")
    assert result.summary["rmse"] == pytest.approx(case["rmse"], abs=1e-9)
    np.testing.assert_allclose(result.means[-1, n11], case["last_mean_n11"], rtol=0, atol=1e-9)
    if "transmissions" in case:
        assert result.summary["transmissions"] == case["transmissions"]
        np.testing.assert_allclose(
            result.covariances[-1, n11].diagonal(), case["last_variance_n11"], rtol=0, atol=1e-9
        )


@needs_recordings
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("name", TABLE)
def test_recordings(name, method):
    rounds, expected = TABLE[name]
    run = partial(
        replay, RECORDINGS / name, RECORDINGS / name / "topology.toml", method=method, rounds=rounds
    )
    textbook = run(acquire=False).summary["rmse"]
    assert round(textbook, 4) == expected[METHODS.index(method)]
    if method in METHODS[:2]:
        assert run().summary["rmse"] < 1.01 * textbook
