"""Bags, Parquet, workbooks, GPX and NMEA, each written by another program's code than reads it."""

import datetime
import functools
import gzip
import operator
import sys
import zipfile
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from rosbags import rosbag1, rosbag2
from rosbags.typesys import Stores, get_types_from_msg, get_typestore

import primex
from primex import limits
from tests.support.commands import invoke, simulated
from tests.support.folders import RECORDINGS, needs_recordings, same_estimates, write
from tests.support.networks import saved
from tests.support.reading import ANCHORS, FILES, GPS, WALK, Read

START = 1_713_884_000
PATHS = {"sensor": "ranges.id", "range": "ranges.range"}
EXPECTED = [(START * 10**9 + t * 10**9 + 7, name, [3.23 + t]) for t in (0, 1) for name in "ab"]


def found(read):
    return [(time, name, z.values[:, 0].tolist()) for time, name, z in read.readings]


def write_bag(kind, packing=None, padding=0, stamp=True):
    """Two topics. Messages are stored 5 s after their stamps."""
    store = get_typestore(Stores.ROS1_NOETIC if kind == "ros1" else Stores.ROS2_HUMBLE)
    store.register(get_types_from_msg("string id\nfloat32 range\nuint8 ok", "uwb/msg/Range"))
    store.register(get_types_from_msg("std_msgs/Header header\nRange[] ranges\nuint8[] raw", "uwb/msg/Scan"))
    types = store.types
    if kind == "ros1":
        writer = rosbag1.Writer(path := Path("log.bag"))
        if packing:
            writer.set_compression(writer.CompressionFormat[packing])
    else:
        writer = rosbag2.Writer(path := Path("bag"), version=9, storage_plugin=rosbag2.StoragePlugin[kind])
        if packing:
            writer.set_compression(rosbag2.CompressionMode[packing], rosbag2.CompressionFormat.ZSTD)
    serialize = store.serialize_ros1 if kind == "ros1" else store.serialize_cdr
    with writer:
        scans = writer.add_connection("/uwb", "uwb/msg/Scan", typestore=store)
        chat = writer.add_connection("/chat", "std_msgs/msg/String", typestore=store)
        writer.write(chat, START * 10**9, serialize(types["std_msgs/msg/String"]("hi"), chat.msgtype))
        for t in range(40 if padding else 2):
            time = types["builtin_interfaces/msg/Time"]((START + t) * stamp, 7 * stamp)
            header = types["std_msgs/msg/Header"](*[0] * (kind == "ros1"), time, "tag")
            ranges = [types["uwb/msg/Range"](name, 3.23 + t, name != "c") for name in "abc"]
            scan = types["uwb/msg/Scan"](header, ranges, np.zeros(padding, np.uint8))
            writer.write(scans, (START + t + 5) * 10**9, serialize(scan, scans.msgtype))
    return path


PACKED = [("ros1", "LZ4"), ("SQLITE3", "FILE"), ("SQLITE3", "MESSAGE"), ("MCAP", "STORAGE")]


@pytest.mark.parametrize(
    ("kind", "packing"), [("ros1", None), ("ros1", "BZ2"), ("SQLITE3", None), ("MCAP", None), *PACKED]
)
def test_a_bag(kind, packing):
    path = write_bag(kind, packing)
    alone = [next(path.glob("*.mcap")).rename("any name")] if kind == "MCAP" and not packing else []
    read = Read(alone[0] if alone else path, ANCHORS, columns=PATHS, where=["topic=/uwb", "ranges.ok=1"])
    assert (found(read), read.ignored) == (EXPECTED, {"left out": 2})


def test_a_bag_lists_its_topics_and_stands_in_for_a_stamp_that_is_not_set():
    path = write_bag("ros1", stamp=False)
    said = invoke("simulate", "--topology", saved("t.toml", ANCHORS), "--measurements", path, status=2).stderr
    assert said.splitlines() == [
        "error: log.bag: choose a topic with --where topic=NAME. It has:",
        "  '/chat': 1 messages of std_msgs/msg/String, with data",
        "  '/uwb': 2 messages of uwb/msg/Scan, with header.seq, header.stamp.sec, header.stamp.nanosec, "
        "header.frame_id, ranges[].id, ranges[].range, ranges[].ok, raw[]",
    ]
    with pytest.raises(primex.InputError, match="it has no topic 'uwb', so choose"):
        Read(path, ANCHORS, where="topic=uwb")
    assert Read(path, ANCHORS, columns=PATHS, where="topic=/uwb").seconds[0] == START + 5


def test_no_text_of_a_bag_reaches_the_code_that_rosbags_generates(monkeypatch):
    path = write_bag("ros1")
    executed = []

    def watched(code, scope):
        executed.append(code)
        exec(code, scope)

    for module in ("rosbags.serde.utils", "rosbags.typesys.store"):
        monkeypatch.setattr(sys.modules[module], "exec", watched, raising=False)
    Read(path, ANCHORS, columns=PATHS, where="topic=/uwb")
    assert executed
    assert not any(word in code for code in executed for word in ("uwb", "ranges", "frame_id"))


@needs_recordings
def test_the_isas_bag_gives_the_track_of_its_csv():
    folder = RECORDINGS / "isas-walk"
    common = (
        "--topology",
        folder / "topology.toml",
        "--scenario",
        saved("s.toml", WALK),
        "--method",
        "centralized",
    )
    options = (
        "--where topic=/rtls_flares --where ranges.ra=1 --column sensor=ranges.id --column range=ranges.range"
    )
    bag = simulated(*common, "--measurements", folder / "ISAS-Walk1.bag", *options.split(), "--out", "bag")
    simulated(*common, "--measurements", folder / "measurements.csv", "--out", "csv")
    assert same_estimates("bag", "csv")
    assert bag["ignored_readings"] == {"left out": 4850 - 4266}


def test_parquet_flat_with_an_index_and_nested():
    times = pd.to_datetime([time for time, _, _ in EXPECTED], utc=True).tz_convert("Europe/Oslo")
    ranges = np.float32([value for _, _, (value,) in EXPECTED])
    pd.DataFrame({"sensor": pd.Categorical([*"abab"]), "range": ranges}, times).to_parquet("flat")
    scan = pa.list_(pa.struct({"id": pa.string(), "range": pa.float32()}))
    scans = pa.array([[{"id": name, "range": 3.23 + t} for name in "ab"] for t in (0, 1)], scan)
    pq.write_table(pa.table({"time": times[::2], "ranges": scans}), "nested")
    assert found(Read("flat", ANCHORS)) == found(Read("nested", ANCHORS, columns=PATHS)) == EXPECTED


def workbook(**sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save("log.xlsx")
    return "log.xlsx"


def test_a_workbook_with_a_title_dates_and_several_sheets():
    day = datetime.datetime(2024, 4, 23)
    rows = [[], [None, "Trial"], [None, "Time", datetime.time(9)], [None, "Date", "Time", "Range (cm)"]]
    rows += [
        [None, day, datetime.time(14, 53, 20, 500_000), 323],
        [],
        [None, day, datetime.time(14, 53, 21), None],
    ]
    path = workbook(notes=[["hello"]], a=rows, b=rows)
    with pytest.raises(primex.InputError, match=r"choose a sheet(.|\n)*'b': Date, Time, Range"):
        Read(path, ANCHORS)
    read = Read(path, ANCHORS, where=["sheet=a", "sheet=b"], columns={"sensor": "sheet"})
    assert (read.seconds, read.sensors, read.values) == ([START + 0.5] * 2, ["a", "b"], [[3.23]] * 2)
    assert read.ignored == {"missing": 2}
    with pytest.raises(primex.InputError, match=r"log\.xlsx, row 4: 'far' is not a number"):
        Read(workbook(only=[[], ["time", "a"], [0, 1], [1, "far"]]), ANCHORS)


def test_positions_in_a_workbook():
    path = workbook(anchors=[["name", "lat", "lon"], ["gps", "60°06'N", "5°12'W"]])
    node = primex.load_topology(GPS, positions=path).nodes["gps"]
    assert (node["lat"], node["lon"]) == (60.1, -5.2)


def gpx(*tracks):
    point = '<trkpt lat="60.1" lon="-5.2"><time>2024-04-23T14:53:{:02}Z</time></trkpt>'
    texts = (f"<trk><trkseg>{''.join(map(point.format, own))}</trkseg></trk>" for own in tracks)
    root = '<gpx version="1.1" xmlns="http://www.topografix.com/GPX/1/1">'
    return f'{root}<wpt lat="1" lon="1"/>{"".join(texts)}</gpx>\n'


def test_gpx(caplog):
    read = Read(FILES / "gps/gpx.gpx")
    np.testing.assert_allclose(read.degrees, [[60.1, -5.2, 4], [60.10005, -5.1999, 4]], atol=1e-6)
    assert (read.seconds, "seems cut off" in caplog.text) == ([START - 20, START - 19], True)
    assert Read(gpx([0, 1], [2, 3])).targets == [None] * 4
    together = Read(gpx([0, 2], [1, 3]))
    assert (together.targets, together.ignored) == ([*"1212"], {"other records": 1})


def sentences(*texts):
    return "".join(f"${text}*{functools.reduce(operator.xor, text.encode()):02X}\r\n" for text in texts)


def gga(time, quality=1):
    return f"GNGGA,{time},6006.0000,S,00512.0000,W,{quality},08,0.9,12.5,M,46.9,M,,"


def rmc(time, date):
    return f"GPRMC,{time},A,6006.0000,S,00512.0000,W,0.0,0.0,{date},,"


def test_nmea_gives_each_fix_once_with_its_date(caplog):
    first = sentences(
        gga("235958.00"), rmc("235958.00", "220424"), "GPGSV,1,1,00", "PUBX,99", gga("235959.00", 0)
    )
    damaged = sentences(gga("235959.50")).replace("6006", "6096")
    read = Read("6.0,W*47\n" + first + damaged + sentences(gga("000000.00"), rmc("000000.00", "230424")))
    assert read.seconds == [1_713_830_398, 1_713_830_400]
    np.testing.assert_allclose(read.degrees, [[-60.1, -5.2, 12.5]] * 2, atol=1e-6)
    assert read.ignored == {"bad": 2, "missing": 1, "other records": 4}
    assert len(Read(sentences(rmc("000000", "230424"))).values[0]) == 2
    assert len(Read(FILES / "gps/nmea.nmea").values) == 5
    assert "none is checked" in caplog.text


@pytest.mark.parametrize(
    ("library", "content"),
    [
        ("rosbags", b"#ROSBAG"),
        ("pyarrow", b"PAR1"),
        ("python_calamine", b"PK\3\4"),
        ("gpxpy", gpx([0])),
        ("pynmea2", sentences(gga("000000"))),
    ],
    ids=lambda value: str(value)[:15],
)
def test_the_missing_extra_is_named(library, content, monkeypatch):
    monkeypatch.setitem(sys.modules, library, None)
    for name in [
        name
        for name in sys.modules
        if name.rpartition(".")[2] in ("bags", "parquet", "workbooks", "gpx", "nmea")
    ]:
        if name.startswith("primex"):
            monkeypatch.delitem(sys.modules, name)
    with pytest.raises(primex.InputError, match=r'pip install ".\[formats\]"'):
        Read(content)


def _parquet():
    pd.DataFrame({"time": range(99), "a": np.arange(99) / 7}).to_parquet("log.parquet")
    return "log.parquet"


SAMPLES = {
    "ros1": lambda: write_bag("ros1"),
    "mcap": lambda: next(write_bag("MCAP").glob("*.mcap")),
    "db3": lambda: next(write_bag("SQLITE3").glob("*.db3")),
    "parquet": _parquet,
    "xlsx": lambda: workbook(one=[["time", "a"], [0, 1]]),
}


@pytest.mark.parametrize("kind", SAMPLES)
def test_damage_anywhere_gets_a_message_or_is_harmless(kind):
    whole = Path(SAMPLES[kind]()).read_bytes()
    options = {"columns": PATHS, "where": "topic=/uwb"} if kind in ("ros1", "mcap", "db3") else {}
    refused = 0
    for at in np.random.default_rng(0).integers(16, len(whole), 8):
        for content in (whole[:at], whole[:at] + b"\xff" * 8 + whole[at + 8 :]):
            try:
                assert Read(content, ANCHORS, **options).steps
            except primex.InputError:
                refused += 1
    assert refused


@pytest.fixture
def small_limit(monkeypatch):
    monkeypatch.setattr(limits, "SETUP_FILE_BYTES", 2**20)


@pytest.mark.usefixtures("small_limit")
@pytest.mark.parametrize("kind", ["gzip", "parquet", "dictionary", "zip", "sparse sheet", *PACKED], ids=str)
def test_a_file_that_unpacks_beyond_reason_is_refused(kind):
    path = "log"
    if kind == "gzip":
        write(path, gzip.compress(b"time,a\n" + b"0,1\n" * 10**6))
    elif kind == "parquet":
        pq.write_table(pa.table({"time": np.zeros(10**6), "a": np.ones(10**6)}), path)
    elif kind == "dictionary":
        texts = pa.DictionaryArray.from_arrays(np.zeros(10**4, np.int32), ["x" * 10**5])
        pq.write_table(
            pa.table({"time": np.zeros(10**4), "a": np.ones(10**4), "note": texts}), path, store_schema=False
        )
    elif kind == "zip":
        with zipfile.ZipFile(path := workbook(one=[["time", "a"]]), "a", zipfile.ZIP_DEFLATED) as archive:
            archive.writestr("xl/more.xml", b" " * 10**7)
    elif kind == "sparse sheet":
        path = workbook(one=[["time", "a"], *[[]] * 999, {"ZZ": 1}])
    else:
        path = write_bag(*kind, padding=10**6)
    with pytest.raises(primex.InputError, match="unpacks to over 200 times its size"):
        Read(path, ANCHORS, **({"columns": PATHS, "where": "topic=/uwb"} if kind in PACKED else {}))


def test_too_many_rows_are_refused_before_any_is_read(monkeypatch):
    monkeypatch.setattr(limits, "LOG_ROWS", 50)
    for log in ("time,a\nbad,1\n" + "0,1\n" * 50, _parquet()):
        with pytest.raises(primex.InputError, match="over 50 rows"):
            Read(log, ANCHORS)
