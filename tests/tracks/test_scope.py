"""Tracks that stay near their targets."""

import itertools
import json

import numpy as np
import pytest

import primex
from primex.inputs.setup_files import load_scenario, load_topology
from primex.runs.engine import Engine
from primex.runs.job import prepare
from primex.settings import Settings
from tests.support.commands import invoke, run, simulated
from tests.support.logs import write_log
from tests.support.networks import saved
from tests.support.site import MOTION, NAMED, SPACING, UNNAMED, logs, scattered, site

METHODS = ["primex-consensus", "primex-shares", "primex-exact"]
CORRIDOR = site(9, 2)
CROSSING = [[0, 10, 8, 0]]
FREE = {"free_running": True, "delay": 0.02, "jitter": 0.01}


def readers(data, result):
    """For each label, (steps, nodes): whether the node read it."""
    read = {label: np.zeros(track.means.shape[:2], bool) for label, track in result.tracks.items()}
    for row in data["measurements"]:
        read[row["target"]][row["time"], result.nodes.index(row["sensor"])] = True
    return read


def stepped(topology, scenario, data, **settings):
    """The simulator's nodes after each step."""
    job = prepare(load_topology(topology), load_scenario(scenario), Settings.checked(settings), **data)
    engine = Engine.simulating(job)
    seen = []

    class Look:
        def record(self, outcome):
            nodes = [seat.tracks for seat in engine._network._seats]
            led = [
                (own.label, node.name) for node in nodes for own in node.estimates() if node.leads(own.label)
            ]
            seen.append((sorted(led), {node.name: node.count() for node in nodes}))

    engine.run([Look()])
    return seen


@pytest.mark.parametrize("driver", [{}, FREE], ids=["rounds", "free"])
@pytest.mark.parametrize(("method", "metres"), [("primex-exact", 1e-6), ("primex-shares", 0.02)])
def test_a_node_that_reads_a_target_has_the_central_estimate(method, metres, driver):
    data = logs(CORRIDOR, CROSSING, 20, jolt=0.1)
    central = primex.simulate(CORRIDOR, NAMED, **data, method="centralized").tracks["t0"]
    result = primex.simulate(CORRIDOR, NAMED, **data, method=method, scope=2, **driver)
    read = readers(data, result)["t0"]
    track = result.tracks["t0"]
    assert read[:, -1].any()
    np.testing.assert_allclose(track.means[read], central.means[read], atol=metres)
    np.testing.assert_allclose(track.covariances[read], central.covariances[read], atol=metres)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("scope", [2, 3])
def test_exactly_the_nodes_within_the_scope_give_out_a_track(method, scope):
    data = logs(CORRIDOR, [*CROSSING, [150, 5, 0, 0]], 8, jolt=0.1)
    result = primex.simulate(CORRIDOR, NAMED, **data, method=method, scope=scope)
    cells = np.array([node["position"] for node in CORRIDOR["nodes"].values()]) / SPACING
    is_near = np.abs(cells[:, None] - cells).max(axis=2) <= scope
    for label, read in readers(data, result).items():
        np.testing.assert_array_equal(~np.isnan(result.tracks[label].means[:, :, 0]), read @ is_near)
    assert result.summary["gospa_missed"] == result.summary["gospa_false"] == 0
    assert result.summary["nees"] < 1.5


def test_consensus_is_as_good_at_the_readers_as_without_a_scope():
    data = logs(CORRIDOR, CROSSING, 20, jolt=0.1)
    everywhere, scoped = (primex.simulate(CORRIDOR, NAMED, **data, scope=scope) for scope in (0, 2))
    read = readers(data, scoped)["t0"]
    np.testing.assert_allclose(scoped.tracks["t0"].means[read], everywhere.tracks["t0"].means[read], atol=0.3)


@pytest.mark.parametrize("method", METHODS[1:])
def test_ranges_are_tracked_by_nodes_that_did_not_find_the_target(method):
    topology = site(9, 2, kind="range", sigma=0.3, reach=32.0)
    data = logs(topology, [[10, 10, 8, 0]], 18, reach=32, jolt=0.02)
    summary = primex.simulate(topology, NAMED, **data, method=method, scope=3).summary
    assert summary["overall_rmse"] < 1.1 * summary["centralized_overall_rmse"]
    assert summary["warnings"] == []


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    "upset", [{"drop": 0.3}, {"free_running": True, "delay": 1.3}], ids=["loss", "delay"]
)
def test_the_covariance_stays_honest_on_bad_links(method, upset):
    topology = site(4)
    summary = primex.simulate(
        topology, NAMED, **logs(topology, scattered(4), 8), method=method, scope=2, **upset
    ).summary
    assert summary["nees"] < 1.4
    assert summary["gospa_missed"] == 0


@pytest.mark.parametrize(("method", "driver"), [*zip(METHODS, [FREE, {}, {}], strict=True)])
def test_an_unnamed_target_keeps_its_label_across_the_site(method, driver):
    data = logs(CORRIDOR, CROSSING, 20, named=False, jolt=0.05)
    result = primex.simulate(CORRIDOR, UNNAMED, **data, method=method, scope=2, **driver)
    (track,) = result.tracks.values()
    is_held = ~np.isnan(track.means[:, :, 0])
    assert is_held[[0, -1]][:, [0, -1]].tolist() == [[True, False], [False, True]]
    assert result.summary["overall_rmse"] < 1.25 * result.summary["centralized_overall_rmse"]
    assert result.summary["nees"] < 1.4


@pytest.mark.parametrize("named", [True, False])
def test_one_node_leads_each_track_and_those_left_behind_forget_it(named):
    data = logs(CORRIDOR, [*CROSSING, [80, 5, 0, 0]], 19, named=named, jolt=0.02)
    seen = stepped(CORRIDOR, NAMED if named else UNNAMED, data, scope=2, window=4)
    for led, _ in seen[1:]:
        assert len(led) == len(dict(led)) == 2
    assert len({node for led, _ in seen for _, node in led}) > 5
    assert [seen[step][1]["a0_0"] for step in (1, -1)] == [1, 0]


def test_a_tag_that_pauses_is_kept_near_where_it_was():
    data = logs(CORRIDOR, [[10, 10, 0, 0], [150, 10, 0, 0]], 12, jolt=0)
    data["measurements"] = [
        row for row in data["measurements"] if row["target"] == "t1" or row["time"] in (0, 11)
    ]
    central = primex.simulate(CORRIDOR, NAMED, **data, method="centralized").tracks["t0"]
    track = primex.simulate(CORRIDOR, NAMED, **data, method="primex-exact", scope=2, window=4).tracks["t0"]
    np.testing.assert_allclose(track.means[-1, 0], central.means[-1, 0], atol=1e-6)


def test_a_lone_target_is_given_out_in_the_steps_in_which_it_is_read():
    data = logs(CORRIDOR, CROSSING, 6, named=False)
    truth = [{key: row[key] for key in ("time", "x", "y")} for row in data["truth"]]
    rows = [row for row in data["measurements"] if row["time"] != 3]
    scenario = {"motion": MOTION, "period": 1.0}
    result = primex.simulate(CORRIDOR, scenario, measurements=rows, truth=truth, scope=2, free_running=True)
    assert (~np.isnan(result.means[:, :, 0])).any(axis=1).tolist() == [True, True, True, False, True, True]
    assert result.summary["scored_steps"] == 5


def test_a_node_sends_the_same_on_a_longer_site():
    def bytes_sent(columns):
        topology = site(columns, 2)
        data = logs(topology, [[90, 10, 1, 0]], 5)
        return primex.simulate(topology, NAMED, **data, scope=2).summary["bytes_sent"]

    assert bytes_sent(10) == bytes_sent(200)


@pytest.mark.parametrize(
    ("sensor", "scope", "told"),
    [
        ({}, 1, "can read the same target, but are 2 links apart"),
        ({}, 2, None),
        ({"reach": None}, 1, "have read the same target at once, but are 2 links apart"),
        ({"reach": None}, 2, None),
        ({"field_of_view": 1.0, "heading": 1.571}, 1, None),
    ],
)
def test_a_scope_that_is_too_small_for_the_overlap_is_told_once(sensor, scope, told, caplog):
    topology = site(5, 1, **sensor)
    primex.simulate(topology, NAMED, **logs(topology, [[40, 3, 0, 0]], 3), scope=scope)
    warnings = [each for each in caplog.messages if "--scope" in each]
    assert len(warnings) == bool(told)
    assert all(told in each and "Use --scope 2" in each for each in warnings)


@pytest.mark.parametrize(
    ("arguments", "told"),
    [
        (["--scope=-1"], "--scope"),
        (["--scope=2", "--window=0"], "Set a --window"),
        (["--scope=2", "--method=ci-uniform"], "cannot keep a track"),
    ],
)
def test_what_cannot_have_a_scope_is_refused(arguments, told):
    assert told in " ".join(invoke("simulate", *arguments, status=2).stderr.split())


@pytest.mark.long
@pytest.mark.parametrize(("method", "named"), [("primex-shares", True), ("primex-exact", False)])
def test_processes_give_the_simulators_digits(method, named, tmp_path):
    topology = site(6, 1)
    data = logs(topology, [[0, 3, 9, 0], [100, -3, -2, 0]], 8, named=named)
    files = {"topology": saved("t.toml", topology), "scenario": saved("s.toml", NAMED if named else UNNAMED)}
    files |= {key: write_log(rows, f"{key}.csv") for key, rows in data.items()}
    arguments = [
        *itertools.chain(*((f"--{key}", file) for key, file in files.items())),
        "--scope=2",
        "--drop=0.1",
    ]
    alone = simulated(*arguments, "--method", method, "--out=one")
    many = json.loads(run("launch", *arguments, "--method", method, "--out=many", "--json").stdout)
    assert (tmp_path / "one/estimates.csv").read_text() == (tmp_path / "many/estimates.csv").read_text()
    assert (many["bytes_sent"], many["rejected_messages"]) == (alone["bytes_sent"], {})


def test_a_name_that_comes_back_elsewhere_does_not_take_the_prior_for_a_recent_one():
    corridor = site(16, 1)
    data = logs(corridor, [[0, 3, 8, 0], [0, -3, 0, 0]], 32, jolt=0.03)
    rows = [row for row in data["measurements"] if row["target"] == "t1" or not 2 < row["time"] < 30]
    scenario = NAMED | {"prior": {"mean": [0] * 4, "variance": [25, 16, 25, 16]}, "acquire": False}
    result = primex.simulate(corridor, scenario, measurements=rows, method="primex-exact", scope=2, window=4)
    track = result.tracks["t0"]
    mean = track.means[list(track.times).index(30), result.nodes.index("a12_0")]
    assert mean[1] == pytest.approx(8, abs=3)


def test_a_node_that_only_listens_holds_an_unnamed_track():
    row = site(3, 1)
    data = logs(row, [[5, 3, 2, 0]], 8, named=False, jolt=0.05)
    links = [*row["links"], *(link[::-1] for link in row["links"]), ["a1_0", "sink"]]
    topology = {"nodes": row["nodes"] | {"sink": {}}, "links": links, "directed": True}
    result = primex.simulate(topology, UNNAMED, **data, method="primex-shares", scope=2)
    (track,) = result.tracks.values()
    last = data["truth"][-1]
    assert track.means[-1, -1, ::2] == pytest.approx([last["x"], last["y"]], abs=3)
