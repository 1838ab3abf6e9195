"""A bad line costs that line."""

import gzip
import json
from datetime import UTC, datetime

import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

import primex
from agents.free.incoming import StandardInput
from agents.free.sources import Stream
from primex.inputs.logs.leaps import Leaps
from primex.inputs.logs.row import Row
from primex.inputs.text.log_format import LogFormat
from primex.inputs.text.times import FirstDay
from tests.inputs.test_formats import gga, sentences
from tests.support.commands import run
from tests.support.folders import rows, summary
from tests.support.networks import POSITION, plan_of, scenario

NOW = 1_713_884_000
PLAN = plan_of(
    {"links": [["a", "b"]], "nodes": {name: {"sensor": POSITION} for name in "ab"}},
    scenario(origin={"lat": -60.1, "lon": -5.2}),
)
NAMES = ["time", "x", "y", "sensor"]


def read(*chunks, clock=lambda: NOW * 10**9, header=()):
    """The times and x of the node's readings, and the counts."""
    format = LogFormat(header=header)
    incoming = StandardInput(NAMES, format, iter(chunks))
    stream = Stream("a", PLAN, format, FirstDay(NOW * 10**9, clock=clock), incoming)
    steps = (step for step in stream if step.readings)
    return [(step.time / 10**9, step.readings["a"][0].values.item(0)) for step in steps], stream.ignored


def stamp(k, pattern):
    return f"{datetime.fromtimestamp(NOW + k, UTC):{pattern}}"


FORMS = {
    "json": ("", lambda k: json.dumps({"time": (NOW + k) * 1000, "x": k + 0.5, "y": 2})),
    "csv": ("time,x,y", lambda k: f"{stamp(k, '%Y-%m-%dT%H:%M:%SZ')},{k + 0.5},2"),
    "decimal commas": ("# x;y;time", lambda k: f"{k},5;2;{stamp(k, '%H:%M:%S')}"),
    "blanks": ("time x y", lambda k: f"{NOW + k} {k + 0.5} 2"),
}
NOISE = [
    *(
        b"ESP-ROM:esp32s3 boot",
        b"time sync ok",
        b"x y",
        b"\0",
        b"\xff\xfe\x00\x80",
        b"\x1f\x8b",
        b"PK\3\4",
        b"[",
        b"{",
    ),
    *(
        b'3, "y": 2}',
        b'{"time": 17',
        b'{"status": "ready"}',
        b'{"a": 1}',
        b"<gpx>",
        b"$GPGGA,1",
        b'5,"1,2',
        b"5;1.5;2",
    ),
    b'{"time": 5, "x": 0, "y": 0}',
    b'{"time": "1970-01-01T00:00:05", "x": 0, "y": 0}',
    b'{"time": 5, "sensor": "a", "x": 0, "y": 0}',
    b'{"time": 5, "sensor": "b", "x": 0, "y": 0}',
    b'{"time": 5, "a.x": 0, "a.y": 0}',
    b'{"time": 5, "nanosec": 1, "x_mm": 0, "y_mm": 0}',
    b'{"time": 5, "lat": -60.1, "lon": -5.2}',
    b"5,0,0",
    b"0.5;0;5",
    b"5 0 0",
]


@settings(max_examples=250)
@given(st.sampled_from([*FORMS]), st.data())
def test_every_good_row_is_read_whatever_lies_between(form, data):
    header, row = FORMS[form]
    good = [row(k).encode() for k in range(4)]
    damaged = st.builds(
        lambda line, start, end, junk: line[:start] + junk + line[start + end :],
        st.just(row(9).encode()),
        st.integers(0, 40),
        st.integers(0, 40),
        st.binary(max_size=2),
    )
    bad = st.lists(st.sampled_from(NOISE) | st.binary(max_size=12) | damaged, max_size=2)
    lines = [each for line in (header.encode(), *good) for each in (*data.draw(bad), line)]
    text = b"\r\n".join(lines) + b"\r\n"
    cut = data.draw(st.integers(1, len(text) - 1))
    found = read(text[:cut], text[cut:])[0]
    assert [each for each in found if NOW <= each[0] < NOW + 4 and each[1] < 4] == [
        (NOW + k, k + 0.5) for k in range(4)
    ]


@pytest.mark.parametrize("form", FORMS)
def test_each_known_kind_of_noise_first_and_between_the_rows(form):
    header, row = FORMS[form]
    for noise in NOISE:
        lines = noise, header.encode(), noise, row(0).encode(), noise, row(1).encode(), b""
        found = read(b"\n".join(lines))[0]
        assert [each for each in found if NOW <= each[0] < NOW + 2 and each[1]] == [
            (NOW, 0.5),
            (NOW + 1, 1.5),
        ], noise


@pytest.mark.parametrize(
    "pack",
    [gzip.compress, lambda data: data.decode().encode("utf-16"), lambda data: data.replace(b"\n", b"\n\0")],
)
def test_what_whole_programs_write(pack):
    text = f"boot\ntime,x,y\n{NOW},1,2\nboot\ny,x,time\n2,3,{NOW + 1}\n".encode()
    assert read(pack(text)) == ([(NOW, 1), (NOW + 1, 3)], {"bad": 2})


@pytest.mark.parametrize("header", ["", "x,y"])
def test_a_banner_that_names_the_columns_displaces_no_header(header):
    text = b"x,y\n" * (not header) + b"1,2\nx y ready\nx y meter\nversion 2 b\n3,4\n"
    assert [x for _, x in read(text, header=header or ())[0]] == [1, 3]


def test_an_endless_line_and_nmea():
    found, ignored = read(*[b"9" * 2**19] * 5, b"\n" + sentences(gga("145320.00"), "GPGSV,1").encode())
    assert (found, ignored) == ([(NOW, pytest.approx(0, abs=1e-6))], {"bad": 1, "other records": 1})


def test_a_time_of_day_is_the_one_nearest_the_clock():
    clocks = iter([NOW, NOW + 13 * 3600, NOW + 50 * 3600])
    text = "time,x,y\n" + "".join(f"{stamp(hours * 3600, '%H:%M:%S')},1,2\n" for hours in (0, 13, 50))
    found = read(text.encode(), clock=lambda: next(clocks) * 10**9)[0]
    assert [time - NOW for time, _ in found] == [0, 13 * 3600, 50 * 3600]


def test_a_reading_that_is_sent_again_is_used_once():
    text = "time,x,y\n" + "".join(f"{NOW + k},{x},2\n" for k, x in [(0, -1), (1, 5), (0, -1), (0, -2)])
    assert read(text.encode()) == ([(NOW, -1), (NOW + 1, 5), (NOW, -2)], {"duplicate": 1})
    tracker = primex.Tracker({"nodes": {"a": {"sensor": POSITION}}}, scenario())
    once, twice = (tracker.update(0, {"x": 1, "y": 2})[0].covariance for _ in range(2))
    assert once == pytest.approx(twice)
    assert tracker.summary()["ignored_readings"] == {"duplicate": 1}


@given(st.lists(st.integers(0, 40), min_size=8, max_size=20), st.integers(0, 7), st.integers(10**3, 10**9))
@example([1] * 8, 0, 10**9)
def test_a_leap_passes_only_if_the_next_rows_follow_it(gaps, at, leap):
    times = [NOW + sum(gaps[:k]) + k for k in range(len(gaps))]

    def passed(seconds):
        leaps = Leaps()
        return [row.time // 10**9 for each in seconds for row in leaps.passed(Row(each * 10**9, 0, [1.0]))]

    stray = times[at] + (leap if at else 5 * 10**9)
    assert passed([*times[:at], stray, *times[at:]]) == times
    paused = [*times[:3], *(each + leap for each in times[3:])]
    assert passed(paused) == paused


def test_a_live_run_in_rounds_outlasts_a_row_from_next_year():
    text = "time,sensor,x,y\n" + "".join(f"{t},n0,0,0\n" for t in (0, 1, 31_536_001, 2, 3))
    done = run("simulate", "--topology", "line5", "--measurements", "-", "--out", "run", input=text)
    assert [row["time"] for row in rows("run/measurements.csv")] == [*"0123"]
    assert (summary()["ignored_readings"], "far ahead" in done.stderr) == ({"far": 1}, True)
