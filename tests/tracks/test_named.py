"""Each named track is the track of a run on that target's rows alone."""

import csv
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import primex
from primex import limits
from primex.methods.method import Method
from tests.support.folders import RECORDINGS, needs_recordings
from tests.support.logs import write_log
from tests.support.named import NAMES, NO_PRIOR, alone, assert_same, line_of, named_rows, tracked

METHODS = sorted(name for name, method in Method.registry.items() if method.__module__.startswith("primex."))


def check_against_single_runs(rows, kind="position", scenario=NO_PRIOR, **options):
    result = tracked(rows, kind, scenario, **options)
    assert result.tracks.keys() == {row["target"] for row in rows}
    for name, track in result.tracks.items():
        assert_same(
            track, primex.simulate(line_of(kind), scenario, measurements=alone(rows, name), **options)
        )
    return result


@pytest.mark.parametrize("method", METHODS)
def test_every_method(method):
    check_against_single_runs(named_rows(steps=6)[0], method=method, window=3, rounds=5)


@pytest.mark.parametrize("method", ["primex-consensus", "primex-exact"])
def test_each_track_acquires_for_itself(method):
    result = check_against_single_runs(named_rows("range", NAMES[:2], steps=5)[0], "range", method=method)
    assert all(np.trace(track.covariances[-1, -1]) < 20 for track in result.tracks.values())


def test_a_step_ends_at_each_targets_own_first_silent_round():
    @primex.register("stammer")
    class Stammer(primex.Trigger):
        """Silent in round 2 of a track's even steps, and never else."""

        def fires(self, node):
            return bool(node.round != 2 or node.step % 2)

    try:
        check_against_single_runs(named_rows(steps=5, seen=1)[0], method="primex-gossip", trigger="stammer")
    finally:
        del primex.Trigger.registry["stammer"]


@settings(max_examples=15, deadline=None, derandomize=True)
@given(
    st.lists(
        st.tuples(st.integers(0, 12), st.sampled_from("abc"), st.sampled_from("pq")), min_size=2, max_size=14
    )
)
def test_rows_are_grouped_into_steps_for_each_name(occasions):
    rows = [
        {"time": t / 4, "sensor": s, "target": name, "x": k, "y": t}
        for k, (t, s, name) in enumerate(occasions)
    ]
    scenario = NO_PRIOR | {"targets": {"speed": 5.0}, "acquire": True}
    check_against_single_runs(
        rows, scenario=scenario, log_format=primex.LogFormat(group_within=0.6), rounds=2
    )


def test_the_summary_has_each_targets_own_figures():
    rows, truth = named_rows()
    summary = tracked(rows, truth=write_log(truth, "truth.csv")).summary
    for name in NAMES:
        files = {"measurements": alone(rows, name), "truth": alone(truth, name, "own.csv")}
        single, own = (
            primex.simulate(line_of("position"), NO_PRIOR, **files).summary,
            summary["targets"][name],
        )
        keys = ("steps", "rmse", "nees", "overall_rmse", "centralized_rmse")
        assert [own[key] for key in keys] == pytest.approx([single[key] for key in keys], rel=1e-6)
        assert own["readings"] == sum(row["target"] == name for row in rows)
    exact = tracked(rows, truth="truth.csv", method="primex-exact").summary
    assert exact["overall_rmse"] == pytest.approx(exact["centralized_overall_rmse"])
    assert sum(own["readings"] for own in summary["sensors"].values()) == len(rows)
    assert (summary["tracks"], summary["gospa_missed"], summary["warnings"]) == (3, 0, [])


def test_a_track_is_dropped_after_the_silence_and_starts_afresh():
    rows = [{"time": t, "sensor": "a", "target": "p", "x": t, "y": 0} for t in (0, 1, 6, 12, 13)]
    track = tracked(rows, scenario=NO_PRIOR | {"targets": {"silence": 5}}).tracks["p"]
    for part, steps in ((rows[:3], slice(3)), (rows[3:], slice(3, None))):
        single = primex.simulate(line_of("position"), NO_PRIOR, measurements=alone(part, "p"))
        np.testing.assert_array_equal(track.covariances[steps], single.covariances)


def test_a_track_with_no_news_costs_no_bytes():
    def bytes_sent(idle, steps):
        rows = [{"time": 0, "sensor": "a", "target": f"idle {k}", "x": k, "y": 0} for k in range(idle)]
        rows += [{"time": t, "sensor": "a", "target": "p", "x": t, "y": 0} for t in range(1, steps)]
        return tracked(rows).summary["bytes_sent"]

    assert bytes_sent(30, 9) - bytes_sent(30, 3) == bytes_sent(1, 9) - bytes_sent(1, 3) > 0


def test_too_many_tracks_end_the_run(monkeypatch):
    monkeypatch.setattr(limits, "TARGETS", 2)
    with pytest.raises(primex.RunError, match="more than 2 targets"):
        tracked(named_rows()[0])


def test_health_blames_a_biased_sensor_from_the_readings_of_all_tracks():
    rows = named_rows(names=list("pqs"), steps=30, seen=1)[0]
    rows = [row | {"x": row["x"] + 4 * (row["sensor"] == "b")} for row in rows]
    (warning,) = tracked(rows, method="centralized").summary["warnings"]
    assert (warning["cause"], warning["sensors"]) == ("bias", ["b"])


@needs_recordings
@pytest.mark.parametrize(
    ("folder", "file", "column", "name"),
    [("tiers-tags", "measurements.csv", "target", "5"), ("solent-ais", "reports.csv", "MMSI", "235070762")],
)
def test_the_start_of_a_recording(folder, file, column, name):
    with Path(RECORDINGS, folder, file).open() as lines:
        rows = [*csv.DictReader(lines)][:150]
    setup = RECORDINGS / folder / "topology.toml", RECORDINGS / folder / "scenario.toml"
    named = primex.LogFormat(columns={"target": column})
    result = primex.simulate(*setup, measurements=write_log(rows), log_format=named)
    assert result.tracks.keys() == {row[column] for row in rows}
    own = write_log([row for row in rows if row[column] == name], "own.csv")
    assert_same(result.tracks[name], primex.simulate(*setup, measurements=own))
