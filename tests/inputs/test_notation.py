"""Times, places and names as devices and spreadsheets write them."""

from datetime import UTC, datetime, timedelta
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import primex
from primex.inputs.text.cells import Numbers
from primex.inputs.text.lines import Numbered
from primex.inputs.text.times import Times
from tests.support.commands import invoke, simulated
from tests.support.folders import rows, write
from tests.support.networks import saved
from tests.support.reading import ANCHORS, FILES, GPS, WALK, Read

APRIL_23 = datetime(2024, 4, 23, tzinfo=UTC).timestamp()
DAY = 86_400
AT_14_53 = 14 * 3600 + 53 * 60


def at_origin(header, *cells):
    return f"{header},x,y\n" + "".join(f"{cell},{k},0\n" for k, cell in enumerate(cells))


@pytest.mark.parametrize(
    ("log", "format", "seconds"),
    [
        (FILES / "date-column/log.csv", {}, [57_600, 57_601, DAY + 32_400, DAY + 32_401]),
        (FILES / "date-order/excel_de.csv", {}, [AT_14_53, AT_14_53 + 1]),
        (FILES / "date-order/excel_us.csv", {}, [AT_14_53, AT_14_53 + 1]),
        (FILES / "date-order/log.csv", {"columns": {"time": "Timestamp", "target": "MMSI"}}, [0, 0, 1, 1]),
        (
            FILES / "ros2-echo/log.csv",
            {"header": "sec,nanosec,,,,lat,lon" + "," * 11},
            [53_600, 53_600.5, 53_601, 53_601.5],
        ),
        (at_origin("time", "12/04/2024 00:00", "23/04/2024 00:00"), {}, [-11 * DAY, 0]),
        (at_origin("date,time", "04/12/2024,1:00 PM", "04/23/2024,12:00:01 AM"), {}, [-11 * DAY + 46_800, 1]),
        (at_origin("Date,Time", "20240423,235959", "20240424,1"), {}, [DAY - 1, DAY + 1]),
        (at_origin("date,time", "2024-04-23 00:00:00,23:59:59Z", ",00:00:01"), {}, [DAY - 1, DAY + 1]),
        (at_origin("year,month,day,hour,minute,second", "2024,4,23,0,1,2.5"), {}, [62.5]),
        (at_origin("header.stamp.secs,header.stamp.nsecs", "1713830400,250000000"), {}, [0.25]),
        ([{"time": {"sec": 1713830400, "nanosec": 5 * 10**8}, "x": 0, "y": 0}], {}, [0.5]),
        (at_origin("time", "04/05/2024 00:00:01.5"), {"time_format": "%m/%d/%Y"}, [-18 * DAY + 1.5]),
        (
            at_origin("time", "23.04.24 00:00:01.123456789"),
            {"time_format": "%d.%m.%y %H:%M:%S"},
            [1.123456789],
        ),
        (at_origin("date,time", "230424,101.5"), {"time_format": "%d%m%y %H%M%S.%f"}, [61.5]),
        (at_origin("time", "23/Apr/2024:02:00:00 +0200"), {"time_format": "%d/%b/%Y:%H:%M:%S %z"}, [0]),
    ],
)
def test_dated_times(log, format, seconds):
    assert Read(log, **format).seconds == pytest.approx(
        [APRIL_23 + each for each in seconds], abs=1e-6, rel=0
    )


@pytest.mark.parametrize(
    ("log", "format", "seconds"),
    [
        (FILES / "hhmmss/log.csv", {}, [AT_14_53 + s for s in (58, 59, 60, 61)]),
        (at_origin("time", 95950, 95955, 100000), {}, [35_990, 35_995, 36_000]),
        (at_origin("time", 235959, 0), {"time_format": "%H%M%S"}, [DAY - 1, DAY]),
        (at_origin("time", 145359, 145400), {"time_unit": "s"}, [145_359, 145_400]),
        (at_origin("time", 145359, 145360, 145400), {}, [145_359, 145_360, 145_400]),
        (at_origin("time", 100000, 100050, 100100), {}, [100_000, 100_050, 100_100]),
        (at_origin("time", 100000, 100001, 100100, 100101), {}, [100_000, 100_001, 100_100, 100_101]),
        (at_origin("date,time", "01/02/2024,00:00:05"), {}, [5]),
    ],
)
def test_undated_times(log, format, seconds):
    assert Read(log, **format).seconds == seconds


@given(
    st.datetimes(datetime(2001, 1, 1), datetime(2090, 1, 1)),
    st.sampled_from(["%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y"]),
)
def test_any_fortnight_settles_its_order(start, pattern):
    moments = [start.replace(microsecond=0, tzinfo=UTC) + timedelta(days=k) for k in range(14)]
    cells = [(f"{moment:{pattern} %H:%M:%S}", "") for moment in moments]
    times = Times(Numbered("log", False), Numbers(True), None, ahead=lambda: iter(cells))
    assert [times.read(*each) / 10**9 for each in cells] == [moment.timestamp() for moment in moments]


@pytest.mark.parametrize("dated", ["log", "truth"])
def test_a_file_without_dates_joins_one_that_has_them(dated):
    texts = at_origin("date,time", "2024-04-23,12:00:00"), at_origin("time", "12:00:00")
    log, truth = texts if dated == "log" else texts[::-1]
    read = Read(log, truth=write("truth.csv", truth))
    assert read.job.truth.at(read.steps[0].time)


@pytest.mark.parametrize(
    "log",
    [
        *(FILES / "gps" / name for name in ("suffix.csv", "nmea_cols.csv", "dms.csv")),
        "time,lat,lon\n0,N 60 06.000,W 005 12.000\n",
        "time,lat,lon\n0,60°06′,-5°12′\n",
        "time;lat;lon\n0;60,1° N;5,2° W\n",
        "time,lat,a,lon,b\n0,6006,N,512,W\n",
        "time,lat,lon,Lat Dir,Lon Dir\n0,60.1,5.2,North,West\n",
        "time,lat [ddmm],lon [ddmm]\n0,6006,-512\n",
        "time,lat [degE7],lon [degE7]\n0,601000000,-52000000\n",
        "time,lat,lon,course\n0,60.1,-5.2,E\n",
    ],
)
def test_one_place(log):
    np.testing.assert_allclose(Read(log).degrees[0], [60.1, -5.2], atol=1e-9)


def test_hemispheres_and_what_ais_lacks():
    np.testing.assert_allclose(Read(FILES / "hemispheres/log.csv").degrees[0], [-33.45, -70.66])
    assert Read(FILES / "gps/ais181.csv").ignored == {"missing": 1}
    assert Read("time,lat,lon\n0,60,5\n1,60,181\n2,91,5\n").ignored == {"missing": 2}
    assert Read("time,lat,lon\n0,60,180.9\n1,60,181\n").ignored == {}


@pytest.mark.parametrize(
    ("log", "format", "message"),
    [
        (at_origin("time", "01/02/2024 10:00:00"), {}, "--time-format %d/%m/%Y or --time-format %m/%d/%Y"),
        (at_origin("date,time", "01.02.2024,10:00:00", "02.02.2024,10:00:00"), {}, "--time-format %d.%m.%Y"),
        (at_origin("time", "23/04/24 10:00:00"), {}, "give its pattern with --time-format"),
        (at_origin("time", "23/04/2024 10:00", "04/24/2024 10:00"), {}, "line 3: .* not a valid date"),
        (at_origin("time", "5"), {"time_format": "%d/%m/%Y"}, "does not match --time-format"),
        (at_origin("time", "5"), {"time_format": "%Q"}, "is not a pattern"),
        (at_origin("sec,nanosec", "5,2000000000"), {}, "not the nanoseconds of a second"),
        ("time,lat,lon\n0,6006.0,-512.0\n", {}, r"lat \[ddmm\]=NAME"),
        ("time,lat,lon\n0,5.2W,60.1N\n", {}, "cannot be in the hemisphere 'W'"),
        ("time,lat,N/S,lon,E/W\n0,1,S,2,W\n1,1,,2,W\n", {}, "line 3: .* N or S"),
        ("time,lat,lon\n0,60°75'N,5°W\n", {}, "not in degrees, minutes and seconds"),
    ],
)
def test_refusals(log, format, message):
    with pytest.raises(primex.InputError, match=message):
        Read(log, **format)


def test_looking_ahead_in_a_programs_rows_disturbs_no_count(caplog):
    log = [{"time": f"{day}/04/2024 00:00", "x": 0, "y": 0, "ok": day != 2} for day in (1, 2, 23)]
    read = Read(log, where="ok=true")
    assert (read.seconds, read.ignored) == ([APRIL_23 - 22 * DAY, APRIL_23], {"left out": 1})
    assert caplog.text.count("with the day first") == 1


def test_a_spreadsheets_days(caplog):
    assert Read(at_origin("date,time", "45405,00:00:01")).seconds == [APRIL_23 + 1]
    Read(at_origin("time", *(45405.5 + k for k in range(5))))
    assert "days" not in caplog.text
    Read(at_origin("time", *(45405.5 + k / DAY for k in range(5))))
    assert "a spreadsheet's days" in caplog.text


def test_names():
    read = Read(FILES / "na-target/log.csv")
    assert (read.targets, read.ignored) == (["a", "b", "a"], {"unnamed": 2})
    assert Read(FILES / "hash-name/log.csv").targets.count("#1") == 2
    names = ["1.0", "2.000e+00", "1.10", "007", "12e4", "Nan", "0", "gone", "'-"]
    read = Read(
        at_origin("time,target", *(f"{k},{name}" for k, name in enumerate(names))), missing=["gone", 0.5]
    )
    assert read.targets == ["1", "2", "1.10", "007", "12e4", "Nan", "0", "-"]
    result = primex.simulate(
        GPS, WALK, measurements=FILES / "float-names/log.csv", truth=FILES / "float-names/truth.csv"
    )
    assert result.summary["targets"]["1"]["rmse"] < 0.01


def test_a_hash_starts_a_comment_only_where_it_cannot_start_a_row(caplog):
    nodes = {"#1": ANCHORS["nodes"]["a"], "b": ANCHORS["nodes"]["b"]}
    read = Read(
        "# sensor,time,range\n#1,0,5\n#b,1,5\n# b,2,5\nb,3,5\n", {"nodes": nodes, "links": [[*nodes]]}
    )
    assert read.sensors == ["#1", "b"]
    assert "2 line(s) that look like rows" in caplog.text


def test_a_stored_run_keeps_the_names_that_an_earlier_release_gave_it():
    files = "--topology", saved("t.toml", GPS), "--scenario", saved("s.toml", WALK)
    simulated(
        *files, "--measurements", write("log.csv", at_origin("time,target", "0,p", "0,q")), "--out", "run"
    )
    for name in ("run/estimates.csv", "run/measurements.csv"):
        write(name, Path(name).read_text().replace(",p\n", ",NA\n").replace(",q\n", ",1.0\n"))
    invoke("smooth", "run")
    assert {row["target"] for row in rows("run/smoothed.csv")} == {"NA", "1.0"}


EXTRA = FILES / "extra-columns"


@pytest.mark.parametrize(
    ("topology", "log", "truth", "remedy"),
    [
        ("topology", "sigma_zero", "truth", "--column sigma="),
        ("topology", "sigma_text", "truth", "--column sigma="),
        ("topology", "sigma", "truth", "--column sigma="),
        ("topology", "target", "truth", "--column target="),
        ("topology", "log", "truth_waypoints", "--column target="),
        ("topology_ranges", "sensor_degrees", "truth", "--column sensor_lat= --column sensor_lon="),
    ],
)
def test_a_log_with_columns_that_release_0_1_passed_over_runs_and_says_so(topology, log, truth, remedy):
    words = [
        "simulate",
        "--json",
        "--topology",
        EXTRA / f"{topology}.toml",
        "--scenario",
        EXTRA / "scenario.toml",
    ]
    words += [
        "--measurements",
        EXTRA / f"{log}.csv",
        "--truth",
        EXTRA / f"{truth}.csv",
        "--method",
        "centralized",
    ]
    as_it_is, ignoring = invoke(*words), invoke(*words, *remedy.split())
    assert f"add {remedy}." in as_it_is.stderr
    assert ignoring.stderr == ""
    errors = [done.stdout.partition('"rmse": ')[2][:8] for done in (as_it_is, ignoring)]
    assert errors[1] == ("0.253983" if topology == "topology" else "0.307669")  # As release 0.1 printed them.
    assert (errors[0] == errors[1]) == (log != "sigma")
