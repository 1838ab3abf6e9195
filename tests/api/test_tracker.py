"""`primex.Tracker`, against a run of the method `centralized` on the same rows in a file."""

import gc
import itertools
import logging
import math
from datetime import UTC, datetime, timedelta

import numpy as np
import pandas as pd
import pytest
from filterpy.kalman import KalmanFilter
from hypothesis import given
from hypothesis import strategies as st

import primex
from tests.support import named, unnamed
from tests.support.logs import WANDER, network, simulated_rows, write_log
from tests.support.networks import lone, scenario

RANGES = network([{"kind": "range", "sigma": 0.3}] * 4)
NO_PRIOR = named.NO_PRIOR


def ranges(steps=30, **options):
    return simulated_rows(RANGES, steps=steps, **options)[0]


def biased():
    return [row | {"range": row["range"] + 5 * (row["sensor"] == "b")} for row in ranges(150)]


def in_degrees():
    return [{"time": k, "sensor": "a", "lat": 60 + 1e-4 * k, "lon": 10.0, "alt": 50.0 + k} for k in range(8)]


RUNS = {
    "one target": lambda: (RANGES, WANDER, ranges()),
    "an unknown start": lambda: (RANGES, NO_PRIOR, ranges(in_turn=True)),
    "an outage": lambda: (RANGES, WANDER | {"faults": [{"node": "a", "from": 1, "to": 3}]}, ranges()),
    "a biased sensor": lambda: (RANGES, WANDER, biased()),
    "too few readings": lambda: (RANGES, NO_PRIOR, [row for row in ranges(9) if row["sensor"] == "a"]),
    "degrees and a height": lambda: (lone(), NO_PRIOR, in_degrees()),
    "named": lambda: (named.line_of("range"), NO_PRIOR, named.named_rows("range")[0]),
    "unnamed": lambda: (unnamed.network(), unnamed.SCENARIO, unnamed.rows_of()),
}


def steps_of(rows):
    return [(time, [*own]) for time, own in itertools.groupby(rows, lambda row: row["time"])]


def plain(estimates):
    return [(each.label, each.time, each.mean.tolist(), each.covariance.tolist()) for each in estimates]


def expected_at(result, time):
    """As `plain`, from the last node of a run."""
    return sorted(
        (label, time, track.means[k, -1].tolist(), track.covariances[k, -1].tolist())
        for label, track in (result.tracks or {None: result}).items()
        for k in np.flatnonzero(track.times == time)
    )


@pytest.mark.long
@pytest.mark.parametrize("name", RUNS)
def test_it_gives_the_digits_and_warnings_of_a_central_run(name):
    topology, model, rows = RUNS[name]()
    result = primex.simulate(topology, model, measurements=write_log(rows), method="centralized")
    tracker = primex.Tracker(topology, model)
    for number, (time, own) in enumerate(steps_of(rows)):
        given = own if number % 3 == 1 else [{k: v for k, v in row.items() if k != "time"} for row in own]
        assert sorted(plain(tracker.update(time, given))) == expected_at(result, time)
        if number % 20 == 2:  # Neither may change what follows.
            tracker.predict(time + 100)
            tracker.summary()
    summary = tracker.summary()
    assert tracker.state == result.state
    assert summary == {key: result.summary[key] for key in summary}
    assert bool(summary["warnings"]) == (name in ("a biased sensor", "too few readings"))


def test_a_warning_is_logged_once_while_it_runs(caplog):
    tracker = primex.Tracker(RANGES, WANDER)
    with caplog.at_level(logging.WARNING, "primex"):
        for time, rows in steps_of(biased()):
            tracker.update(time, rows)
    warnings = tracker.summary()["warnings"]
    assert (warnings[0]["cause"], warnings[0]["sensors"]) == ("bias", ["b"])
    assert caplog.messages == [warning["text"] for warning in warnings]


def test_a_prediction_is_the_kalman_filters():
    tracker = primex.Tracker(lone(), scenario(q=2.0))
    assert tracker.predict(0) == []
    (now,) = tracker.update(1, [{"x": 3, "y": 4}])
    peer = KalmanFilter(4, 2)
    peer.x, peer.P = now.mean.copy(), now.covariance.copy()
    peer.predict(F=np.kron(np.eye(2), [[1, 3], [0, 1]]), Q=np.kron(np.eye(2), [[18, 9], [9, 6]]))
    now.mean[:] = now.covariance[:] = 0  # The arrays are the caller's own.
    (later,) = tracker.predict(4)
    assert (later.label, later.time, later.degrees) == (None, 4.0, None)
    np.testing.assert_allclose(later.mean, peer.x, atol=1e-9)
    np.testing.assert_allclose(later.covariance, peer.P, atol=1e-9)
    assert plain(tracker.update(4)) == plain([later])


def test_a_prediction_has_every_name_that_has_not_fallen_silent():
    tracker = primex.Tracker(lone(), NO_PRIOR | {"targets": {"silence": 10}})
    tracker.update(0, [{"x": 9, "y": 9}, {"target": "p", "x": 0, "y": 0}])
    assert [each.label for each in tracker.update(5, {"target": "q", "x": 1, "y": 1})] == ["q"]
    assert tracker.update(6) == []
    assert [each.label for each in tracker.predict(10)] == ["p", "q"]
    assert [each.label for each in tracker.predict(11)] == ["q"]
    assert tracker.summary()["ignored_readings"] == {"unnamed": 1}


def test_unnamed_tracks_are_predicted_along_their_course():
    tracker = primex.Tracker(unnamed.network(), unnamed.SCENARIO)
    for time, rows in steps_of(unnamed.rows_of()):
        now = tracker.update(time, rows)
    later = tracker.predict(time + 2)
    assert [each.label for each in later] == [each.label for each in now] != []
    for before, after in zip(now, later, strict=True):
        np.testing.assert_allclose(after.mean[::2], before.mean[::2] + 2 * before.mean[1::2])


def test_degrees_come_back():
    (estimate,) = primex.Tracker(lone(), NO_PRIOR).update(0, in_degrees()[0])
    np.testing.assert_allclose(estimate.degrees, [60, 10, 50], atol=1e-6)


GOOD = {"sensor": "a", "range": 60.0}
BAD = [
    ([GOOD, {"sensor": "z", "range": 1}], "measurements, row 2: unknown sensor 'z'"),
    ([GOOD | {"range": "far"}], "row 1: 'far' is not a number"),
    ([GOOD | {"range": [1, 2]}], "holds several values"),
    ([GOOD | {"range": 1e300}], "is beyond"),
    ([GOOD | {"range": 10**5000}], "far too large"),
    ([{"sensor": "a", "rnage": 1}], "reads range, and this row has 'rnage' instead"),
    ([GOOD, {"range": 1}], "row 2: this reading names no sensor"),
    ([GOOD | {"Range": 2}], "two columns are called 'Range'"),
    ([GOOD | {"sigma": -1}], "sigma"),
    ([GOOD | {"sigma [furlong]": 1}], "no known unit"),
    ([GOOD | {"time": 1e5}], "is after the step's"),
    ([GOOD | {"time": -2e6}], "is far from the step's"),
    ([GOOD | {"range": "1,5"}, GOOD | {"range": "1.5"}], "decimal mark"),
    ([GOOD | {"sensor_lat": 60, "sensor_lon": 10}], "degrees"),
    ([GOOD | {"sensor_x": 1, "sensor_y": 2, "target": "p"}, GOOD, 7], "row 3: 7 is not a row"),
    ([GOOD | {"sensor_x": 1, "sensor_y": 2, "target": "p"}, {"sensor": "z"}], "unknown sensor"),
    ([GOOD | {"range": 50 + k / 100} for k in range(1001)], "the limit is 1,000"),
    ([GOOD | {f"key {k}": 1 for k in range(2000)}], "different keys"),
    ("log.csv", "expected rows such as"),
    (None, "expected rows such as"),
    ({"sensor": ["a", "b"], "range": [1.0]}, "the column 'range' has 1 values"),
]


@pytest.mark.parametrize(("bad", "message"), BAD, ids=[message for _, message in BAD])
@pytest.mark.parametrize("before", [0, 3])
def test_a_bad_row_is_refused_and_leaves_the_tracker_as_it_was(bad, message, before):
    tracker, twin = primex.Tracker(RANGES, WANDER), primex.Tracker(RANGES, WANDER)
    for number, (time, rows) in enumerate(steps_of(ranges(6))):
        if number == before:
            with pytest.raises(primex.InputError, match=message):
                tracker.update(time + 50, bad)
        assert plain(tracker.update(time, rows)) == plain(twin.update(time, rows))
    assert tracker.summary() == twin.summary()


KEYS = ["time", "sensor", "target", "x", "y", "z", "lat", "lon", "sigma", "a.x", "x [mm]", "time_ms", "", 3]
VALUES = st.sampled_from(["a", "p", "", "1,5", "12:00:00", None, True, b"\xff", (), 0, 60, -1, math.nan])


@given(st.lists(st.dictionaries(st.sampled_from(KEYS), VALUES | st.floats()), max_size=3), st.booleans())
def test_any_rows_are_taken_or_refused_without_a_trace(rows, is_first):
    tracker, twin = primex.Tracker(lone(), NO_PRIOR), primex.Tracker(lone(), NO_PRIOR)
    good = [{"sensor": "a", "x": 1.5, "y": 2.5}]
    for each in (tracker, twin)[: 2 * (not is_first)]:
        each.update(0, good)
    try:
        estimates = tracker.update(1, rows)
    except primex.InputError:
        assert plain(tracker.update(0.5, good)) == plain(twin.update(0.5, good))
        assert tracker.summary() == twin.summary()
    else:
        assert all(np.isfinite(each.mean).all() for each in estimates)


@pytest.mark.parametrize("time", [4.9, math.nan, math.inf, None, "soon", [6], True, 1e30])
def test_a_bad_time_is_refused(time):
    tracker = primex.Tracker(RANGES, WANDER)
    first = tracker.update(5, [GOOD])
    for call in (tracker.update, tracker.predict):
        with pytest.raises(primex.InputError, match=r"^time: "):
            call(time)
    assert plain(tracker.predict(5)) == plain(first)


def test_a_second_name_never_joins_a_lone_track():
    tracker = primex.Tracker(RANGES, WANDER)
    tracker.update(0, [GOOD])
    with pytest.raises(primex.InputError, match="second target, 'q', but its first step names none"):
        tracker.update(1, [GOOD | {"target": "p"}, GOOD | {"target": "q"}])


def test_rows_that_are_not_used_are_counted(caplog):
    tracker = primex.Tracker(RANGES, WANDER)
    tracker.update(5, [GOOD, GOOD, {"sensor": "b", "range": None, "quality": 0}, GOOD | {"range": -500}])
    tracker.update(6, [GOOD | {"time": 4}])
    assert tracker.summary()["ignored_readings"] == {"duplicate": 1, "missing": 1, "impossible": 1, "late": 1}
    assert "the column 'quality' is not used" in caplog.text


def test_a_rows_own_time_is_as_in_a_grouped_log():
    rows = [row | {"time": row["time"] + 0.01 * "abcd".index(row["sensor"])} for row in ranges(5)]
    format = primex.LogFormat(group_within=0.05)
    result = primex.simulate(RANGES, WANDER, measurements=rows, log_format=format, method="centralized")
    tracker = primex.Tracker(RANGES, WANDER, log_format=format)
    for k, time in enumerate(result.times):
        assert plain(tracker.update(time, rows[4 * k : 4 * k + 4])) == expected_at(result, time)


def test_the_groups_of_a_data_frame_with_its_own_titles_units_and_dates():
    start = datetime(2024, 4, 23, tzinfo=UTC)
    rows = [row | {"range": round(row["range"])} for row in ranges(5)]
    frame = pd.DataFrame(
        {"at": start + timedelta(seconds=row["time"]), "id": row["sensor"], "range [cm]": 100 * row["range"]}
        for row in rows
    )
    tracker = primex.Tracker(RANGES, WANDER, log_format=primex.LogFormat({"time": "at", "sensor": "id"}))
    estimates = [tracker.update(time, own)[0] for time, own in frame.groupby("at")]
    result = primex.simulate(RANGES, WANDER, measurements=write_log(rows), method="centralized")
    np.testing.assert_allclose([each.mean for each in estimates], result.means[:, 0], atol=1e-9)
    assert estimates[0].time == start.timestamp()


def reachable(root):
    """How many objects and items can be reached from `root`, apart from code."""
    seen, left, items = set(), [root], 0
    while left:
        each = left.pop()
        if id(each) not in seen and not isinstance(each, type | type(gc)) and not hasattr(each, "__code__"):
            seen.add(id(each))
            left += (referents := gc.get_referents(each))
            items += len(referents) + (each.bit_length() // 64 if isinstance(each, int) else 0)
    return len(seen) + items


@pytest.mark.long
@pytest.mark.parametrize("targets", [None, {"silence": 3}, {"associate": True, "speed": 1.0}])
def test_its_memory_stays_bounded(targets, monkeypatch):
    monkeypatch.setattr("primex.limits.TARGETS", 10)
    tracker = primex.Tracker(lone(kind="position", sigma=1.0), NO_PRIOR | {"targets": targets or {}})
    random, sizes = np.random.default_rng(0), []
    for time in range(2700):
        life = time // 30 if targets else 0
        x, y = random.normal(100 * (life % 7), 1, 2)
        tracker.update(time, [{"x": x, "y": y, "target": life if targets == {"silence": 3} else None}])
        if time in (1799, 2699):
            sizes.append(reachable(tracker))
    assert sizes[1] < 1.02 * sizes[0]
