"""Latitude and longitude, against the closed form of the ellipsoid."""

import json
import math
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import approx_fprime

import primex
from primex.networks.geodesy import Frame, Geodetic
from tests.support.commands import invoke, simulated
from tests.support.field import NEAR, assert_same, network, node, replay, table
from tests.support.folders import description, rows, same_estimates, write
from tests.support.networks import plan_of, saved, scenario

GPS = {"a": node(kind="position", sigma=0.01)}
FREE = {"motion": {"kind": "random-walk", "q": 1e6}}
RANGE = {"sensor": {"kind": "range", "sigma": 1}}


def ecef(lat, lon, alt=0.0):
    lat, lon, e2 = math.radians(lat), math.radians(lon), 6.69437999014e-3
    N = 6378137 / math.sqrt(1 - e2 * math.sin(lat) ** 2)
    level = (N + alt) * math.cos(lat)
    return np.array([level * math.cos(lon), level * math.sin(lon), (N * (1 - e2) + alt) * math.sin(lat)])


def seen_from(at, target):
    """East, north and up."""
    lat, lon = map(math.radians, at[:2])
    east = np.array([-math.sin(lon), math.cos(lon), 0])
    up = np.array([math.cos(lat) * math.cos(lon), math.cos(lat) * math.sin(lon), math.sin(lat)])
    return np.array([east, np.cross(up, east), up]) @ (ecef(*target) - ecef(*at))


@given(
    lat=st.floats(-90, 90) | st.sampled_from([89.9999, -90.0]),
    lon=st.floats(-180, 180),
    away=st.tuples(st.floats(-20, 20), st.floats(-20, 20)) | st.just((0.0, 0.0)),
    height=st.sampled_from([None, 0.0, 1500.0]),
)
def test_places_equal_the_closed_form_and_come_back(lat, lon, away, height):
    frame, alt = Frame(Geodetic(lat, lon, 40.0), height), 40 + (900 if height is None else height)
    there = (min(max(lat + away[0], -90), 90), lon + away[1], alt)
    place = np.array(frame.place(Geodetic(*there), "it"))[: 3 if height is None else 2]
    np.testing.assert_allclose(place, seen_from((lat, lon, 40), there)[: len(place)], atol=1e-5)
    back = [*frame.degrees(place[None])[0], alt][:3]
    np.testing.assert_allclose(ecef(*back), ecef(*there), rtol=0, atol=1e-3)


@pytest.mark.parametrize(
    "track",
    [
        [(-17.0, 179.9995), (-17.0, 179.9999), (-17.0, -179.9997)],
        [(89.9995, 10.0), (89.9999, 10.0), (89.9997, -170.0)],
        [(48.0, 11.0), (49.0, 13.0), (52.0, 19.0)],
    ],
    ids=["antimeridian", "pole", "far"],
)
def test_a_track_comes_back_in_degrees(track):
    log = table(
        [{"time": k, "Latitude_degrees": lat, "Longitude [deg]": lon} for k, (lat, lon) in enumerate(track)]
    )
    result = replay(GPS, log, FREE, truth=log + "\n")
    assert result.origin == (*track[0], 0)
    assert result.summary["rmse"] < 1e-3
    np.testing.assert_allclose(result.means[-1, 0], seen_from(track[0], track[-1])[:2], atol=1e-3)
    np.testing.assert_allclose(result.degrees[:, 0], track, rtol=0, atol=1e-6)


@pytest.mark.parametrize("moving", [False, True])
@pytest.mark.parametrize("compass", [False, True])
@pytest.mark.parametrize("solid", [False, True])
def test_angles_count_from_a_nodes_own_north_and_level(moving, compass, solid):
    origin, at, target = (80.0, 0.0, 0.0), (80.2, 3.0, 20.0), (80.21, 3.05, 400.0 if solid else 0.0)
    east, north, up = seen_from(at, target)
    row = {
        "time": 0,
        "range": math.hypot(east, north, up),
        "elevation": math.atan2(up, math.hypot(east, north)),
    }
    row["bearing"] = math.atan2(east, north) if compass else math.atan2(north, east) - 0.5
    place = dict(zip(("lat", "lon", "alt"), at, strict=True))
    kind, sigma = (
        ("range-bearing-elevation", [1e-3, 1e-6, 1e-6]) if solid else ("range-bearing", [1e-3, 1e-6])
    )
    radar = node(kind=kind, sigma=sigma, heading=0.5)
    if moving:
        row |= {f"sensor_{key}": value for key, value in place.items()}
    true = seen_from(origin, target)[: 2 + solid]
    model = scenario("random-walk", mean=(true + 0.5).tolist(), variance=1.0, acquire=False)
    model["origin"] = {"lat": 80, "lon": 0}
    nodes = {"a": radar if moving else radar | place}
    result = replay(nodes, table([row]), model, bearing_from="north" if compass else "x")
    # Ignoring the turn of north would cost 70 m, and the tilt of the level 15 m.
    np.testing.assert_allclose(result.means[0, 0], true, rtol=0, atol=0.002 if solid else 0.1)


def test_the_jacobian_of_a_tilted_sensor_equals_finite_differences():
    radar = node(kind="range-bearing-elevation", sigma=1) | {"lat": 55, "lon": 9, "alt": 0}
    model = plan_of(network(a=radar), scenario(mean=[0] * 6, origin={"lat": 50, "lon": 0})).sensors["a"].model
    state = np.zeros(6)
    state[::2] = model.position + np.array([30, -20, 10])
    np.testing.assert_allclose(model.jacobian(state), approx_fprime(state, model.measure, 1e-5), atol=1e-5)


def test_nodes_in_keys_or_a_table_stand_where_their_metres_would():
    places = {"a": (50.0, 8.0, 3.0), "b": (50.0001, 8.0009, 5.0)}
    log = "time,a,b\n0,50,45\n1,51,44"
    metres = {n: RANGE | {"position": [*seen_from((50, 8), at[:2])[:2], at[2]]} for n, at in places.items()}
    keys = {n: RANGE | dict(zip(("latitude", "lon", "alt"), at, strict=True)) for n, at in places.items()}
    assert_same(replay(keys, log), replay(metres, log), 1e-4)  # The ground curves a little.
    sites = write("sites.csv", "sensor,Latitude,Longitude,alt\na,50,8,3\nb,50.0001,8.0009,5\n")
    assert_same(
        replay(primex.load_topology(network(**metres), positions=sites).nodes, log), replay(keys, log)
    )


@pytest.mark.parametrize(
    ("nodes", "log", "model", "message"),
    [
        (GPS, "time,lat,lon\n0,50,8\n1,92,8", FREE, "line 3: the latitude 92 is not between -90 and 90"),
        (GPS, "time,lat\n0,50", FREE, "no column 'lon'"),
        (GPS, "time,lat,lon\n0,50,8\n1,-50,8", FREE, "line 3: .* too far for a flat map"),
        (
            GPS,
            "time,lat,lon\n0,50,8",
            FREE | {"origin": {"lat": 95, "lon": 0}},
            "origin.lat: must be at most 90",
        ),
        ({"a": RANGE | {"lat": 50}}, "time,range\n0,5", NEAR, "nodes.a.lon: this key is missing"),
        ({"a": RANGE | {"lat": 5, "lon": 5, "position": [0, 0]}}, "time,range\n0,5", NEAR, "in degrees too"),
        (
            GPS | {"b": RANGE | {"position": [0, 0]}},
            "time,sensor,lat,lon\n0,a,50,8",
            NEAR,
            "node 'b' .* in metres",
        ),
        (GPS | {"b": RANGE | {"lat": 50, "lon": 8}}, "time,sensor,x,y\n0,a,1,2", NEAR, "log.csv in metres"),
        (
            GPS,
            "time,x,y,origin_lat,origin_lon\n0,1,2,50,8",
            FREE | {"origin": {"lat": 51, "lon": 8}},
            "another origin",
        ),
    ],
)
def test_a_bad_place_gets_one_message(nodes, log, model, message):
    with pytest.raises(primex.InputError, match=message):
        replay(nodes, log, model)


def test_truth_in_degrees_needs_an_origin_beside_a_log_in_metres():
    with pytest.raises(primex.InputError, match=r"truth.csv is in degrees, and log.csv in metres"):
        replay(GPS, "time,x,y\n0,1,2", truth="time,lat,lon\n0,50,8\n")


@pytest.mark.parametrize(
    ("nodes", "log", "format", "warning"),
    [
        (GPS, "time,lon,lat\n0,8,50", {"columns": {"x": "lon", "y": "lat"}}, "'lon' seems to hold degrees"),
        (GPS, "time,lat,lon\n0,0,0\n1,50,8", {}, "latitude and longitude 0, which is impossible"),
        (GPS, "time,lat,lon\n0,50,8\n1,55,8", {}, "line 3: this place is 556 km from the origin"),
        (
            {"a": RANGE | {"lat": 50, "lon": 8, "alt": 520}},
            "time,range\n0,50",
            {},
            "'a' is 520 m above the 2D target",
        ),
        (
            {"a": RANGE},
            "time,range,sensor_lat,sensor_lon,sensor_alt\n0,50,50,8,520",
            {},
            "'a' is 520 m above",
        ),
    ],
)
def test_a_doubtful_place_gets_a_warning(nodes, log, format, warning, caplog):
    replay(nodes, log, **format)
    assert warning in caplog.text


def test_a_run_in_degrees_is_stored_replayed_and_mapped():
    log = write("log.csv", "time,lat,lon\n0,-17,179.999\n1,-17.002,-179.999\n")
    run = ["--topology", saved("t.toml", network(**GPS)), "--scenario", saved("s.toml", FREE), "--truth", log]
    simulated(*run, "--measurements", log, "--out", "one")
    assert simulated(*run, "--measurements", "one/measurements.csv", "--out", "two")["rmse"] < 1e-3
    assert same_estimates("one", "two")
    assert description("one")["scenario"]["origin"] == {"lat": -17, "lon": 179.999, "alt": 0}
    last = rows("one/estimates.csv")[-1]
    assert [(key, round(float(last[key]), 6)) for key in list(last)[-2:]] == [
        ("lat", -17.002),
        ("lon", -179.999),
    ]
    invoke("plot", "one", "--out", "track.geojson")
    estimate, truth = json.loads(Path("track.geojson").read_text())["features"]
    assert (estimate["properties"]["role"], truth["geometry"]["type"]) == ("estimate", "MultiLineString")
    lines = [[[179.999, -17], [180, -17.001]], [[-180, -17.001], [-179.999, -17.002]]]
    np.testing.assert_allclose(estimate["geometry"]["coordinates"], lines, rtol=0, atol=1e-7)


def test_geojson_needs_an_origin():
    simulated("--topology", "line5", "--steps", 2, "--out", "run")
    assert "origin = " in invoke("plot", "run", "--out", "track.geojson", status=2).output
    assert not Path("track.geojson").exists()


@pytest.mark.parametrize("names", [[None], ["p", "q"]])
def test_a_truth_without_altitude_scores_the_ground_under_the_track(names):
    truth = [
        {"time": t, "lat": 52.7, "lon": 8 + t / 1000} | ({"target": n} if n else {})
        for t in range(6)
        for n in names
    ]
    rows = [row | {"sensor": "a", "alt": 11e3} for row in truth]
    topology = {"nodes": {"a": {"sensor": {"kind": "position", "sigma": 1}}}}
    scenario = {
        "dimensions": 3,
        "motion": {"kind": "constant-velocity", "q": 1},
        "origin": {"lat": 50, "lon": 8},
    }
    summary = primex.simulate(
        topology, scenario, measurements=rows, truth=truth, method="centralized"
    ).summary
    assert summary["rmse"] < 2  # In x and y of the frame, the two are 500 m apart.
    assert summary["centralized_rmse"] < 2
