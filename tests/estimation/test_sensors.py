"""Each sensor, and each field of a reading, against FilterPy's filter and formulas of the test's own."""

import math

import numpy as np
import pytest
from filterpy.common import Q_continuous_white_noise
from filterpy.kalman import ExtendedKalmanFilter
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import approx_fprime

import primex
from primex.bus.frames import BadMessage
from primex.bus.readings import pack_readings, unpack_readings
from primex.estimation.reading import Reading
from primex.simulation.target import Target
from tests.support.field import NEAR, assert_same, network, node, replay, table
from tests.support.networks import plan_of, scenario

HEIGHT, PLACE, OTHERS = 1.5, (3.0, -4.0, 12.0), {"b": (70.0, 10.0, 6.0), "c": (-20.0, 60.0, 0.0)}
SIGMAS = {"x": 0.5, "y": 0.7, "range": 0.3, "bearing": 0.01, "elevation": 0.02, "tdoa": 0.4, "rssi": 2.0}
KINDS = {
    "position": {},
    "range": {"scale": 1.02, "bias": 0.1},
    "bearing": {"heading": 0.3},
    "range-bearing-elevation": {"scale": 1.02, "bias": 0.1, "heading": 0.3},
    "tdoa": {"reference": "b"},
    "rssi": {"power": -45.0, "exponent": 2.4},
}


def columns_of(kind):
    return ["x", "y"] if kind == "position" else kind.split("-")


def nodes_of(kind):
    sensor = node(PLACE, kind=kind, sigma=[SIGMAS[c] for c in columns_of(kind)], **KINDS[kind])
    return {"a": sensor} | {name: {"position": list(place)} for name, place in OTHERS.items()}


def expected(state, row, columns):
    target = np.array([state[0], state[2], HEIGHT])
    dx, dy, dz = target - [row.get(f"sensor_{axis}", PLACE[k]) for k, axis in enumerate("xyz")]
    distance = math.hypot(dx, dy, dz)
    values = {
        "x": state[0],
        "y": state[2],
        "range": 1.02 * distance + 0.1,
        "bearing": math.atan2(dy, dx) - row.get("sensor_heading", 0.3),
        "elevation": math.asin(dz / distance),
        "tdoa": distance - math.dist(target, OTHERS[row.get("reference", "b")]),
        "rssi": -45 - 24 * math.log10(distance),
    }
    return np.array([values[column] for column in columns])


def log_of(kind, field):
    rng, rows, columns = np.random.default_rng(1), [], columns_of(kind)
    for time in range(12):
        row = {"time": time, "sensor": "a"}
        if field in ("pose", "all"):
            row |= {"sensor_x": 3.0 + time, "sensor_y": -4.0 - time / 2, "sensor_z": 12 - time / 3}
            row |= {"sensor_heading": time / 9} if "bearing" in kind else {}
        if field in ("sigma", "all") and time % 3:
            row |= {f"sigma_{columns[0]}": SIGMAS[columns[0]] * rng.uniform(0.3, 4)}
        if kind == "tdoa" and field in ("reference", "all") and time % 2:
            row["reference"] = "c"
        if field in ("delay", "all"):
            row["seconds_after_step"] = time % 4 / 8
        values = expected([30 + time, 1, 40, 0], row, columns) + rng.normal(0, [SIGMAS[c] for c in columns])
        row |= dict(zip(columns, values.tolist(), strict=True))
        if field in ("partial", "all") and time % 2 and len(columns) > 1:
            del row[columns[time // 2 % len(columns)]]
        rows.append(row)
    return rows


def motion(dt):
    return np.kron(np.eye(2), [[1, dt], [0, 1]]), Q_continuous_white_noise(2, dt, 0.1, 2)


def filterpy_track(kind, rows):
    """The state is doubled: its second half moves on to the reading's own time, and is measured there."""
    x, P, track = np.array([30.0, 1, 40, 0]), np.eye(4), []
    for row in rows:
        F, Q = motion(1.0 if track else 0.0)
        x, P = F @ x, F @ P @ F.T + Q
        F, Q = motion(row.get("seconds_after_step", 0.0))
        columns = [column for column in columns_of(kind) if column in row]
        peer, both = ExtendedKalmanFilter(8, len(columns)), np.vstack([np.eye(4), F])
        peer.x, peer.P = both @ x, both @ P @ both.T + np.pad(Q, (4, 0))
        sigmas = [row.get(f"sigma_{c}", SIGMAS[c]) * (1.02 if c == "range" else 1) for c in columns]

        def h(state, row=row, columns=columns):
            return expected(state[4:], row, columns)

        z = np.array([row[column] for column in columns])
        peer.update(z, lambda s, h=h: approx_fprime(s, h, 1e-7).reshape(-1, 8), h, np.diag(sigmas) ** 2)
        x, P = peer.x[:4], peer.P[:4, :4]
        track.append((x, P))
    return map(np.array, zip(*track, strict=True))


@pytest.mark.parametrize(
    ("kind", "field"),
    [
        *((kind, field) for kind in KINDS for field in ("none", "all")),
        *(("range-bearing-elevation", field) for field in ("pose", "sigma", "partial", "delay")),
        ("tdoa", "reference"),
    ],
)
def test_a_track_equals_filterpys(kind, field):
    rows, model = log_of(kind, field), NEAR | {"height": HEIGHT, "acquire": False}
    result = replay(nodes_of(kind), table(rows), model, method="primex-exact")
    means, covariances = filterpy_track(kind, rows)
    np.testing.assert_allclose(result.means[:, -1], means, atol=2e-5)
    np.testing.assert_allclose(result.covariances[:, -1], covariances, rtol=1e-4, atol=1e-5)


def test_grouped_readings_keep_their_times():
    nodes = {name: node(kind="position", sigma=0.01) for name in "ab"}
    model = scenario(q=1e-6, mean=(0, 100, 0, 0), variance=1.0)
    rows = [
        {"time": k + dt, "sensor": n, "x": 100 * (k + dt), "y": 0}
        for k in range(3)
        for n, dt in (("a", 0), ("b", 0.04))
    ]
    result = replay(nodes, table(rows), model, group_within=0.05)
    np.testing.assert_allclose(result.times, [0, 1, 2])
    np.testing.assert_allclose(result.means[:, 0, 0], [0, 100, 200], atol=1e-6)


@pytest.mark.parametrize("size", [4, 6])
@pytest.mark.parametrize("kind", KINDS)
@given(seed=st.integers(0, 10**6))
def test_jacobians_with_heights_equal_finite_differences(kind, size, seed):
    nodes = nodes_of(kind)
    nodes["a"]["sensor"]["sigma"] = 1
    model = plan_of(network(**nodes), scenario(mean=[0] * size)).sensors["a"].model
    state = np.random.default_rng(seed).uniform(15, 50, size)
    np.testing.assert_allclose(
        model.jacobian(state), approx_fprime(state, model.measure, 1e-7).reshape(-1, size), atol=2e-6
    )


SOUND = Reading(np.array([[1.0]]), (), 5, (0.5,), (1.0, 2.0), 0.25, "c")


def sent(**changes):
    fields = dict(zip(Reading._fields[:-1], pack_readings((SOUND,))[0], strict=True)) | changes
    record = [list(value) if isinstance(value, tuple) else value for value in fields.values()]
    return unpack_readings([record], plan_of(network(**nodes_of("tdoa"))).sensors["a"])


def test_details_cross_the_wire():
    assert sent()[0].described() == SOUND.described()


@pytest.mark.parametrize(
    ("field", "value"),
    [
        (field, value)
        for field, values in {
            "values": [b"", bytes(16), np.array([np.nan]).tobytes(), None],
            "absent": [[0], [1], [-1], None],
            "delay": [-(10**16), 10**16, 0.5, True],
            "sigma": [[0.0], [-1.0], [math.nan], [1.0, 1.0], ["1"], 1.0],
            "position": [[], [1.0], [1.0] * 4, [math.inf, 0.0], [1e300, 0.0], [None, 0.0]],
            "heading": [math.nan, "0"],
            "reference": ["a", "nobody", 1],
        }.items()
        for value in values
    ],
)
def test_bad_details_are_rejected(field, value):
    with pytest.raises(BadMessage):
        sent(**{field: value})


def test_waypoints_move_a_simulated_sensor():
    points = [
        {"time": 2, "position": [0, 0], "heading": 3.0},
        {"time": 6, "position": [40, 20], "heading": -3.0},
    ]
    boat = node(kind="range-bearing", sigma=[1e-6, 1e-8], reach=45) | {"waypoints": points}
    plan = plan_of(network(a=boat), scenario(q=0, mean=(30, 0, 40, 0)))

    steps = [step.readings.get("a") for step, _ in zip(Target(plan, [0]), range(9), strict=False)]
    assert steps[:3] == [None] * 3  # 50 m away, and out of reach
    assert steps[4][0].values[:, 0] == pytest.approx([math.hypot(10, 30), math.atan(3) - math.pi], abs=1e-5)
    assert steps[8][0].position == (40, 20)


def test_a_study_of_a_moving_sensor_equals_single_runs():
    points = [{"time": 0, "position": [0, 0]}, {"time": 10, "position": [60, 0]}]
    topology = network(a=node(kind="range-bearing", sigma=[0.3, 0.01]) | {"waypoints": points}, b={})
    (row,) = primex.study(topology, NEAR, methods=["primex-consensus"], rounds=[1], runs=3, steps=10)
    singles = [primex.simulate(topology, NEAR, steps=10, rounds=1, seed=k).summary["rmse"] for k in range(3)]
    assert row["rmse"] == pytest.approx(np.mean(singles), rel=1e-9)
    assert row["rmse"] < 1


def test_a_sensor_without_z_is_level_with_the_target(caplog):
    log = "time,sensor,range\n0,a,50.2"
    level = replay({"a": node((0, 0, 7), kind="range", sigma=1)}, log, NEAR | {"height": 7})
    assert "level with" not in caplog.text
    assert_same(replay({"a": node((0, 0), kind="range", sigma=1)}, log, NEAR | {"height": 7}), level)
    assert "no z or alt for sensor 'a'" in caplog.text


def test_a_truth_without_z_scores_x_and_y(caplog):
    nodes, model = {"a": node(kind="position", sigma=1e-4)}, scenario(mean=[0] * 6)
    result = replay(nodes, "time,x,y,z\n0,3,4,50", model, truth="time,x,y\n0,0,0\n")
    assert (result.summary["rmse"], result.summary["truth_lacks_z"]) == (pytest.approx(5), True)
    assert "x and y alone" in caplog.text


@pytest.mark.parametrize(
    ("log", "more", "has_z"),
    [
        ("time,x,y,z\n0,1,2,3", {}, True),
        ("time,a.x,a.y,a.z\n0,1,2,3", {}, True),
        ("time,lat,lon,altitude\n0,1,2,3", {}, True),
        ("time,x,y\n0,1,2", {}, False),
        ("time,x,y,z\n0,1,2,3", {"dimensions": 2}, False),
    ],
)
def test_without_a_prior_a_logs_z_makes_the_run_3d(log, more, has_z):
    result = replay({"a": node(kind="position", sigma=1)}, log, {"motion": NEAR["motion"], **more})
    assert ("z" in result.state) == has_z
    assert not has_z or result.means[0, 0, 4] == pytest.approx(3, abs=1e-3)
