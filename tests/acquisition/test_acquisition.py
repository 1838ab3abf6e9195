"""Finding a target from an unknown start, and finding it again."""

import itertools
import tomllib

import numpy as np
import pytest
from scipy.optimize import least_squares

import primex
from primex.acquisition.buffer import MOST_STEPS, BufferEntry, ReadingBuffer
from tests.support.commands import ROOT, run, simulated
from tests.support.folders import same_estimates, summary, write
from tests.support.networks import lone, saved, scenario
from tests.support.trials import KINDS, METHODS, trial

CASES = ROOT / "tests" / "cases" / "tracking"
RIGHT = {
    "unknown-start-ranges": 0.13,
    "unknown-start-bearings": 0.46,
    "radar-at-origin": 7.7,
    "anchors-in-a-plane": 0.055,
    "gap-then-lost": 0.054,
    "prior-far": 2,
    "ci-optimal-singular": 0.21,
    "sentinel-first": 0.054,
}
"""The error of a central filter that solves each update to convergence with SciPy."""
NO_PRIOR = {"motion": {"kind": "constant-velocity", "q": 0.01}}
SITES = {"a": (0, 0), "b": (20, 0), "c": (20, 15), "d": (0, 15)}


def anchors(names="abcd", kind="range", sigma=0.1):
    nodes = {n: {"position": list(SITES[n]), "sensor": {"kind": kind, "sigma": sigma}} for n in names}
    return {"links": [[a, b] for a, b in itertools.pairwise(names)], "nodes": nodes}


def ranges(rows):
    """A log of exact ranges, from rows of (time, sensor, the target's position)."""
    lines = (f"{t},{name},{np.hypot(*np.subtract(at, SITES[name]))}\n" for t, name, at in rows)
    return write("log.csv", "time,sensor,range\n" + "".join(lines))


def sigmas_off(result, truth):
    errors = result.means[:, :, ::2] - truth
    information = np.linalg.inv(result.covariances[:, :, ::2, ::2])
    return np.sqrt(np.einsum("kni,knij,knj->kn", errors, information, errors))


def case(name, change=(), **settings):
    folder = CASES / name
    model = tomllib.loads((folder / "scenario.toml").read_text()) | dict(change)
    logs = {"measurements": folder / "measurements.csv", "truth": folder / "truth.csv"}
    return primex.simulate(folder / "topology.toml", model, **logs, **settings)


@pytest.mark.parametrize(
    ("name", "method"), [(name, m) for k, name in enumerate(RIGHT) for m in METHODS[k % 2 :: 2]]
)
def test_a_case_is_within_twice_its_right_value_and_honest(name, method):
    result = case(name, method=method)
    settled, intervals = np.ones(len(result.times), bool), np.diff(result.times)
    for start in (0, *np.flatnonzero(intervals > 5 * np.median(intervals)) + 1):
        settled[start : start + 10] = False
    truth = result.truth[:, None, ::2]
    errors = np.sqrt(((result.means[:, :, ::2] - truth) ** 2).sum(axis=2).mean(axis=1))
    assert errors[settled].mean() < 2 * RIGHT[name]
    assert (sigmas_off(result, truth) > 5).mean() <= 0.05


@pytest.mark.parametrize(("name", "textbook"), [("gap-then-lost", 6.09), ("sentinel-first", 262)])
def test_without_acquisition_the_textbook_filter_is_left(name, textbook):
    assert case(name, {"acquire": False}).summary["rmse"] == pytest.approx(textbook, rel=2e-3)


@pytest.mark.parametrize("seed", range(len(KINDS)))
def test_no_random_trial_is_lost(seed):
    problem = trial(seed)
    assert not problem.is_lost(problem.run())


@pytest.mark.long
@pytest.mark.parametrize("method", ["primex-consensus", "primex-exact"])
@pytest.mark.parametrize("hardship", ["one round", "loss", "one way", "late"])
def test_a_search_survives_a_poor_network(method, hardship):
    problem = trial(
        7, start="none", in_turn=False, gap=1000, dimensions=2, garbage=False, overhead=False, method=method
    )
    problem.topology["directed"] = hardship == "one way"
    problem.topology["links"][-1].reverse()
    if hardship == "late":
        problem.scenario["faults"] = [{"node": "hub", "to": 3.5 * problem.about["period"]}]
    settings = {"one round": {"rounds": 1}, "loss": {"drop": 0.3}}.get(hardship, {})
    assert not problem.is_lost(problem.run(**settings))


def test_the_first_fix_is_the_least_squares_position():
    measured = np.hypot(*(np.array([*SITES.values()]) - [7, 5.5]).T) + np.array([0.1, 0, -0.1, 0])
    rows = "".join(f"0,{name},{z}\n" for name, z in zip(SITES, measured, strict=True))
    result = primex.simulate(anchors(), NO_PRIOR, measurements=write("log.csv", "time,sensor,range\n" + rows))
    best = least_squares(lambda x: (np.hypot(*(np.array([*SITES.values()]) - x).T) - measured) / 0.1, [9, 9])
    np.testing.assert_allclose(result.means[0, :, ::2], np.tile(best.x, (4, 1)), atol=0.02)
    np.testing.assert_allclose(
        result.covariances[0, 0, ::2, ::2].diagonal(),
        np.linalg.inv(best.jac.T @ best.jac).diagonal(),
        rtol=0.3,
    )


@pytest.mark.parametrize("heard", ["a", "ab"])
def test_the_covariance_is_wide_until_the_readings_fix_a_position(heard):
    # With a and b alone, the mirror image that is nearer to the middle of the anchors is the wrong one.
    rows = [(k / 10, name, (7, -6)) for k in range(25) for name in (heard if k < 20 else "abcd")]
    result = primex.simulate(anchors(), NO_PRIOR, measurements=ranges(rows), method="primex-exact")
    spread = np.sqrt(result.covariances[:, :, ::2, ::2].trace(axis1=2, axis2=3))
    assert spread[:20].min() > 5
    assert spread[21:].max() < 0.3
    assert sigmas_off(result, [7, -6]).max() < 3


@pytest.mark.parametrize("side", [1, -1])
def test_between_mirror_images_the_prior_chooses(side):
    log = ranges([(k / 10, name, (7, 6)) for k in range(15) for name in "ab"])
    result = primex.simulate(anchors("ab"), scenario(q=0.01, mean=(10, 0, side, 0)), measurements=log)
    np.testing.assert_allclose(result.means[-1, :, ::2], [[7, 6 * side]] * 2, atol=0.1)


@pytest.mark.parametrize("method", METHODS)
def test_a_target_that_jumps_is_found_again(method):
    log = ranges([(k / 10, name, (4, 4) if k < 15 else (15, -9)) for k in range(25) for name in SITES])
    model = scenario(q=0.01, mean=(4, 0, 4, 0), variance=0.1, outlier_sigmas=4)
    result = primex.simulate(anchors(), model, measurements=log, method=method)
    assert np.abs(result.means[20:, :, ::2] - [15, -9]).max() < 0.1


def test_a_burst_of_garbage_from_the_only_sensor_is_ridden_out():
    rows = "".join(f"{k},a,{655.35 if 10 <= k < 14 else k},0\n" for k in range(20))
    model = scenario(q=0.01, mean=(0, 1, 0, 0), variance=1, outlier_sigmas=4)
    log = write("log.csv", "time,sensor,x,y\n" + rows)
    result = primex.simulate(lone(kind="position", sigma=0.5), model, measurements=log)
    np.testing.assert_allclose(result.means[:, 0, 0], range(20), atol=0.5)


@pytest.mark.long
def test_a_faulty_sensor_does_not_keep_the_network_searching():
    def extra_bytes(steps):
        model = scenario(q=0.01, mean=(4, 0, 4, 0), variance=0.1, outlier_sigmas=4)
        log = ranges([(k / 10, n, (60, 4) if n == "a" else (4, 4)) for k in range(steps) for n in SITES])
        results = [
            primex.simulate(anchors(), model | {"acquire": on}, measurements=log, method="primex-exact")
            for on in (True, False)
        ]
        np.testing.assert_allclose(results[0].means, results[1].means, atol=1e-9)
        return results[0].summary["bytes_sent"] - results[1].summary["bytes_sent"]

    assert 0 < extra_bytes(100) < 1.1 * extra_bytes(50)


def test_with_enough_rounds_exact_acquires_as_the_central_filter_does():
    exact, central = (case("gap-then-lost", method=m) for m in ("primex-exact", "centralized"))
    np.testing.assert_allclose(exact.means, central.means, atol=1e-9)


def test_a_turning_target_is_found_with_no_prior():
    model = {"motion": {"kind": "coordinated-turn", "q": 0.001, "q_turn": 1e-5}}
    path = [(10 + 5 * np.cos(k / 8), 7 + 5 * np.sin(k / 8)) for k in range(40)]
    log = ranges([(k / 2, name, at) for k, at in enumerate(path) for name in SITES])
    means = primex.simulate(anchors(), model, measurements=log).means[-1]
    np.testing.assert_allclose(means[:, [0, 2, 4]], [[*path[-1], 0.25]] * 4, atol=0.03)


PLUGIN = """
import numpy as np
import primex

@primex.register("echo")
class Echo(primex.SensorModel):
    columns = ("microseconds",)

    def measure(self, state):
        return np.array([2e6 * np.linalg.norm(self.offset(state)) / 343])

@primex.register("mean-of-all")
class MeanOfAll(primex.Node):
    def fuse(self, messages):
        densities = [self.density, *(message.density for message in messages)]
        self.density = primex.weighted_product(densities, [1 / len(densities)] * len(densities))
"""


@pytest.mark.long
@pytest.mark.parametrize("method", ["mean-of-all", "primex-exact"])
def test_real_processes_acquire_with_a_plugins_sensor_as_the_simulator_does(method):
    files = (
        "--topology",
        saved("t.toml", anchors(kind="echo", sigma=500)),
        "--plugin",
        write("mine.py", PLUGIN),
    )
    truthful = saved("truthful.toml", scenario(q=0.01, mean=(31, -1, -4, 1), steps=20, period=0.2))
    run("simulate", *files, "--scenario", truthful, "--out", "made")
    files += ("--measurements", "made/measurements.csv", "--truth", "made/truth.csv", "--method", method)
    files += ("--scenario", saved("s.toml", NO_PRIOR))
    run("launch", *files, "--out", "run")
    run("simulate", *files, "--out", "one")
    assert same_estimates("run", "one")
    assert summary()["bytes_sent"] == summary("one")["bytes_sent"]
    assert (summary()["rejected_messages"], summary()["absent"]) == ({}, {})
    assert summary()["rmse"] < 0.3


def test_a_linear_network_needs_no_prior():
    free = simulated("--scenario", saved("s.toml", {"motion": {"kind": "constant-velocity", "q": 25}}))
    assert free["rmse"] == pytest.approx(simulated()["rmse"], rel=0.1)


def test_a_search_that_nobody_hears_keeps_a_bounded_pool():
    pool = ReadingBuffer()
    for step in range(100):
        pool.add([BufferEntry(0, step, step, ())])
    assert pool.unsent == {entry[:2] for entry in pool.entries()}
    assert len(pool.unsent) == MOST_STEPS


@pytest.mark.parametrize("method", ["centralized", "primex-consensus"])
@pytest.mark.parametrize("start", [1.0, 2.0, -1.5])
def test_after_a_gap_two_ranges_near_their_own_line_do_not_settle_the_side(method, start):
    def place(t):
        return (6, start) if t < 100 else (1, -start)

    times = [*range(24), *range(124, 148)]
    log = ranges((t, "abcd"[t % 4], place(t)) for t in times)
    model = {"motion": {"kind": "constant-velocity", "q": 3e-5}}
    result = primex.simulate(anchors(sigma=0.03), model, measurements=log, method=method)
    assert sigmas_off(result, np.array([[place(t)] for t in times])).max() < 5
    assert result.summary["warnings"] == []


def in_map_coordinates(model, **settings):
    random, place = np.random.default_rng(0), np.array([500_000, 5_700_000])
    nodes = {name: {"sensor": {"kind": "position", "sigma": 2}} for name in "abcd"}
    lines = ("{},{},{},{}\n".format(t, "abcd"[t % 4], *random.normal(place, 2)) for t in range(80))
    log = write("log.csv", "time,sensor,x,y\n" + "".join(lines))
    return primex.simulate(anchors() | {"nodes": nodes}, model, measurements=log, **settings), place


@pytest.mark.parametrize("settings", [{"rounds": 1}, {"method": "local"}, {"free_running": True}])
def test_with_no_prior_a_node_that_has_heard_nothing_allows_for_map_coordinates(settings):
    assert sigmas_off(*in_map_coordinates(NO_PRIOR, **settings)).max() < 5


@pytest.mark.parametrize("prior", [{}, {"prior": {"mean": [0, 0, 0, 0], "variance": 1e15}}])
def test_the_first_reading_is_not_judged_against_an_unknown_start(prior):
    result, _ = in_map_coordinates(NO_PRIOR | prior)
    assert all(0.3 < sensor["nis"] < 1.7 for sensor in result.summary["sensors"].values())
    assert result.summary["warnings"] == []


def test_a_precise_linear_plugin_that_reads_along_a_slant_needs_no_prior(monkeypatch):
    class Along(primex.SensorModel):
        columns, linear = ("along",), True

        def measure(self, state):
            return np.array([state[::2] @ self.position])

    monkeypatch.setitem(primex.SensorModel.registry, "along", Along)
    lines = (f"{t},{name},{np.dot(SITES[name], (t, 5))}\n" for t, name in enumerate("cbd" * 5))
    log = write("log.csv", "time,sensor,along\n" + "".join(lines))
    result = primex.simulate(anchors("bcd", "along", 0.25), NO_PRIOR, measurements=log)
    np.testing.assert_allclose(result.means[-1], [[14, 1, 5, 0]] * 3, atol=1e-3)


def test_after_a_long_silence_one_reading_that_disagrees_starts_a_search():
    def place(t):
        return (12, 3) if t < 100 else (3, 14)

    times = [*range(24), *range(124, 148)]
    log = ranges((t, "abcd"[t % 4], place(t)) for t in times)
    result = primex.simulate(
        anchors(), {"motion": {"kind": "constant-velocity", "q": 1e-5}}, measurements=log
    )
    off = sigmas_off(result, np.array([[place(t)] for t in times]))
    # Three readings in a row from one sensor would take nine steps.
    assert off[24 + 4 :].max() < 5
    assert result.summary["times_lost"] == 1


def test_each_sparse_ping_gives_the_least_squares_place():
    """The prediction is too wide to linearise at, and adds next to nothing to the ping."""
    random = np.random.default_rng(1)
    sites = np.array([[400, 0], [420, 380], [-20, 400], [200, 150]])
    sensor = {"kind": "tdoa", "sigma": 1.0, "reference": "o"}
    nodes = {f"s{k}": {"position": at, "sensor": sensor} for k, at in enumerate(sites.tolist())}

    def misfit(place, values):
        return np.hypot(*(place - sites).T) - np.hypot(*place) - values

    places = [150, 200] + random.normal(0, 30, (12, 2)).cumsum(axis=0) / 2
    pings = [misfit(place, random.normal(size=4)) for place in places]
    rows = [
        {"time": 80 * step, "sensor": name, "tdoa": value}
        for step, values in enumerate(pings)
        for name, value in zip(nodes, values, strict=True)
    ]
    topology = {"nodes": nodes | {"o": {"position": [0, 0]}}}
    motion = {"motion": {"kind": "constant-velocity", "q": 0.05}}
    result = primex.simulate(topology, motion, measurements=rows, method="centralized")
    best = [
        least_squares(misfit, place, args=[values]).x for place, values in zip(places, pings, strict=True)
    ]
    np.testing.assert_allclose(result.means[:, 0, ::2], best, atol=0.1)
