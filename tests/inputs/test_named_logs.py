"""The `target` column in logs and truths, and in the run folder."""

import csv
import json
from pathlib import Path

import numpy as np
import pytest

import primex
from tests.support.commands import invoke, simulated
from tests.support.logs import write_log
from tests.support.named import NAMES, NO_PRIOR, alone, assert_same, line_of, named_rows, tracked
from tests.support.networks import saved


@pytest.fixture
def files():
    topology, scenario = saved("topology.toml", line_of("position")), saved("scenario.toml", NO_PRIOR)
    return "--topology", topology, "--scenario", scenario


def table(path):
    with Path(path).open() as file:
        return [*csv.DictReader(file)]


def test_a_run_folder_replays_to_the_same_files(files):
    rows, truth = named_rows(steps=6)
    rows.append({"time": 6, "sensor": "a", "target": "7"})
    invoke(
        "simulate",
        *files,
        "--measurements",
        write_log(rows),
        "--truth",
        write_log(truth, "t.csv"),
        "--out",
        "one",
    )
    invoke(
        "simulate",
        *files,
        "--measurements",
        "one/measurements.csv",
        "--truth",
        "one/truth.csv",
        "--out",
        "two",
    )
    for name in ("estimates.csv", "measurements.csv", "truth.csv"):
        assert Path("one", name).read_text() == Path("two", name).read_text()
        written = table(f"one/{name}")
        assert [*written[0]][-1] == "target"
        assert {row["target"] for row in written} == {"007", "7", "'=a,b"}
    assert table("one/estimates.csv")[-1]["time"] == "6"


def test_a_run_with_a_single_name_replays_and_is_smoothed_as_named(files):
    rows = [{k.replace("target", "MMSI"): v for k, v in row.items()} for row in named_rows(names=["p"])[0]]
    invoke("simulate", *files, "--measurements", write_log(rows), "--column", "target=MMSI", "--out", "one")
    invoke("simulate", *files, "--measurements", "one/measurements.csv", "--out", "two")
    assert Path("one/estimates.csv").read_text() == Path("two/estimates.csv").read_text()
    invoke("smooth", "one")
    assert {row["target"] for row in table("one/smoothed.csv")} == {"p"}


def test_json_and_a_renamed_column_give_the_same_tracks():
    rows = named_rows(names=NAMES[:2], steps=4)[0]
    renamed = [
        {k.replace("target", "MMSI"): 7 if (k, v) == ("target", "7") else v for k, v in row.items()}
        for row in rows
    ]
    Path("log.jsonl").write_text("".join(f"{json.dumps(row)}\n" for row in renamed))
    format = primex.LogFormat(columns={"target": "MMSI"})
    result = primex.simulate(line_of("position"), NO_PRIOR, measurements="log.jsonl", log_format=format)
    for name, track in tracked(rows).tracks.items():
        assert_same(result.tracks[name], track)


def test_a_constant_column_is_one_target_as_it_was():
    rows = named_rows(names=["p"], steps=5)[0]
    remarks = [row | {"target": "a long remark " * 9 * (k % 2)} for k, row in enumerate(rows)]
    result = tracked(remarks)
    assert_same(result, primex.simulate(line_of("position"), NO_PRIOR, measurements=alone(rows, "p")))
    assert not result.tracks
    assert "gospa" not in result.summary


def test_a_reading_with_no_name_is_counted_and_a_bad_name_refused(caplog):
    rows = named_rows(steps=4)[0]
    summary = tracked([*rows, rows[-1] | {"target": "", "time": 9}]).summary
    assert summary["ignored_readings"] == {"unnamed": 1}
    assert "at time 9 names no target" in caplog.text
    with pytest.raises(primex.InputError, match=r"line \d+: the target 'a\\x1b.*not a name"):
        tracked([*rows, rows[-1] | {"target": "a\x1b[2J"}])


def test_a_truth_must_suit_the_run(files, caplog):
    rows, truth = named_rows(steps=4)
    with pytest.raises(primex.InputError, match="holds several targets"):
        primex.simulate(
            line_of("position"), NO_PRIOR, measurements=alone(rows, "7"), truth=write_log(truth, "t.csv")
        )
    with pytest.raises(primex.InputError, match="Give the truth a target column"):
        tracked(rows, truth=alone(truth, "7"))
    others = write_log([row | {"target": row["target"].replace("007", "07")} for row in truth], "t.csv")
    summary = tracked(rows, truth=others).summary
    assert (summary["targets"]["007"]["rmse"], summary["gospa_false"]) == (None, 0)
    assert "the log has no target '07'" in caplog.text
    assert "there is no target '007'" in caplog.text


def test_a_truth_is_interpolated_only_within_each_targets_own_rows():
    rows = [{"time": t, "sensor": "a", "target": name, "x": 0, "y": 0} for t in range(5) for name in "pq"]
    truth = [
        {"time": t, "target": name, "x": x, "y": 0}
        for t, name, x in [(0, "p", 0), (4, "p", 8), (1, "q", 5), (3, "q", 7)]
    ]
    tracks = tracked(rows, truth=write_log(truth, "t.csv")).tracks
    np.testing.assert_array_equal(tracks["p"].truth[:, 0], [0, 2, 4, 6, 8])
    np.testing.assert_array_equal(tracks["q"].truth[:, 0], [np.nan, 5, 6, 7, np.nan])


def test_the_summary_shows_names_as_they_are(files):
    rows, truth = named_rows(names=["[red]x", "007"], steps=4)
    logs = "--measurements", write_log(rows), "--truth", write_log(truth, "t.csv")
    lines = invoke("simulate", *files, *logs).stdout.splitlines()
    assert {"[red]x", "007", "GOSPA"} <= {line.split()[0] for line in lines if line.strip()}
    assert [*simulated(*files, *logs)["targets"]] == ["[red]x", "007"]
