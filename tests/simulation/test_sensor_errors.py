"""Simulated errors that are not white, and the keys with which a run allows for real sensors."""

import numpy as np
import pytest

import primex
from tests.support.commands import invoke
from tests.support.logs import CORNERS, WANDER, network, simulated_rows
from tests.support.networks import saved

RANGE = {"kind": "range", "sigma": 0.1}


def ranges_and_errors(steps, **keys):
    rows, states = simulated_rows(network([RANGE | keys]), steps=steps)
    ranges = np.array([row["range"] for row in rows])
    return ranges, ranges - np.linalg.norm(states[:, ::2] - CORNERS[0], axis=1)


def test_an_error_persists_as_long_as_it_is_told_to():
    _, errors = ranges_and_errors(6000, persistent_sigma=2, simulated={"persistence": 1})
    assert errors.std() == pytest.approx(2, rel=0.1)
    assert np.corrcoef(errors[5:], errors[:-5])[0, 1] == pytest.approx(np.exp(-1), abs=0.07)


def test_bursts_are_too_long_and_come_in_runs():
    _, errors = ranges_and_errors(6000, simulated={"bursts": 0.2})
    is_long = errors > 0.3
    assert is_long.mean() == pytest.approx(0.2, abs=0.05)
    assert is_long[1:][is_long[:-1]].mean() > 0.7


def test_rounded_and_held_values():
    ranges, _ = ranges_and_errors(50, simulated={"resolution": 0.5})
    assert not (ranges % 0.5).any()
    ranges, _ = ranges_and_errors(4000, simulated={"holds": 0.3})
    assert (np.diff(ranges) == 0).mean() == pytest.approx(0.3, abs=0.07)


def test_repeats_are_skipped_and_counted():
    rows, _ = simulated_rows(network([RANGE | {"simulated": {"holds": 0.3}}] + [RANGE] * 3), steps=60)
    repeats = np.diff([row["range"] for row in rows if row["sensor"] == "a"]) == 0
    topology = network([RANGE | {"skip_repeats": True}] + [RANGE] * 3)
    summary = primex.simulate(topology, WANDER, measurements=rows, method="centralized").summary
    assert summary["ignored_readings"]["held"] == repeats.sum() > 0


def test_a_time_offset_undoes_a_wrong_clock_and_the_run_replays():
    plain = network([RANGE] * 4)
    rows, _ = simulated_rows(plain, steps=20)
    early = [row | {"time": round(row["time"] - 0.4 * (row["sensor"] == "a"), 6)} for row in rows]
    offset = network([RANGE | {"time_offset": 0.4}] + [RANGE] * 3)
    expected = primex.simulate(plain, WANDER, measurements=rows, method="centralized")
    result = primex.simulate(offset, WANDER, measurements=early, method="centralized")
    np.testing.assert_allclose(result.means, expected.means)

    files = "--topology", saved("t.toml", offset), "--scenario", saved("s.toml", WANDER)
    invoke("simulate", *files, "--steps", "9", "--out", "first")
    invoke("simulate", *files, "--measurements", "first/measurements.csv", "--out", "again")
    first, again = (
        np.genfromtxt(f"{run}/estimates.csv", delimiter=",")[1:, 3:] for run in ("first", "again")
    )
    np.testing.assert_array_equal(again, first)


def test_a_power_offset_undoes_a_weak_tag():
    topology = network([{"kind": "rssi", "sigma": 2, "power": -40}] * 4)
    rows = [row | {"target": "tag"} for row in simulated_rows(topology, steps=10)[0]]
    weak = [row | {"rssi": row["rssi"] - 12} for row in rows]
    expected = primex.simulate(topology, WANDER, measurements=rows, method="centralized")
    scenario = WANDER | {"targets": {"power_offsets": {"tag": -12}}}
    result = primex.simulate(topology, scenario, measurements=weak, method="centralized")
    np.testing.assert_allclose(result.tracks["tag"].means, expected.means)


@pytest.mark.parametrize(
    "keys", [{"persistent_sigma": -1}, {"simulated": {"bursts": 1}}, {"simulated": {"burst": 0.1}}]
)
def test_a_bad_key_is_named(keys):
    with pytest.raises(primex.InputError, match=next(iter(keys))):
        primex.simulate(network([RANGE | keys]), WANDER, steps=1)
