"""Times of arrival, and bearings from a bow, against the readings that they stand for."""

import math
from decimal import Decimal

import numpy as np
import pytest

import primex
from tests.support.folders import write
from tests.support.reading import WALK, Read

LIGHT = 299_792_458
PLACES = {"r": (0, 0), "a": (300, 0), "b": (0, 300), "c": (300, 300)}
TARGET = (100, 40)
DISTANCE = {name: math.dist(place, TARGET) for name, place in PLACES.items()}


def network(**references):
    nodes = {name: {"position": [*place]} for name, place in PLACES.items()}
    for name in dict.fromkeys([*"abc", *references]):
        nodes[name]["sensor"] = {"kind": "tdoa", "sigma": 0.5, "reference": references.get(name, "r")}
    return {"nodes": nodes, "links": [["r", name] for name in "abc"]}


def arrival(name, sent=0, speed=LIGHT):
    return Decimal(1_713_884_000 + sent) + Decimal(f"{DISTANCE[name] / speed:.15f}")


def assert_differences(read, pairs):
    sensors = read.job.plan.sensors
    assert [name + (z.reference or sensors[name].reference) for _, name, z in read.readings] == pairs
    np.testing.assert_allclose(read.values, [[DISTANCE[a] - DISTANCE[b]] for a, b in pairs], atol=1e-5)


FORMS = {
    "long": "time,sensor,arrival\n" + "".join(f"{t},{n},{arrival(n, t)}\n" for t in (0, 1) for n in "cbra"),
    "no time": "sensor,arrival_ns\n"
    + "".join(f"{n},{arrival(n, t) * 10**9}\n" for n in PLACES for t in (0, 1)),
    "wide": "time,r.arrival,a.arrival,b.arrival,c.arrival\n"
    + "".join(f"{t},{','.join(str(arrival(n, t)) for n in PLACES)}\n" for t in (0, 1)),
    "differences": "time,sensor,tdoa [us]\n"
    + "".join(f"{t},{n},{(arrival(n) - arrival('r')) * 10**6}\n" for t in (0, 1) for n in "abc"),
}


@pytest.mark.parametrize("form", FORMS)
def test_forms(form):
    read = Read(FORMS[form], network())
    assert_differences(read, ["ar", "br", "cr"] * 2)
    assert (len(read.steps), read.ignored) == (2, {})


def test_sound_with_a_file_for_each_receiver():
    logs = [
        write(f"{n}.csv", f"arrival,db\n{arrival(n, 0, 343)},1\n{arrival(n, 5, 343)},1\n") for n in PLACES
    ]
    assert_differences(Read(logs, network(), signal_speed=343), ["ar", "br", "cr"] * 2)
    assert Read(logs, network()).ignored == {"unpaired": 8}


def test_a_signal_that_the_reference_misses_and_a_ring_of_references():
    def log(names):
        return "time,sensor,arrival\n" + "".join(f"0,{name},{arrival(name)}\n" for name in names)

    assert_differences(Read(log("abc"), network()), ["ba", "ca"])
    assert_differences(Read(log("rabc"), network(r="c", b="a", c="b")), ["rc", "ar", "ba"])


def test_a_wrong_speed_is_told_of(caplog):
    read = Read("time,sensor,arrival\n0,r,0.1\n0,a,0.3\n0,a,0.3\n", network())
    assert read.ignored == {"impossible": 1, "duplicate": 1}
    assert "--signal-speed" in caplog.text


def test_the_tracker_finds_the_target_and_the_run_replays():
    signal = {"heard": [{"by": name, "at": str(arrival(name))} for name in PLACES]}
    format = primex.LogFormat(columns={"sensor": "heard.by", "arrival": "heard.at"})
    tracker = primex.Tracker(network(), WALK, log_format=format)
    for time in range(3):
        (estimate,) = tracker.update(time, signal | {"time": time})
    np.testing.assert_allclose(estimate.mean[::2], TARGET, atol=0.01)


def test_a_bearing_from_the_bow_is_the_compass_bearing_less_the_heading():
    boat = {"nodes": {"boat": {"position": [0, 0], "sensor": {"kind": "range-bearing", "sigma": [1, 0.1]}}}}
    header = "time,range,bearing,sensor_heading\n"
    options = {"angle_unit": "degrees", "network": boat}
    relative = Read(header + "0,50,30,80\n1,50,350,200\n2,50,0,511\n", bearing_from="heading", **options)
    compass = Read(header + "0,50,110,80\n1,50,550,200\n", bearing_from="north", **options)
    np.testing.assert_allclose(relative.values, compass.values)
    (_, _, first), _ = relative.readings
    assert first.heading + first.values[1, 0] == pytest.approx(math.radians(90 - 110))
    assert relative.ignored == {"unplaced": 1}
