import json
import math
import re
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import primex
from benchmarks.health import well_modelled
from primex import limits
from primex.bus import control
from primex.bus.frames import BadMessage
from primex.calibration.health.diagnosis import diagnose
from primex.calibration.health.report import AcquisitionCounts, Report, figures
from primex.calibration.health.statistics import SensorHealth
from primex.estimation.gaussian import Gaussian
from primex.estimation.reading import Reading
from primex.plan import Plan
from primex_app.watch.screen import screen
from tests.support.commands import invoke
from tests.support.faults import is_rightly_named, planted
from tests.support.networks import saved

MOTION = {"kind": "constant-velocity", "q": 0.1}


def causes(result):
    return [each["cause"] for each in result.summary["warnings"]]


def lone_sensor():
    topology = {"links": [], "nodes": {"a": {"sensor": {"kind": "position", "sigma": 1}}}}
    plan = Plan.from_document({"topology": topology, "scenario": {"motion": MOTION}, "settings": {}}, "")
    return plan, SensorHealth(plan.sensors["a"], plan.scenario)


def observe(plan, health, values, track=None):
    predicted = Gaussian.from_moments([0, 3, 0, 0], np.eye(4) * 1e-6)
    reading = Reading(np.array(values, float)[:, None])
    health.observe([plan.filter.innovation(plan.sensors["a"], reading, predicted)], True, track)


@pytest.mark.parametrize("method", ["local", "centralized"])
def test_the_figures_are_those_of_a_textbook_filter(method):
    random, R = np.random.default_rng(0), np.array([[1.0, 0.4], [0.4, 2.0]])
    readings = random.normal(0, 1.2, (40, 2)).tolist()
    Path("m.csv").write_text(
        "time,sensor,x,y\n" + "".join(f"{t},a,{x},{y}\n" for t, (x, y) in enumerate(readings))
    )
    F, H = np.kron(np.eye(2), [[1, 1], [0, 1]]), np.kron(np.eye(2), [[1, 0]])
    Q = 0.1 * np.kron(np.eye(2), [[1 / 3, 1 / 2], [1 / 2, 1]])
    x, P, residuals, squares = np.zeros(4), np.eye(4), [], []
    for z in readings:
        S, r = H @ P @ H.T + R, z - H @ x
        residuals.append(r)
        squares.append(r @ np.linalg.solve(S, r))
        K = P @ H.T @ np.linalg.inv(S)
        x, P = F @ (x + K @ r), F @ (P - K @ H @ P) @ F.T + Q
    topology = {"links": [], "nodes": {"a": {"sensor": {"kind": "position", "covariance": R.tolist()}}}}
    scenario = {"motion": MOTION, "prior": {"mean": [0] * 4, "variance": 1}}
    own = primex.simulate(topology, scenario, measurements="m.csv", method=method).summary["sensors"]["a"]
    assert (own["readings"], own["judged"], own["discounted"]) == (40, 40, 0)
    assert own["nis"] == pytest.approx(np.mean(squares) / 2)
    assert [*own["mean_innovation"].values()] == pytest.approx(np.mean(residuals, axis=0))


@pytest.mark.parametrize(
    "fault",
    ["unit", "bias", "clock", "stuck", "sigma", "outliers", "all-sigma", "all-outliers", "q", "targets"],
)
def test_a_planted_fault_is_named(fault, caplog):
    trial = planted(fault, 1, steps=64, method="primex-consensus", count=4)
    trial.scenario["acquire"] = False  # A search for a track that a sensor drags about is slow.
    warnings = trial.run(rounds=2).summary["warnings"]
    assert is_rightly_named(fault, warnings), warnings
    assert [record.getMessage() for record in caplog.records] == [each["text"] for each in warnings]


def test_a_late_fault_is_told_while_the_run_goes_on():
    trial = planted("bias", 0, steps=400, begins=250, method="centralized", outlier_rule=False)
    trial.scenario["acquire"] = False
    [warning] = trial.run().summary["warnings"]
    assert (warning["cause"], warning["sensors"]) == ("bias", ["s1"])
    assert 250 < warning["step"] < 350


def test_all_ranges_in_millimetres():
    trial = planted("all-unit", 0, steps=12, method="centralized", count=4)
    trial.scenario["acquire"] = False
    [warning] = trial.run().summary["warnings"]
    assert "millimetres" in warning["text"]
    assert warning["sensors"] == ["s0", "s1", "s2", "s3"]


def test_two_that_disagree_are_both_named():
    [warning] = planted("bias", 1, steps=40, count=2, outlier_rule=False).run().summary["warnings"]
    assert (warning["cause"], warning["sensors"]) == ("disagreement", ["s0", "s1"])


def test_the_share_discounted_is_that_of_the_outliers():
    clean, spoilt = (planted(None, 1, steps=100, outlier_rule=True, method="centralized") for _ in "ab")
    for _, _, values in [row for row in spoilt.rows if row[1] == "s1"][5::10]:
        values["x"] += 20
    assert clean.run().summary["sensors"]["s1"]["discounted"] == 0
    summary = spoilt.run().summary
    assert (summary["sensors"]["s1"]["discounted"], summary["warnings"]) == (0.1, [])


@pytest.mark.parametrize("seed", [0, 1, 2, 3, 6, 12, 13, 14, 18])
def test_a_well_modelled_run_gets_no_warning(seed):
    assert causes(well_modelled(seed)) == []


@pytest.mark.parametrize("acquire", [True, False])
def test_a_prior_that_is_far_off(acquire):
    trial = planted(None, 1, steps=20, method="centralized", outlier_rule=False)
    trial.scenario |= {"acquire": acquire, "prior": {"mean": [500, 0, 0, 0], "variance": 1}}
    assert "prior" in causes(trial.run())


def test_a_track_that_is_lost_and_found():
    trial = planted(None, 1, steps=60, method="centralized", outlier_rule=True)
    for time, _, values in trial.rows:
        values["x"] += 100 * (time >= 4)
    summary = trial.run().summary
    assert summary["times_lost"] == 1
    assert any("lost and found again at step 2" in each["text"] for each in summary["warnings"])


def ranges(*places, **keys):
    sensor = {"kind": "range", "sigma": 0.1} | keys
    nodes = {f"s{k}": {"position": place, "sensor": sensor} for k, place in enumerate(places)}
    return {"nodes": nodes, "links": [[f"s{k}", f"s{k + 1}"] for k in range(len(places) - 1)]}


@pytest.mark.parametrize(
    ("topology", "start", "words"),
    [
        (ranges([0, 0], [10, 0]), [4, -5], "the prior's side, that of smaller y"),
        (ranges([0, 0], [0.02, 5], [0, 10]), [4, 5], "the prior's side, that of greater x"),
        (ranges([0, 0, 3], [9, 0, 3], [9, 7, 3], [0, 7, 3.02]), [4, 3, 1], "smaller z"),
        (ranges([0, 0], [10, 0], kind="rssi", sigma=4, power=-40), [4, 5], "ambiguous"),
        (ranges([0, 0]), [4, 5], "never fix a position"),
        (ranges([0, 0], [10, 0], [5, 4]), [4, 2], None),
        (ranges([0, 0], [10, 0], kind="bearing", sigma=0.01), [4, 5], None),
        (ranges([0, 0], [9, 0], [9, 7], [0, 7], kind="rssi", sigma=8, power=-40), [4, 5], None),
    ],
)
def test_layouts(topology, start, words):
    scenario = {"motion": MOTION, "prior": {"mean": np.kron(start, [1, 0]).tolist(), "variance": 0.01}}
    texts = [each["text"] for each in primex.simulate(topology, scenario, steps=1).summary["warnings"]]
    assert len(texts) == bool(words)
    assert all(words in text and "ambiguous" in text for text in texts)


def test_a_run_that_ends_acquiring():
    Path("m.csv").write_text("time,sensor,range\n0,s0,5\n1,s0,5.1\n2,s0,5.2\n")
    result = primex.simulate(ranges([0, 0], [10, 0], [5, 8]), {"motion": MOTION}, measurements="m.csv")
    assert causes(result) == ["acquiring"]
    assert (
        result.summary["sensors"]["s0"].items() >= {"readings": 3, "judged": 0, "steps_acquiring": 3}.items()
    )


def test_a_wrap_that_is_not_declared():
    @primex.register("wrapping")
    class Wrapping(primex.MotionModel):
        @classmethod
        def state_names(cls, dimensions):
            return ("x", "y", "course")

        def move(self, s, dt):
            return np.array(
                [s[0] + dt * np.cos(s[2]), s[1] + dt * np.sin(s[2]), math.remainder(s[2], math.tau)]
            )

        def noise(self, dt):
            return 0.01 * dt * np.eye(3)

    scenario = {"motion": {"kind": "wrapping"}, "prior": {"mean": [0, 0, 0], "variance": 0.1}}
    try:
        assert causes(primex.simulate("line5", scenario, steps=2)) == ["wrap"]
        Wrapping.angles = ("course",)
        assert causes(primex.simulate("line5", scenario, steps=2)) == []
    finally:
        del primex.MotionModel.registry["wrapping"]


@pytest.mark.parametrize(
    ("offset", "scale", "cause", "size"), [(0, 1, None, 0), (4, 1, "bias", 4), (0, 3, "sigma", 3)]
)
def test_a_node_alone_judges_its_sensor_from_several_tracks(offset, scale, cause, size):
    (plan, health), random = lone_sensor(), np.random.default_rng(1)
    for k in range(300):
        observe(plan, health, random.normal([0, offset], scale), track=k % 3)
    complaint = diagnose(health)
    assert (complaint and complaint.cause) == cause
    assert not cause or float(re.search(r"\d[\d.]*", complaint.text)[0]) == pytest.approx(size, rel=0.2)


@settings(max_examples=30, derandomize=True, deadline=None, database=None)
@given(st.lists(st.tuples(*[st.floats(-1e9, 1e9)] * 2), max_size=12), st.integers(0, 12))
def test_a_restart_changes_no_figure(readings, cut):
    (plan, whole), reports = lone_sensor(), []
    for life in (readings[:cut], readings[cut:]):
        health = SensorHealth(plan.sensors["a"], plan.scenario)
        for values in life:
            observe(plan, health, values)
            observe(plan, whole, values)
        frame = control.encode(Report(AcquisitionCounts(), health).message(), "", 0, 0)
        reports.append(Report.from_message(control.decode(frame).message, "a", plan))
        assert diagnose(reports[-1].sensor) == diagnose(health)
    joined, expected = (
        figures(reports[1].after(reports[0]).sensor, AcquisitionCounts()),
        figures(whole, AcquisitionCounts()),
    )
    assert joined.pop("mean_innovation") == pytest.approx(expected.pop("mean_innovation"), abs=1e-5)
    assert joined == pytest.approx(expected)


@pytest.mark.parametrize("spoil", [lambda b: b[:-8], lambda b: b"\xff" * len(b)])
def test_a_bad_report_is_rejected(spoil):
    plan, health = lone_sensor()
    good = Report(AcquisitionCounts(), health).message()
    with pytest.raises(BadMessage):
        Report.from_message(control.Health(good.searches, spoil(good.sums)), "a", plan)


def test_the_summary_the_screen_and_the_plot_show_the_worst_of_many():
    trial = planted("bias", 1, steps=20, count=15, outlier_rule=False)
    trial.scenario["acquire"] = False
    trial.run(method="local", steps=1)
    files = "--topology", saved("t.toml", trial.topology), "--scenario", saved("s.toml", trial.scenario)
    text = invoke(
        "simulate", *files, "--measurements", "trial.csv", "--method", "centralized", "--out", "run"
    ).stdout
    rows = [line.split() for line in text.splitlines() if line.endswith(("bias", "0      "))]
    assert rows[-12][:2] == ["s1", "20"]
    assert "other 3" in text

    summary, names = json.loads(Path("run/summary.json").read_text()), [*trial.topology["nodes"]]
    last = {"summary": summary, "step": 19, "nodes": {}, "rmse": None, "nees": None, "bytes_sent": 0}
    snapshot = {"plan": {"settings": summary}, "last": last, "names": names, "sensors": names, "steps": 20}
    snapshot |= {"history": [{"nis": 1.0}], "agents": {name: {"state": "present"} for name in names}}
    lines = screen(snapshot, 80, 23).plain.splitlines()
    assert len(lines) <= 23
    assert any(line.startswith("warning: The readings of sensor 's1'") for line in lines)

    invoke("plot", "run", "--out", "with.svg")
    assert "s1 (bias)" in Path("with.svg").read_text()
    Path("run/summary.json").write_text('{"sensors": {"s1": 3}}')
    assert "health is left out" in invoke("plot", "run", "--out", "without.svg").stderr


def test_a_target_at_another_height():
    topology = ranges([0, 0, 3], [9, 0, 2], [9, 7, 3], [0, 7, 2.5], sigma=0.03)
    scenario = {
        "motion": MOTION | {"q": 0.01},
        "period": 0.1,
        "acquire": False,
        "prior": {"mean": [3, 0.5, 2, 0.3], "variance": 1},
    }
    files = "--topology", saved("t.toml", topology), "--scenario", saved("s.toml", scenario | {"height": 0.5})
    # On seed 0 the target moves so little that a bias of each sensor fits as well.
    invoke("simulate", *files, "--seed", "1", "--out", "run")
    result = primex.simulate(topology, scenario, measurements="run/measurements.csv", method="centralized")
    [warning] = result.summary["warnings"]
    assert float(warning["text"].split("height = ")[1][:4]) == pytest.approx(0.5, abs=0.06)


@pytest.mark.parametrize("degrees", [30, 61, 120])
def test_the_mirror_warning_names_the_side_that_the_track_takes(degrees):
    along = np.array([math.cos(math.radians(degrees)), math.sin(math.radians(degrees))])
    places, target = np.outer([-10, 0, 10], along), 6 * along[::-1] * [1, -1]
    lines = (f"{t},s{k},{math.dist(target, at)}\n" for t in range(12) for k, at in enumerate(places))
    Path("m.csv").write_text("time,sensor,range\n" + "".join(lines))
    setup = ranges(*places.tolist()), {"motion": MOTION}
    result = primex.simulate(*setup, measurements="m.csv", method="centralized")
    side, axis = re.search(r"(greater|smaller) ([xy])", result.summary["warnings"][0]["text"]).groups()
    assert (result.means[-1, 0, result.state.index(axis)] > 0) == (side == "greater")


@pytest.mark.parametrize("seed", [16, 22])
def test_a_q_that_is_only_a_little_too_small_is_not_blamed_on_a_sensor(seed):
    trial = planted(None, seed, steps=100)
    trial.scenario["motion"]["q"] = 0.03
    assert [each["cause"] for each in trial.run(rounds=2).summary["warnings"]] == ["q"]


def test_a_sensor_forgets_only_its_oldest_track_when_there_are_too_many():
    plan, health = lone_sensor()
    for track in range(limits.TARGETS + 1):
        observe(plan, health, [1, 2], track)
    observe(plan, health, [1, 2], 1)
    assert health.repeats == 2
    observe(plan, health, [1, 2], 0)
    assert health.repeats == 1
