"""Logs as people save them give the clean file's result, or a message that names the cause."""

import json
import math
import re

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import primex
from primex.inputs.text.cells import Numbers, format_time
from primex.inputs.text.lines import Numbered
from primex.inputs.text.times import Times
from tests.support.commands import invoke
from tests.support.folders import rows, write
from tests.support.networks import lone, saved, scenario

RANGE = {"kind": "range", "sigma": 0.5}
NETWORK = {
    "links": [["1", "Tür"]],
    "nodes": {"1": {"position": [0, 0], "sensor": RANGE}, "Tür": {"position": [9, 0], "sensor": RANGE}},
}
MODEL = scenario(mean=(4, 0, 3, 0), acquire=False)
CLEAN = "time,sensor,range\n0,1,5.125\n0,Tür,5.75\n0.5,1,5.25\n1.5,1,6.5\n1.5,Tür,4.875\n"
BODY = CLEAN.partition("\n")[2]
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")


def retimed(write_time):
    return re.sub(
        r"^[\d.]+", lambda found: write_time(round(float(found[0]) * 1000)), CLEAN, flags=re.MULTILINE
    )


def replay(text, network=NETWORK, **format):
    return primex.simulate(
        network, MODEL, measurements=write("log.csv", text), log_format=primex.LogFormat(**format)
    )


VARIANTS = {
    **{
        encoding: CLEAN.encode(encoding)
        for encoding in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")
    },
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "decimal commas": EUROPEAN,
    "quoted decimal commas": re.sub(r"(\d+)\.(\d+)", r'"\1,\2"', CLEAN.replace("5.125", "5.1250")),
    "tabs": CLEAN.replace(",", "\t"),
    "aligned": CLEAN.replace(",", "   "),
    "spaces, sensor first": re.sub(r"(.*),(.*),", r"\2 \1 ", "time,sensor,range\n0,Tür,5.75\n" + BODY),
    "header case": " Time , SENSOR,Range \n" + BODY,
    "title": "Ranges over time in the hall\n\n# time, in seconds\nsep=,\n" + CLEAN,
    "commented header": "# time sensor range\n" + BODY.replace(",", " "),
    "blank rows": CLEAN.replace("\n", "\n\n,,\n# a note\n"),
    "extra columns": re.sub(r"(.+)", r'x,\1,"a, ""b""\nc"', CLEAN).replace(
        'range,"a, ""b""\nc"', "range,note"
    ),
    "joined files": CLEAN.replace("0.5,1", "time,sensor,range\n0.5,1"),
    "ids as floats": CLEAN.replace(",1,", ",1.000e+00,"),
    "decomposed accent": CLEAN.replace("ü", "u\u0308"),
    "wide": "time,1,Tür\n0,5.125,5.75\n0.5,5.25,\n1.5,6.5,4.875\n",
    "wide with columns": "time;tür.range;range_1\n0;5,75;5,125\n0,5;;5,25\n1,5;4,875;6,5\n",
    "json lines": "".join(
        json.dumps(dict(zip(("time", "sensor", "range"), row.split(","), strict=True))) + "\n"
        for row in BODY.split()
    ),
    "unix seconds": retimed(lambda ms: f"{1713883987 + ms // 1000}.{ms % 1000:03}"),
    "unix milliseconds": retimed(lambda ms: str(1713883987987 + ms)),
    "unix nanoseconds": retimed(lambda ms: str(1713883987987654321 + ms * 10**6)),
    "iso": retimed(lambda ms: f"2024-04-23T14:53:{ms / 1000:06.3f}Z"),
    "iso with offsets": retimed(
        lambda ms: f"2024-04-23 {14 + (ms > 0)}:53:{ms / 1000:06.3f}+0{int(ms > 0)}:00"
    ),
}


@pytest.mark.parametrize("name", VARIANTS)
def test_a_variant_gives_the_clean_result(name):
    np.testing.assert_array_equal(replay(VARIANTS[name]).means, replay(CLEAN).means)


@pytest.mark.parametrize(
    ("text", "format"),
    [
        (
            "stamp,time,anchor,d\n" + re.sub(r"(?m)^([\d.]+)", r"\1,9", BODY),
            {"columns": {"time": "Stamp", "sensor": "anchor", "range": "d"}},
        ),
        (retimed(str), {"time_unit": "ms"}),
    ],
)
def test_a_declared_form_gives_the_clean_result(text, format):
    np.testing.assert_array_equal(replay(text, **format).means, replay(CLEAN).means)


def test_declared_angles_give_the_result_of_radians():
    network = lone(kind="bearing", sigma=0.01, heading=0.5)
    expected = replay(f"time,sensor,bearing\n0,a,{math.radians(40) - 0.5}\n", network).means
    for value, format in ((40 - math.degrees(0.5), {}), (50, {"bearing_from": "north"})):
        np.testing.assert_allclose(
            replay(f"time,sensor,bearing\n0,a,{value}\n", network, angle_unit="degrees", **format).means,
            expected,
        )
    with pytest.raises(
        primex.InputError, match=r"line 2: the bearing 40 is far beyond.*--angle-unit degrees"
    ):
        replay("time,sensor,bearing\n0,a,40\n", network)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (CLEAN.replace("5.25", "five"), "line 4: 'five' is not a number"),
        (CLEAN.replace("5.25", "1e99"), "line 4: '1e99' is beyond"),
        (CLEAN.replace("5.25", "1_0"), "line 4: '1_0' is not a number"),
        (CLEAN.replace("5.25", "5,25"), "line 4: 4 cells under a header of 3"),
        (CLEAN.replace("5.25", '"1,250"'), "line 4: '1,250' could hold a decimal or a thousands comma"),
        (CLEAN.replace("5.25", '"5.25'), "never closed"),
        (EUROPEAN.replace("5,25", "1.250"), "line 4: '1.250' has '.' where earlier"),
        (CLEAN.replace("0.5,1", "#DIV/0!,1"), "line 4: '#DIV/0!' is not a time"),
        (CLEAN.replace("0.5,1", "01/02/2024,1"), "line 4: '01/02/2024' could have its day"),
        (CLEAN.replace("0.5,1", "2024-01-02,1"), "line 4: '2024-01-02' mixes dates"),
        (CLEAN.replace("0.5,1", "1713883987987,1"), "line 4: '1713883987987' does not look like seconds"),
        (CLEAN.replace("0.5,1", "1e999999,1"), "line 4: '1e999999' is not a time"),
        (CLEAN.replace("0.5,1", "0.5,2"), "line 4: unknown sensor '2'"),
        (CLEAN.replace("0.5,1", "0.5,"), "line 4: this reading names no sensor"),
        (CLEAN.replace("range", "dist"), "no column 'range'.*--column range=NAME"),
        (CLEAN.replace("range", "range,Range"), "two columns are called 'range'"),
        (BODY, "no header with a column 'time'"),
        ("time,sensor,range\n", "no rows"),
        (b"PK\x03\x04", "workbook"),
        ("time,sensor,range\n" + "".join(f"0,1,{k}\n" for k in range(1001)), "the limit is 1,000"),
    ],
    ids=lambda value: str(value)[-30:],
)
def test_what_is_wrong_or_ambiguous_is_named(text, message):
    with pytest.raises(primex.InputError, match=f"^log.csv.*{message}"):
        replay(text)


@pytest.mark.parametrize(
    ("name", "unit", "last"),
    [
        ("unix milliseconds", "Unix milliseconds", "1713883989.487"),
        ("unix nanoseconds", "Unix nanoseconds", "1713883989.487654321"),
        ("iso", "ISO 8601", "1713883981.5"),
    ],
)
def test_the_unit_is_told_and_no_digit_is_lost(name, unit, last):
    files = ("--topology", saved("t.toml", NETWORK), "--scenario", saved("s.toml", MODEL))
    assert (
        unit
        in invoke(
            "simulate", *files, "--measurements", write("log.csv", VARIANTS[name]), "--out", "run"
        ).stderr
    )
    assert rows("run/estimates.csv")[-1]["time"] == last


@given(st.integers(-(9 * 10**18), 9 * 10**18))
def test_a_written_time_reads_back_exactly(nanoseconds):
    assert Times(Numbered("log", False), Numbers(True), "s").read(format_time(nanoseconds)) == nanoseconds


@given(st.floats(-1e15, 1e15))
def test_a_written_number_reads_back_exactly_with_either_mark(value):
    assert Numbers(True).read(repr(value)) == Numbers(False).read(repr(value).replace(".", ",")) == value


def test_a_file_past_the_size_limit_is_refused_unread():
    with open("huge.csv", "wb") as file:  # noqa: PTH123
        file.truncate(3 * 2**30)
    with pytest.raises(primex.InputError, match="limit of 2,048 MB"):
        primex.simulate(measurements="huge.csv")
