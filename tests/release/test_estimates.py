"""Every method gives the released digits, on a linear and a nonlinear network with loss and faults."""

import numpy as np
import pytest

import primex
from tests.release.samples import assert_kept, sample

STORED = sample("estimates.json")


def outcome(network, settings):
    """Two steps stand for all: one during the faults, and the last, which rests on every other."""
    result = primex.simulate(**network, **settings)
    present = ~np.isnan(result.means[[4, -1], :, 0])
    return {
        "summary": result.summary,
        "present": present.tolist(),
        "means": result.means[[4, -1]][present].tolist(),
        "covariances": result.covariances[[4, -1]][present][:, *np.triu_indices(4)].tolist(),
    }


@pytest.mark.parametrize(
    "case",
    STORED["cases"],
    ids=lambda case: " ".join(map(str, [case["network"], *case["settings"].values()])),
)
def test_no_digit_changes(case):
    now = outcome(STORED["networks"][case["network"]], case["settings"])
    assert_kept(case["outcome"], now, varying=["seconds_per_step"])
