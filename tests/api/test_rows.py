"""Rows and DataFrames in place of files, and `Result.table`."""

import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

import primex
from tests.support import named, unnamed
from tests.support.commands import simulated
from tests.support.logs import WANDER, network, simulated_rows, write_log
from tests.support.networks import lone, saved

RANGES = network([{"kind": "range", "sigma": 0.3}] * 4)
ROWS, STATES = simulated_rows(RANGES, steps=40)
TRUTH = [{"time": round(0.2 * k, 1), "x": x, "y": y} for k, (x, _, y, _) in enumerate(STATES)]


def timed(rows, as_time):
    frame = pd.DataFrame(rows)
    return frame.drop(columns="time").set_index(as_time(round(frame["time"] * 1000), unit="ms").rename(None))


FORMS = {
    "dictionaries": list,
    "a generator": lambda rows: (row for row in rows),
    "a DataFrame": pd.DataFrame,
    "nullable types": lambda rows: pd.DataFrame(rows).convert_dtypes(),
    "a named index": lambda rows: pd.DataFrame(rows).set_index("time"),
    "an index of dates": lambda rows: timed(rows, pd.to_datetime),
    "an index of durations": lambda rows: timed(rows, pd.to_timedelta),
    "columns": lambda rows: pd.DataFrame(rows).to_dict("list"),
    "a structured array": lambda rows: pd.DataFrame(rows).to_records(index=False),
    "named tuples": lambda rows: pd.DataFrame(rows).itertuples(index=False),
    "Series": lambda rows: [row for _, row in pd.DataFrame(rows).iterrows()],
}


def central(measurements, truth=None):
    return primex.simulate(RANGES, WANDER, measurements=measurements, truth=truth, method="centralized")


@pytest.mark.parametrize("form", FORMS.values(), ids=FORMS)
def test_each_form_gives_the_digits_of_the_file(form):
    expected, result = (
        central(write_log(ROWS), write_log(TRUTH, "truth.csv")),
        central(form(ROWS), form(TRUTH)),
    )
    for key in ("times", "means", "covariances", "truth"):
        np.testing.assert_array_equal(getattr(result, key), getattr(expected, key))


def test_tables_and_files_are_merged_and_a_wide_table_may_have_gaps():
    frame = pd.DataFrame(ROWS).drop(index=[5, 11])
    wide = frame[frame.sensor < "c"].pivot(index="time", columns="sensor", values="range")
    result = central([wide, write_log(frame[frame.sensor >= "c"].to_dict("records"))])
    np.testing.assert_array_equal(result.means, central(frame).means)
    assert result.summary["ignored_readings"] == {"missing": 1}


def test_a_whole_number_that_pandas_made_a_float_is_still_its_name():
    frame = pd.DataFrame({"time": [0, 0, 1], "target": [7, 8, None], "x": 1.0, "y": 2.0})
    result = primex.simulate(lone(), named.NO_PRIOR, measurements=frame)
    assert ([*result.tracks], result.summary["ignored_readings"]) == (["7", "8"], {"unnamed": 1})


@pytest.mark.parametrize("form", [iter, pd.DataFrame])
def test_fit_and_smooth(form):
    file = write_log(ROWS)
    assert primex.fit(RANGES, measurements=form(ROWS)).values == primex.fit(RANGES, measurements=file).values
    smoothed = [primex.smooth(RANGES, WANDER, measurements=each).means for each in (form(ROWS), file)]
    np.testing.assert_array_equal(*smoothed)


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ([*ROWS[:2], ROWS[2] | {"sensor": "z"}], "measurements, row 3: unknown sensor 'z'"),
        ([{"t": 0, "sensor": "a", "range": 1}], "no column 'time' .*log_format=LogFormat"),
        ([ROWS[0], {"sensor": "a", "range": 1}], "row 2: '' is not a time"),
        ([(0, "a", 1.0)], r"row 1: \(0, 'a', 1.0\) is not a row"),
        (pd.DataFrame([[0, "a", 1, 2]], columns=["time", "sensor", "range", "range"]), "two columns"),
        (pd.DataFrame(ROWS)[:0], "there are no rows"),
        ([], "give some rows"),
        (5, "expected rows such as"),
    ],
)
def test_bad_rows_get_one_message(rows, message):
    with pytest.raises(primex.InputError, match=message):
        central(rows)


DEGREES = [{"time": k, "sensor": "a", "lat": 60 + 1e-4 * k, "lon": 10.0} for k in range(4)]
RUNS = {
    "one target and an outage": (RANGES, WANDER | {"faults": [{"node": "b", "from": 1, "to": 2}]}, ROWS),
    "degrees": (lone(), named.NO_PRIOR, DEGREES),
    "named": (named.line_of("position"), named.NO_PRIOR, named.named_rows(names=("q", "007", "7"))[0]),
    "unnamed": (unnamed.network(), unnamed.SCENARIO, unnamed.rows_of(steps=8)),
    "no track": (unnamed.network(), unnamed.SCENARIO, unnamed.rows_of(steps=1)[:1]),
}


@pytest.mark.parametrize(("topology", "scenario", "rows"), RUNS.values(), ids=RUNS)
def test_the_table_is_estimates_csv(topology, scenario, rows):
    files = "--topology", saved("t.toml", topology), "--scenario", saved("s.toml", scenario)
    simulated(*files, "--measurements", write_log(rows), "--out", "run")
    stored = pd.read_csv("run/estimates.csv", dtype={"target": str})
    result = primex.simulate(topology, scenario, measurements=rows)
    pd.testing.assert_frame_equal(pd.DataFrame(result.table()), stored, check_dtype=False, rtol=1e-11)
    for label, track in result.tracks.items():
        own = stored[stored.target == label].reset_index(drop=True)
        pd.testing.assert_frame_equal(pd.DataFrame(track.table()), own, check_dtype=False, rtol=1e-11)


def test_pandas_is_not_needed():
    script = (
        "import sys; sys.modules['pandas'] = None; import primex;"
        "rows = [{'time': 0, 'sensor': 'n0', 'x': 1, 'y': 2}];"
        "primex.Tracker('line5').update(0, rows);"
        "print(len(primex.simulate('line5', measurements=rows).table()['x']))"
    )
    assert subprocess.run([sys.executable, "-c", script], capture_output=True, timeout=60).stdout == b"5\n"
