"""Inputs that have broken other trackers, each with its right value."""

import math

import numpy as np
import pytest

import primex
from tests.support.commands import invoke
from tests.support.folders import write
from tests.support.networks import lone, plan_of, saved, scenario

UNIT = lone(kind="position", sigma=1)
STILL = scenario("random-walk", 0, (0, 0), 1)
"""With the prior N(0, 1) and unit noise, k readings give the mean sum / (k + 1)."""


def track(rows, topology=UNIT, model=STILL, header="time,sensor,x,y", **options):
    return primex.simulate(
        topology, model, measurements=write("log.csv", "\n".join([header, *rows])), **options
    )


@pytest.mark.parametrize("gap", ["", "NaN", "nan", "N/A"])
def test_a_missing_reading_is_skipped_and_counted(gap):
    middle = track(["0,a,1,0", f"1,a,{gap},", "2,a,3,0"])
    first = track([f"0,a,{gap},{gap}", "1,a,1,0", "2,a,3,0"])
    np.testing.assert_allclose(middle.means[:, 0, 0], [1 / 2, 1 / 2, 4 / 3])
    np.testing.assert_allclose(first.means[:, 0, 0], [0, 1 / 2, 4 / 3])
    assert middle.summary["ignored_readings"] == first.summary["ignored_readings"] == {"missing": 1}


def test_rows_out_of_order_are_sorted():
    result = track(["3,a,2,0", "5,a,12,0", "4,a,4,0"])
    assert result.times.tolist() == [3, 4, 5]
    np.testing.assert_allclose(result.means[:, 0, 0], [1, 2, 4.5])


@pytest.mark.parametrize("method", ["primex-consensus", "primex-exact"])
def test_two_readings_at_one_time_both_count_and_a_duplicate_once(method, caplog):
    result = track(["0,a,2,0", "0,a,4,0", "0,a,2,0"], method=method)
    np.testing.assert_allclose(result.means, [[[2, 0]]])
    assert result.summary["ignored_readings"] == {"duplicate": 1}
    assert "sensor 'a' at time 0 is there twice" in caplog.text
    assert "more than one reading" in caplog.text


def test_process_noise_follows_each_gap():
    walk = track([f"{time},a,," for time in (0, 0.1, 0.2, 5)], model=scenario("random-walk", 2, (0, 0), 1))
    np.testing.assert_allclose(walk.covariances[:, 0, 0, 0], [1, 1.2, 1.4, 11])
    one, two = (
        track([f"{t},a,," for t in times], model=scenario(mean=(0, 1, 0, 2))) for times in ((0, 2), (0, 1, 2))
    )
    np.testing.assert_allclose(one.covariances[-1], two.covariances[-1], atol=1e-10)
    np.testing.assert_allclose(one.means[-1, 0], [2, 1, 4, 2])


@pytest.mark.parametrize("turns", [0, 1])
def test_bearings_across_the_cut_give_a_continuous_track(turns):
    ys = np.linspace(5, -5, 11)
    rows = [
        f"{k},a,{math.hypot(100, y)},{math.atan2(y, -100) + turns * math.tau * (y < 0)}"
        for k, y in enumerate(ys)
    ]
    result = track(
        rows,
        lone(kind="range-bearing", sigma=[0.1, 0.001]),
        scenario(mean=(-100, 0, 5, 0)),
        "time,sensor,range,bearing",
    )
    np.testing.assert_allclose(result.means[:, 0, 2], ys, atol=0.02)


def test_a_turn_rate_of_zero_written_in_integers_is_straight():
    model = scenario(
        "coordinated-turn", 0, (0, 3, 0, 4, 0), [1, 1, 1, 1, 1], {"q_turn": 0}, period=2, steps=3
    )
    np.testing.assert_allclose(primex.simulate(UNIT, model).truth[-1], [12, 3, 16, 4, 0])
    np.testing.assert_allclose(
        track(["0,a,,", "2,a,,"], model=model).means[-1, 0], [6, 3, 8, 4, 0], atol=1e-12
    )


@pytest.mark.parametrize("q", [0, [0, 3]])
def test_a_singular_process_noise_is_a_least_squares_line(q):
    times, xs = np.arange(40), np.random.default_rng(0).normal(size=40).cumsum()
    result = track(
        [f"{t},a,{x},0" for t, x in zip(times, xs, strict=True)], model=scenario(q=q, variance=1e8)
    )
    line = np.polynomial.Polynomial.fit(times, xs, 1)
    np.testing.assert_allclose(result.means[-1, 0, :2], [line(39), line(40) - line(39)], atol=1e-6)
    assert primex.simulate("ring8", scenario(q=q, mean=(0, 1, 0, 1))).truth[-1, 0] == pytest.approx(49)


@pytest.mark.parametrize(
    ("topology", "model", "key"),
    [
        (UNIT, scenario(variance=[1, 0, 1, 0]), "prior.variance"),
        (lone(kind="position", sigma=0), STILL, "nodes.a.sensor.sigma"),
        (lone(kind="position", sigma=1e-200), STILL, "nodes.a.sensor.sigma"),
        (lone(kind="position", covariance=[[1, 1], [1, 1]]), STILL, "nodes.a.sensor.covariance"),
    ],
)
def test_certainty_is_refused_by_its_key(topology, model, key):
    with pytest.raises(primex.InputError, match=key):
        primex.simulate(topology, model)


@pytest.mark.parametrize(
    "noise", [{"variance": [1, 1e308]}, {"sigma": [1, 1e308]}, {"covariance": [[1, 0], [0, 1e308]]}]
)
@pytest.mark.parametrize("gate", [{}, {"outlier_sigmas": 5}])
def test_a_huge_variance_marks_an_axis_unused(noise, gate):
    result = track(["0,a,2,999999", "1,a,4,"], lone(kind="position", **noise), STILL | gate, weighted=True)
    np.testing.assert_allclose(result.means[:, 0], [[1, 0], [2, 0]])
    np.testing.assert_allclose(result.covariances[-1, 0], np.diag([1 / 3, 1]))


def test_a_huge_prior_variance_means_unknown():
    result = track(
        ["0,a,7,0", "1,a,10,0"], model=scenario(q=0, mean=(50, 50, 0, 0), variance=[1e308, 1e308, 1, 1])
    )
    np.testing.assert_allclose(result.means[-1, 0, :2], [10, 3], atol=1e-5)


@pytest.mark.parametrize("offset", [0, 1e-300, 1e-9, 1e-5])
@pytest.mark.parametrize("kind", ["range", "bearing", "range-bearing", "range-bearing-elevation"])
def test_an_estimate_on_the_sensor_divides_by_no_zero(kind, offset):
    model = scenario(mean=(offset, 1, offset, 0, 0, 0), outlier_sigmas=3)
    rows = [f"{t},a,{t},0,0" for t in range(4)]
    result = track(rows, lone((0, 0, 0), kind=kind, sigma=0.01), model, "time,sensor,range,bearing,elevation")
    assert np.linalg.eigvalsh(result.covariances).min() > 0
    np.testing.assert_allclose(result.means[-1, 0, :4:2], [3, 0], atol=0.01)
    # Only an elevation tells z near the sensor's own level.
    assert abs(result.means[-1, 0, 4]) < (0.01 if "elevation" in kind else 0.1)


@pytest.mark.parametrize("method", ["primex-consensus", "primex-exact", "ci-optimal"])
def test_map_coordinates_lose_no_precision(method):
    def shifted(east, north):
        sites = {"a": (0, 0), "b": (30, 0), "c": (0, 30)}
        nodes = {
            n: {"position": [east + x, north + y], "sensor": {"kind": "range", "sigma": 0.01}}
            for n, (x, y) in sites.items()
        }
        nodes["d"] = {"sensor": {"kind": "position", "sigma": 0.02}}
        noise, rows = iter(np.random.default_rng(0).normal(0, 0.01, 1000)), []
        for t in range(60):
            x, y = 5 + 0.3 * t, 8 + 0.1 * t
            rows += [f"{t},{n},,,{math.dist((x, y), site) + next(noise)}" for n, site in sites.items()]
            rows += [f"{t},d,{east + x + next(noise)},{north + y + next(noise)},"] * (t % 5 == 4)
        network = {"links": [["a", "b"], ["b", "c"], ["c", "d"]], "nodes": nodes}
        model = scenario(q=0.01, mean=(east + 4, 0, north + 9, 0))
        return track(rows, network, model, "time,sensor,x,y,range", method=method).means - [east, 0, north, 0]

    np.testing.assert_allclose(shifted(500_000, 5_000_000), shifted(0, 0), rtol=0, atol=1e-6)


def test_only_the_steps_that_truth_covers_are_scored():
    truth = write("truth.csv", "time,x,y\n0.5,0,3\n2.5,0,7\n")
    result = track([f"{t},a,0,0" for t in range(5)], truth=truth)
    assert (result.summary["scored_steps"], result.summary["rmse"]) == (2, pytest.approx((4 + 6) / 2))
    assert result.summary["nees"] == pytest.approx((16 * 3 / 2 + 36 * 4 / 2) / 2)
    files = (
        "--topology",
        saved("t.toml", UNIT),
        "--scenario",
        saved("s.toml", STILL),
        "--measurements",
        "log.csv",
    )
    assert "only the 2 steps that the truth covers" in invoke("simulate", *files, "--truth", truth).stdout
    assert track(["0,a,0,0"]).summary["rmse"] is None


def test_a_year_without_readings_leaves_a_usable_filter():
    plan = plan_of(UNIT, scenario())
    far = plan.filter.predict(plan.prior(1), 3e7)
    np.testing.assert_allclose(far.covariance[0, 0], 3e7**3 / 3 + 100 * 3e7**2, rtol=1e-6)
    np.testing.assert_allclose(
        track(["0,a,0,0", "3e7,a,5,5", "30000001,a,6,5"], model=scenario()).means[-1, 0, :2],
        [6, 1],
        atol=1e-3,
    )


def test_duplicates_past_the_limit_on_readings_are_counted_once():
    result = track(["0,a,2,0"] * 1002)
    np.testing.assert_allclose(result.means, [[[1, 0]]])
    assert result.summary["ignored_readings"] == {"duplicate": 1001}
