"""Every row, column and sensor of a log is used, or is named in a warning."""

import gzip
import json
import math
import re
import shutil
import zlib
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import primex
from primex import limits
from primex.inputs.text.cells import Numbers
from primex.inputs.text.lines import Numbered
from primex.inputs.text.times import Times
from tests.support.commands import ROOT, invoke, simulated
from tests.support.folders import RECORDINGS, description, needs_recordings, same_estimates, write
from tests.support.networks import lone, scenario

CASES = ROOT / "tests" / "cases" / "logs"
CLEAN = (CASES / "measurements.csv").read_text()
TRUTH = (CASES / "truth.csv").read_text()
RECORDS = (CASES / "records.json").read_text()
SETUP = ("--topology", CASES / "topology.toml", "--scenario", CASES / "scenario.toml")
RIGHT = pytest.approx(0.52197, abs=1e-5)


@pytest.fixture(autouse=True)
def _cases():
    shutil.copytree(CASES, ".", dirs_exist_ok=True)


def replay(arguments, truth="truth.csv", status=0):
    """The summary, and what went to standard error."""
    done = invoke(
        "simulate", *SETUP, "--json", "--truth", truth, "--measurements", *arguments.split(), status=status
    )
    return json.loads(done.stdout or "{}"), done.stderr


def in_millimetres(text):
    return re.sub(r"(?m),(\d+\.\d\d)(?=,|$)", lambda found: f",{float(found[1]) * 1000:.0f}", text)


@pytest.mark.parametrize(
    "arguments",
    [
        "measurements.csv",
        "gate.csv --measurements mast.csv --measurements roof.csv",
        "units_in_brackets.csv",
        "units_as_suffix.csv --time-unit s",
        "matlab_duration.csv",
        "pandas_timedelta.csv",
        "records.json",
        "measurements.csv.gz",
        "ros_inf.csv",
        "matlab_writematrix.csv --header time,gate,mast,roof",
        "matlab_writematrix.csv --header ./matlab_writematrix.csv:time_s,gate,mast,roof",
        "milliseconds.csv --time-unit milliseconds.csv:ms",
        "milliseconds.csv --time-unit ms --time-unit truth.csv:s",
        "milliseconds.csv --column milliseconds.csv:time_ms=time",
    ],
)
def test_a_case_gives_the_right_error_without_a_word(arguments):
    summary, said = replay(arguments)
    assert (summary["rmse"], said) == (RIGHT, "")


@pytest.mark.parametrize(
    ("log", "prefix"),
    [
        ("matlab_datetime.csv", "2024-04-23T"),
        ("pandas_unnamed_index.csv", "2024-04-23T"),
        ("time_of_day.csv", ""),
    ],
)
def test_a_case_on_another_clock(log, prefix):
    truth = re.sub(r"(?m)^[\d.]+", lambda found: f"{prefix}12:01:0{2 + float(found[0])}", TRUTH)
    summary, said = replay(log, write("t.csv", truth))
    assert summary["rmse"] == RIGHT
    assert "warning" not in said


WIDE = "time,gate,mast,roof\n" + (CASES / "matlab_writematrix.csv").read_text()
FORMS = {
    "millimetres": in_millimetres(CLEAN).replace("range", "Range (mm)"),
    "blanks": in_millimetres(CLEAN)
    .replace("time,sensor,range", "time [s],sensor,range [mm]")
    .replace(",", " "),
    "wide": in_millimetres(WIDE).replace("gate,mast,roof", "gate_mm,mast.range [mm],range_roof_mm"),
    "json keys": RECORDS.replace('"time"', '"time_s"'),
    "indented array": json.dumps(json.loads(RECORDS), indent=2),
    "two gzip members": gzip.compress(CLEAN[:99].encode()) + gzip.compress(CLEAN[99:].encode()),
    "gzip of utf-16": gzip.compress(CLEAN.encode("utf-16")),
    "no final newline": CLEAN.rstrip(),
    "preamble": "Time (UTC),12:00\n" + CLEAN,
    "many blank lines": "\n" * 200_000 + CLEAN + " " * 200_000,
}


@pytest.mark.parametrize("name", FORMS)
def test_a_form_gives_the_right_error_without_a_word(name):
    summary, said = replay(write("log", FORMS[name]))
    assert (summary["rmse"], said) == (RIGHT, "")


def test_files_named_after_their_sensors_need_no_sensor_column():
    names = ["gate.csv", "mast.csv", "roof.csv"]
    for name in names:
        write(name, re.sub(",[a-z]+,", ",", Path(name).read_text()))
    assert primex.simulate(*SETUP[1::2], measurements=names, truth="truth.csv").summary["rmse"] == RIGHT
    assert "name the file after its sensor" in replay(shutil.copy("gate.csv", "log.csv"), status=2)[1]


def test_run_json_names_one_log_or_a_list_and_the_folder_replays_quietly():
    replay("gate.csv --measurements mast.csv --measurements roof.csv --out run")
    assert description()["measurements"] == ["gate.csv", "mast.csv", "roof.csv"]
    assert replay("run/measurements.csv --out again", "run/truth.csv")[1] == ""
    assert description("again")["measurements"] == "run/measurements.csv"
    assert same_estimates("run", "again")


def test_a_lone_sensor_needs_no_column_and_degrees_come_from_the_header():
    def track(text):
        network = lone(kind="bearing", sigma=0.01)
        return primex.simulate(
            network, scenario(mean=(4, 0, 3, 0)), measurements=write("log.csv", text)
        ).means

    np.testing.assert_allclose(
        track("time,bearing_deg\n0,40\n"), track(f"time,sensor,bearing\n0,a,{math.radians(40)}\n")
    )


def test_units_in_truth_and_positions():
    truth = write("t.csv", in_millimetres(TRUTH).replace("x,y", "x [mm],y_mm"))
    assert replay("measurements.csv", truth)[0]["rmse"] == RIGHT
    table = write("p.csv", "sensor,x (cm),y_km\ngate,150,2\n")
    assert list(primex.load_topology("topology.toml", positions=table).nodes["gate"]["position"]) == [
        1.5,
        2000,
    ]


def test_sentinels_are_missing_however_they_are_written():
    log = write("log.csv", CLEAN + "2.0,gate,-1.00\n2.0,mast,ERR\n2.0,roof,3.4e38\n")
    summary, _ = replay(f"{log} --missing -1 --missing log.csv:err --missing 3.4e+38")
    assert (summary["rmse"], summary["ignored_readings"]) == (RIGHT, {"missing": 3})


def unfinished_gzip(text):
    packer = zlib.compressobj(wbits=31)
    return packer.compress(text.encode()) + packer.flush(zlib.Z_SYNC_FLUSH)


LEFT_OUT = {
    "the column 'rssi' is not used": CLEAN.replace("\n", ",-70\n").replace("-70", "rssi", 1),
    "the column 'gate (old)' is not used": WIDE.replace("\n", ",1\n").replace("roof,1", "roof,gate (old)"),
    "the column 'snr' is not used": RECORDS.replace("}]", ',"snr":3}]'),
    "line 17: 2 line(s) that look like rows": CLEAN + "#2.5,gate,35\n# a note, with, commas\n% 3,gate,36\n",
    "zero bytes, as after a loss of power. It is cut off after line 16": CLEAN + "2.5,gate,3" + "\0" * 4096,
    "gzip data stops before its end. It is cut off after line 16": unfinished_gzip(CLEAN + "2.5,gate,3"),
    "gzip data stops": unfinished_gzip(CLEAN) + bytes(512),
    "the array is never closed": RECORDS.rstrip()[:-1] + ',{"time":2.5,"sen',
    "seems cut off, so it is not used: not a JSON": RECORDS.strip()[1:-1].replace("},", "}\n")
    + '\n{"time":2',
    "the time -1700000000 is far from all the others": CLEAN + "-1700000000,gate,5\n",
}


@pytest.mark.parametrize("message", LEFT_OUT)
def test_what_is_left_out_is_said_once(message):
    summary, said = replay(write("log", LEFT_OUT[message]))
    assert (summary["rmse"], summary["steps"], said.count("\n")) == (RIGHT, 5, 1)
    assert said.startswith("warning: log")
    assert message in said


def test_the_cases_that_need_a_warning():
    summary, said = replay("cut_time.csv", "truth_unix.csv")
    assert summary["rmse"] == RIGHT
    assert "warning: cut_time.csv, line 17: the last line" in said
    summary, said = replay("cut_value.csv")
    assert summary["rmse"] == replay(write("log", CLEAN.removesuffix("2.0,roof,1179.63\n")))[0]["rmse"]
    assert "'11' is only the start" in said
    assert re.search(r"column 'rof' is not used.*\n.*sensor 'roof' has no rows", replay("wide_typo.csv")[1])


@pytest.mark.parametrize("lost", range(1, len("2.0,roof,1179.63")))
def test_a_cut_anywhere_in_the_last_line_is_told_and_does_no_harm(lost):
    summary, said = replay(write("log", CLEAN.rstrip()[:-lost]))
    assert "the last line has no newline" in said
    assert summary["steps"] == 5
    assert summary["rmse"] < 0.7


def test_a_whole_last_line_with_fewer_digits_keeps_its_result():
    text = CLEAN.replace("1179.63", "1180")
    assert replay(write("log", text.rstrip()))[0]["rmse"] == replay(write("log", text))[0]["rmse"]


def test_a_far_time_on_the_same_clock_is_used_with_a_warning():
    summary, said = replay(write("log", CLEAN + "250,gate,35\n"))
    assert summary["steps"] == 6
    assert "the time 250 is far from all the others, which end at 2. Its row is used" in said


def test_files_on_different_clocks():
    write("late.csv", re.sub(r"(?m)^(\d)", r"5000\1", Path("roof.csv").read_text()))
    assert "late.csv: starts at 50000 s" in replay("gate.csv --measurements late.csv")[1]


def test_truth_that_is_not_used():
    truth = TRUTH.replace("x,y", "x,y,vx,z") + "0.2,,\n1.0,0,0,1,1\n3,0,0\n4,0,0\n"
    summary, said = replay("measurements.csv", write("t.csv", truth))
    assert summary["rmse"] == RIGHT
    for words in (
        "have no position",
        "give other values",
        "'vx' has gaps",
        "'z' is not used",
        "2 row(s) lie outside",
    ):
        assert words in said


@given(st.integers(0, 86_399), st.lists(st.integers(-3_000, 43_000), max_size=12))
def test_times_of_day_keep_their_differences_across_midnights(start, gaps):
    seconds = np.cumsum([start, *gaps]).tolist()
    read = Times(Numbered("log", False), Numbers(True), None).read
    assert [read(f"{s // 3600 % 24:02}:{s // 60 % 60:02}:{s % 60:02}") / 10**9 for s in seconds] == seconds


def test_files_that_start_on_either_side_of_midnight_share_a_day():
    logs = [write("gate.csv", "time,range\n23:59:59,32\n"), write("mast.csv", "time,range\n12:00:01 AM,85\n")]
    assert primex.simulate(*SETUP[1::2], measurements=logs).times.tolist() == [86_399, 86_401]


@pytest.mark.parametrize(
    ("cell", "seconds"),
    [
        ("1.5 min", 90),
        ("250ms", 0.25),
        ("-1 days +23:59:59.5", -0.5),
        ("1 day, 0:00:01", 86_401),
        ("25:00:00", 90_000),
    ],
)
def test_durations(cell, seconds):
    assert Times(Numbered("log", False), Numbers(True), None).read(cell) == seconds * 10**9


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        (CLEAN.replace("range", "range [furlongs]"), "", "'furlongs', which is no known unit of length"),
        (CLEAN.replace("range", "range_deg"), "", "'deg', which is no known unit of length"),
        (WIDE.replace("gate", "gate [s]"), "", "'s', which is no known unit of length"),
        (CLEAN.replace("time", "time_ms"), "--time-unit s", "is in ms, but --time-unit says s"),
        (CLEAN, "--time-unit lag:ms", "the file 'lag', which is not among the logs"),
        (CLEAN, "--column lag.csv:time=t", "the file 'lag.csv', which is not among the logs"),
        (CLEAN, "--measurements -", "- alone"),
        ("0,1,2,3\n", "--header time,gate,mast", "4 cells under a header of 3"),
        (CLEAN.replace("1.0,gate", "\0\0"), "", "zero bytes before its end"),
        (gzip.compress(CLEAN.encode())[:-8] + b"12345678", "", "gzip data is damaged"),
        ('{"time":{"0":0},"range":{"0":1}}', "", 'orient="records"'),
        (b"#ROSBAG V2.0\n", "", "cannot read it as a ROS bag"),
        (gzip.compress(b"PAR1\x15"), "", "a Parquet file. That is read only as a table, from a plain file"),
        (gzip.compress(b"MATLAB 5.0 MAT-file"), "", "a MAT file. Export"),
        ("\n" * 200_000, "", "It has no rows"),
        ("time sensor range\n0 gate" + " " * 200_000 + '1" 2\n', "", "4 cells"),
    ],
    ids=lambda value: str(value)[-20:] if isinstance(value, str) else "bytes",
)
def test_refusals(content, options, message):
    said = replay(f"{write('log', content)} {options}", status=2)[1]
    assert message in said
    assert said.count("\n") == 1


def test_the_last_of_a_repeated_option_wins():
    summary, said = replay("measurements.csv --time-unit ms --time-unit s")
    assert (summary["rmse"], "'s' is used and not 'ms'" in said) == (RIGHT, True)


def test_the_size_limit_counts_unpacked_bytes(monkeypatch):
    monkeypatch.setattr(limits, "LOG_FILE_BYTES", 2**20)
    assert "limit of 1 MB" in replay(write("log.gz", gzip.compress(b" " * 2**21)), status=2)[1]


@needs_recordings
def test_a_ros_export_for_each_anchor_reads_as_the_joined_file():
    folder = RECORDINGS / "hanyang-uwb3d"
    logs = [folder / f"A{k}.csv" for k in (3, 5, 9, 12)]
    common = ["--topology", folder / "topology.toml", "--scenario", folder / "scenario.toml", "--steps", 200]
    common += ["--truth", folder / "trajectory.csv"]
    for pair in ("time=field.stamp", "time=timestamp", "sensor=field.id", "range=field.distanceFromTag"):
        common += ["--column", pair]
    joined = write("joined.csv", "".join(log.read_text() for log in logs))
    merged = simulated(*common, *(word for log in logs for word in ("--measurements", log)))
    assert merged["rmse"] == simulated(*common, "--measurements", joined)["rmse"] < 2
