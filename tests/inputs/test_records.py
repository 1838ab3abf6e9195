"""Nested records, from a file, from Python and from a pipe, through one mapping."""

import json
import time

import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import primex
from primex.inputs.text.flattening import Flattener
from tests.support.commands import run
from tests.support.folders import rows, summary, write
from tests.support.networks import saved
from tests.support.reading import ANCHORS, GPS, WALK, Read

SCANS = [
    {
        "head": {"t": t},
        "ranges": [{"id": name, "m": 5.0 + t + k, "ok": k != t} for k, name in enumerate("abc")],
    }
    for t in range(3)
]
PATHS = {"time": "head.t", "sensor": "ranges.id", "range": "ranges.m"}


def lines(records):
    return "".join(json.dumps(record) + "\n" for record in records)


@pytest.mark.parametrize("form", [list, lines, lambda records: json.dumps(records, indent=1), pd.DataFrame])
def test_a_list_gives_the_rows_that_pandas_unfolds(form):
    flat = pd.json_normalize(SCANS, "ranges", [["head", "t"]]).query("ok")
    read = Read(form(SCANS), ANCHORS, columns=PATHS, where="ranges.ok=true")
    assert [*zip(read.seconds, read.sensors, read.values, strict=True)] == [
        (row["head.t"], row["id"], [row["m"]]) for _, row in flat.iterrows()
    ]
    assert read.ignored == {"left out": 3}


def test_the_tracker_takes_the_same_records():
    format = primex.LogFormat(columns=PATHS, where=["ranges.ok!=false"])
    tracker = primex.Tracker(ANCHORS, WALK, log_format=format)
    means = [tracker.update(scan["head"]["t"], scan)[0].mean.tolist() for scan in SCANS]
    whole = primex.simulate(ANCHORS, WALK, measurements=SCANS, log_format=format, method="centralized")
    assert means == whole.means[:, 0].tolist()
    assert tracker.summary()["ignored_readings"] == {"left out": 3}


@pytest.mark.parametrize(
    ("record", "columns"),
    [
        ({"ids": ["a", "b"], "m": [3, 4]}, {"sensor": "ids", "range": "m"}),
        ({"m": [["a", 3], ["b", 4]]}, {"sensor": "m.*.0", "range": "m.*.1"}),
        ({"m": [3, 4, 9]}, {"a": "m[0]", "b": "m.-2"}),
        ({"a": {"range": 3}, "b": {"range": 4}}, {}),
        (
            {"all": [{"id": "x/a", "M": {"mm": 3000}}, {"id": "x/b", "M": {"mm": 4000}}]},
            {"sensor": "all[].id.1", "range_mm": "all.m.mm"},
        ),
    ],
)
def test_shapes(record, columns):
    read = Read(lines([{"time": 0, **record}]), ANCHORS, columns=columns)
    assert (read.sensors, read.values) == (["a", "b"], [[3], [4]])


def test_an_empty_list_is_a_step_without_a_reading():
    read = Read(lines([{"head": {"t": -1}, "ranges": []}, *SCANS]), ANCHORS, columns=PATHS)
    assert [len(step.readings) for step in read.steps] == [0, 3, 3, 3]


def test_records_of_another_type_are_counted_wherever_they_come(caplog):
    fixes = [{"_type": "location", "time": t, "x": t, "y": 0} for t in range(2)]
    records = [{"_type": "hello"}] * 1001 + [fixes[0], {"_type": "lwt", "time": 99}, fixes[1]]
    read = Read(lines(records))
    assert (len(read.steps), read.ignored) == (2, {"other records": 1002})
    Read(lines([*fixes, {"_type": "waypoint", "time": 2, "x": 500, "y": 0}]))
    assert "add --where _type=KIND" in caplog.text


@pytest.mark.parametrize(
    ("records", "format", "message"),
    [
        ([{"time": 0, "x": 0, "y": 0, "tag": {"id": "A"}}], {"columns": {"target": "tag"}}, "target=tag.id"),
        ([{"time": 0, "x": 0, "y": 0, "target": ["A"]}], {}, "target=target.0"),
        ([{"time": 0, "p": {"x": 0, "y": 0}}], {}, "no record has a reading.* 'p.x', 'p.y'"),
        ([{"time": 0, "a": [1], "b": [1, 2]}], {"columns": {"x": "a", "y": "b"}}, "lists of one length"),
        ([{"time": 0, "x": 0, "y": 0}], {"where": "x=1"}, "no row meets --where. In the last, 'x' is '0'"),
        ([{"time": 0, "x": 0, "y": 0}], {"where": "ok=1"}, "There is no column 'ok' among 'time'"),
        ([{"time": 0, "x": 0, "y": 0}], {"where": "ok"}, "cannot read 'ok'"),
        ([{"time": 0, "x": 0, "y": json.loads('{"a":' * 40 + "0" + "}" * 40)}], {}, "nested more than 32"),
    ],
)
def test_refusals(records, format, message):
    with pytest.raises(primex.InputError, match=message):
        Read(lines(records), **format)


def test_a_condition_binds_the_truth_only_if_it_can_and_one_file_can_hold_both():
    log = write("both.csv", "time,kind,x,y\n0,seen,1,1\n0,true,2,2\n")
    for truth, own in ((write("t.csv", "time,x,y\n0,2,2\n"), {}), (log, {"where": "kind=true"})):
        read = Read(log, truth=truth, where="kind=seen", files={"truth": own})
        assert (read.values, read.job.truth.at(0).values[:, 0].tolist()) == ([[1, 1]], [2, 2])


def test_an_ignored_column_is_neither_used_nor_warned_of(caplog):
    read = Read(
        "time,x,y,z,sigma,target,snr\n0,1,2,3,9,a,1\n1,1,2,3,9,b,1\n",
        columns=dict.fromkeys(["z", "sigma", "target", "snr"], ""),
    )
    assert [(z.sigma, z.target, len(z.values)) for _, _, z in read.readings] == [(None, None, 2)] * 2
    assert not caplog.text


@pytest.mark.parametrize("text", ['{"battery": 9}\n[{"p": {"x": 1, "y": 2}}]\n', "p.x,p.y\n1,2\n"])
def test_live_rows_without_a_time_are_stamped_on_arrival(text):
    files = "--topology", saved("t.toml", GPS), "--scenario", saved("s.toml", WALK)
    before = time.time()
    done = run(
        "simulate",
        *files,
        "--measurements",
        "-",
        "--column",
        "x=p.x",
        "--column",
        "y=p.y",
        "--out",
        "run",
        input=text,
    )
    (row,) = rows("run/measurements.csv")
    assert before < float(row["time"]) < time.time()
    assert "stamped as they arrive" in done.stderr
    assert summary()["ignored_readings"] == ({"other records": 1} if "battery" in text else {})


_VALUES = st.recursive(
    st.integers(0, 9), lambda inner: st.dictionaries(st.sampled_from("abc"), inner, min_size=1), max_leaves=8
)


@given(st.dictionaries(st.sampled_from("abc"), _VALUES, min_size=1))
def test_paths_are_those_of_pandas(record):
    (row,) = Flattener([]).rows(record)
    expected = pd.json_normalize(record).iloc[0].to_dict()
    assert {path: int(cell) for path, cell in row.items() if cell.isdigit()} == expected
