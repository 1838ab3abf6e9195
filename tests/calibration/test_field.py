"""`fit` and the warnings on sensors that break the model: seeded ones, and real recordings."""

import math

import numpy as np
import pytest

import primex
from benchmarks.field import scored, setup_of
from tests.support.faults import planted
from tests.support.field_trials import field_trial
from tests.support.folders import CASES, RECORDINGS, needs_recordings

MOTION = {"kind": "constant-velocity", "q": 0.1}
SITES = {"a": (0, 0), "b": (20, 0), "c": (20, 16), "d": (0, 16)}


def ranges_to(places, period, sigma=0.1, size=1):
    """The topology, and the rows in which all sensors read each of the places."""
    normal = np.random.default_rng(0).normal
    sites = {name: np.multiply(site, size).tolist() for name, site in SITES.items()}
    nodes = {
        name: {"position": at, "sensor": {"kind": "range", "sigma": sigma}} for name, at in sites.items()
    }
    rows = [
        {"time": k * period, "sensor": name, "range": math.dist(place, site) + normal(0, sigma)}
        for k, place in enumerate(places)
        for name, site in sites.items()
    ]
    return {"nodes": nodes}, rows


def central(topology, scenario, rows):
    return primex.simulate(topology, scenario, measurements=rows, method="centralized").summary


def test_white_noise_gets_nothing_but_its_sigmas():
    fit = field_trial("white", 0, steps=200).fit()
    assert all(node["sensor"].keys() == {"kind", "sigma"} for node in fit.topology["nodes"].values())


@pytest.mark.long
@pytest.mark.parametrize("error", ["persistent", "echoes", "bursts", "coarse", "held"])
def test_a_fit_covers_the_truth_and_does_no_harm(error):
    trial = field_trial(error, 0, steps=250)
    fit = trial.fit()
    given, fitted = trial.run().summary, trial.run(fit.topology, fit.scenario).summary
    assert fitted["coverage"] > 0.8
    assert fitted["rmse"] < 1.2 * given["rmse"]
    assert not any("trust" in each["text"] or "primex fit" in each["text"] for each in fitted["warnings"])


@pytest.mark.long
@pytest.mark.parametrize(
    ("error", "key"),
    [("heading", "heading"), ("clock", "time_offset"), ("bias", "bias"), ("place", "position")],
)
def test_a_fault_is_warned_of_and_fitted(error, key):
    # Seed 0 moves the sensor away from the target, which is the same as a bias.
    trial = field_trial(error, 1 if error == "place" else 0, steps=200)
    [warning] = trial.run().summary["warnings"]
    assert warning["sensors"] == ["s1"]
    fit = trial.fit()
    given, found = (each["nodes"]["s1"] for each in (trial.topology, fit.topology))
    change = np.subtract(found[key], given[key]) if key == "position" else found["sensor"][key]
    np.testing.assert_allclose(change, trial.size, atol=0.15 * np.linalg.norm(trial.size))
    assert trial.run(fit.topology, fit.scenario).summary["warnings"] == []


@pytest.mark.long
def test_the_path_loss_is_fitted():
    trial = field_trial("path loss", 0, steps=200)
    fit = trial.fit()
    assert trial.run(fit.topology, fit.scenario).summary["rmse"] < trial.run().summary["rmse"] / 3


@pytest.mark.long
def test_a_warning_is_withdrawn_when_its_fault_ends():
    trial, clean = (planted(fault, 0, steps=700, method="centralized") for fault in ("bias", None))
    trial.rows[len(trial.rows) // 4 :] = clean.rows[len(trial.rows) // 4 :]
    warning = trial.run().summary["warnings"][0]
    assert (warning["cause"], warning["sensors"]) == ("bias", ["s1"])
    assert warning["step"] < 175 < warning["withdrawn"]


def test_a_parked_target_with_rounded_readings_is_not_stuck():
    topology, rows = ranges_to([(7.3, 5.1)] * 150, 1)
    for row in rows:
        row["range"] = round(math.dist((7.3, 5.1), SITES[row["sensor"]]), 1)
    assert central(topology, {"motion": MOTION}, rows)["warnings"] == []


def test_two_wild_ranges_are_not_a_lost_track():
    topology, rows = ranges_to([(5 + k / 10, 6) for k in range(80)], 0.2)
    rows[160]["range"] += 30
    rows[161]["range"] += 45
    summary = central(topology, {"motion": MOTION, "outlier_sigmas": 3}, rows)
    assert (summary["times_lost"], summary["warnings"]) == (0, [])


def test_sparse_pings_are_said_to_be_unjudged():
    topology, rows = ranges_to([(5 + k / 2, 6) for k in range(12)], 600)
    assert [each["cause"] for each in central(topology, {"motion": MOTION}, rows)["warnings"]] == ["unjudged"]


@pytest.mark.parametrize("q", [1e-9, 1e-7])
def test_a_slow_target_that_is_read_hourly_is_not_lost(q):
    topology, rows = ranges_to([(18e3 + 11 * k, 27e3) for k in range(8)], 3600, sigma=5, size=4500)
    assert central(topology, {"motion": MOTION | {"q": q}}, rows)["times_lost"] == 0


def fitted_summary(folder):
    topology, scenario, logs, truth = setup_of(folder)
    fit = primex.fit(topology, scenario, **logs)
    return scored(fit.topology, fit.scenario, truth, **logs)


@needs_recordings
@pytest.mark.parametrize(
    ("name", "rmse"),
    [("uwb-trolley", 0.067), ("tiers-moving", 0.077), ("isas-walk", 0.2), ("ble-zigzag", 2.5)],
)
def test_the_error_bars_hold_on_recordings(name, rmse):
    summary = fitted_summary(RECORDINGS / name)
    assert summary["rmse"] < rmse
    assert summary["coverage"] > 0.8
    assert summary["claimed"] < 3
    assert not any("trust" in each["text"] or "primex fit" in each["text"] for each in summary["warnings"])


@needs_recordings
@pytest.mark.parametrize(
    ("name", "rmse"), [("anchor-moved", 0.06), ("wall", 0.085), ("stale-position", 11.5)]
)
def test_faults_are_mended(name, rmse):
    assert fitted_summary(CASES / "faults" / name)["rmse"] < rmse


@needs_recordings
@pytest.mark.parametrize(("name", "rmse"), [("long-range-2d", 35), ("altitude-missing", 50)])
def test_the_earth_is_round(name, rmse):
    topology, scenario, logs, truth = setup_of(CASES / "geodesy" / name)
    summary = scored(topology, scenario, truth, **logs)
    assert summary["rmse"] < rmse
    assert summary["warnings"] == []


@needs_recordings
def test_aircraft_are_not_put_underground_nor_told_of_another_unit():
    topology, scenario, logs, _ = setup_of(RECORDINGS / "locards")
    result = primex.simulate(topology, scenario, method="centralized", **logs)
    assert min(result.table()["alt"]) > -1000
    assert "unit" not in [each["cause"] for each in result.summary["warnings"]]


def test_a_quick_feed_that_goes_stale_is_skipped_and_never_lost(caplog):
    readings = np.outer(range(150), [200, 80]) + np.random.default_rng(0).normal(0, 10, (150, 2))
    for start in range(20, 150, 25):
        readings[start : start + 6] = readings[start]
    rows = [{"time": k, "sensor": "a", "x": x, "y": y} for k, (x, y) in enumerate(readings.tolist())]
    fit = primex.fit({"nodes": {"a": {"sensor": {"kind": "position", "sigma": 10}}}}, measurements=rows)
    assert fit.topology["nodes"]["a"]["sensor"]["skip_repeats"]
    assert "lost" not in caplog.text


def test_a_fit_says_which_ranges_come_in_bursts(caplog):
    field_trial("bursts", 0, steps=200).fit()
    assert "of the ranges of sensor 's1' are too long" in caplog.text
