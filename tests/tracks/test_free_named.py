"""Named targets on free-running nodes, in the simulator."""

import numpy as np
import pytest

import primex
from tests.support.named import NO_PRIOR, alone, line_of, named_rows, tracked

METHODS = ["primex-consensus", "primex-exact", "primex-shares"]


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("kind", ["position", "range"])
def test_each_track_is_close_to_that_of_its_rows_alone(method, kind):
    rows = named_rows(kind, ("p", "q"), steps=14, seen=0.6)[0]
    options = {"method": method, "free_running": True, "delay": 0.01, "window": 4}
    track = tracked(rows, kind, **options).tracks["q"]
    single = primex.simulate(line_of(kind), NO_PRIOR, measurements=alone(rows, "q"), **options)
    assert track.times.tolist() == sorted({row["time"] for row in rows if row["target"] == "q"})
    means, covariances = (
        each[single.times.searchsorted(track.times)] for each in (single.means, single.covariances)
    )
    np.testing.assert_allclose(track.means[-3:], means[-3:], atol=0.1)
    np.testing.assert_allclose(track.covariances[-1], covariances[-1], rtol=0.2, atol=0.02)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("delay", [0.01, 1.3])
def test_a_track_falls_silent_and_wakes_after_a_long_sleep(method, delay):
    rows = [{"time": t, "sensor": "a", "target": "p", "x": t, "y": 0} for t in (0, 1, 2, 60, 61, 62)]
    rows.append({"time": 70, "sensor": "a", "target": "q", "x": 0, "y": 0})
    track = tracked(rows, method=method, free_running=True, delay=delay).tracks["p"]
    assert not ((track.times > 25) & (track.times < 60)).any()
    far = ~np.isnan(track.means[:, 2, 0])
    assert track.means[far][-1, 2, 0] == pytest.approx(track.times[far][-1], abs=0.3)
    assert track.times[far][-1] >= 62


@pytest.mark.parametrize("method", METHODS)
def test_a_first_reading_far_away_gives_no_velocity(method):
    rows = [{"time": t, "sensor": "a", "target": t, "x": 20_000, "y": 0} for t in (0, 30.2)]
    track = tracked(rows, method=method, free_running=True).tracks["30.2"]
    np.testing.assert_allclose(track.means[0], [[20_000, 0, 0, 0]] * 4, atol=1)
