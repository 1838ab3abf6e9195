"""Runs that are carried together, each against the same seed simulated alone."""

import itertools
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import primex
from primex.estimation.stacks import inverses
from primex.inputs.setup_files import load_scenario, load_topology
from primex.methods.consensus import Consensus
from primex.studies import trial
from primex.studies.api import conduct
from primex.studies.batching import can_batch
from primex.studies.design import design_study
from primex.studies.store import StudyFolder
from primex.studies.workers import run_locally
from tests.support.networks import POSITION, plan_of, scenario

RUNS, STEPS = 6, 10
PLACES = {"a": [0, 0, 3], "b": [300, -40, 20], "c": [260, 280, 0], "d": [-50, 240, 9]}
RANGE = {"kind": "range", "sigma": 3.0}
NEAR = scenario(mean=(90, 8, 100, 5), variance=25.0, steps=STEPS)


def ring(sensor, **changes):
    """Four sensors and a relay."""
    nodes = {name: {"position": place, "sensor": sensor} for name, place in PLACES.items()} | {"e": {}}
    nodes = {name: node | changes.get(name, {}) for name, node in nodes.items()}
    return {"nodes": nodes, "links": [list(pair) for pair in itertools.pairwise("abcdea")]}


def design_of(topology, model, method="primex-consensus", runs=RUNS):
    return design_study(load_topology(topology), load_scenario(model), [method], [2], [0.0], runs, None, {})


@pytest.fixture
def compare(monkeypatch):
    """Requires a batch to equal separate runs, and returns how many of its runs had to be made alone."""

    def run(topology, model, method="primex-consensus"):
        design, alone, make = design_of(topology, model, method), [], trial._alone
        (task,) = design.tasks(design.cells[0])
        assert task.batched
        monkeypatch.setattr(trial, "_alone", lambda *given: alone.append(given) or make(*given))
        together = trial.run_task(replace(task, timed=False))
        count = len(alone)
        separate = trial.run_task(replace(task, timed=False, batched=False))
        for ours, theirs in zip(together[:6], separate[:6], strict=True):
            np.testing.assert_allclose(ours, theirs, rtol=1e-9)
        return count

    return run


@pytest.mark.parametrize(
    "topology",
    [
        ring(RANGE | {"scale": 1.1, "bias": 2.0}),
        ring({"kind": "bearing", "sigma": 0.02, "heading": 3.0}),
        ring({"kind": "range-bearing-elevation", "sigma": [3.0, 0.02, 0.05]}),
        ring({"kind": "tdoa", "sigma": 3.0, "reference": "a"}, a={"sensor": POSITION}),
        ring({"kind": "rssi", "sigma": 0.5, "power": -40.0}),
    ],
    ids=lambda topology: topology["nodes"]["b"]["sensor"]["kind"],
)
def test_each_kind_of_sensor_is_carried(compare, topology):
    assert compare(topology, NEAR) == 0


@pytest.mark.parametrize(
    "method", ["primex-gossip:weighted,trigger=aware", "primex-exact", "ci-uniform", "centralized", "local"]
)
def test_each_method_is_carried_with_the_outlier_rule_and_an_absence(compare, method):
    sensor = {"kind": "range-bearing", "sigma": [3.0, 0.02]}
    model = NEAR | {"outlier_sigmas": 1.5, "faults": [{"node": "b", "from": 2, "to": 5}]}
    assert compare(ring(sensor, a={"sensor": POSITION}), model, method) == 0


def test_a_moving_sensor_is_carried(compare):
    route = [{"time": 0, "position": [0, 0]}, {"time": 8, "position": [40, -90]}]
    assert compare(ring(RANGE, a={"position": [0, 0], "waypoints": route}), NEAR) == 0


def test_precise_readings_are_widened_as_in_a_single_run(compare):
    topology, model = ring(RANGE | {"sigma": 0.05}), NEAR
    assert compare(topology, model) < RUNS
    widened, plain = (
        primex.study(topology, model | {"acquire": on}, methods="centralized", runs=3) for on in (True, False)
    )
    assert widened[0]["rmse"] != pytest.approx(plain[0]["rmse"], rel=1e-4)


@pytest.mark.parametrize("method", ["primex-exact", "centralized"])
def test_only_the_runs_that_search_are_made_again(compare, method):
    model = scenario(q=4.0, mean=(-60, 12, 27, 0), variance=16.0, steps=STEPS)
    assert 0 < compare(ring({"kind": "bearing", "sigma": 0.02}), model, method) < RUNS


def test_a_linear_batch_notices_a_prior_that_is_far_off(compare):
    wrong = {"prior": {"mean": [5000, 0, 0, 0], "variance": 25.0}}
    assert compare(ring(POSITION, b=wrong), NEAR) == RUNS


def test_plugins_see_no_stack(monkeypatch, compare):
    class Child(Consensus):
        def fuse(self, messages):
            assert self.density.covariance.shape == (4, 4)
            super().fuse(messages)

    class Sum(primex.SensorModel):
        columns, linear = ("sum",), True

        def measure(self, state):
            assert state.shape == (4,)
            return np.array([state[0] + state[2] + 7])

        def jacobian(self, state):
            return np.array([[1.0, 0, 1, 0]])

    monkeypatch.setitem(primex.Node.registry, "child", Child)
    monkeypatch.setitem(primex.SensorModel.registry, "sum", Sum)
    own = {"sensor": {"kind": "sum", "sigma": 2.0}}
    assert compare(ring(POSITION, a=own), NEAR, "child") == 0
    assert compare(ring(RANGE, a=own), NEAR | {"outlier_sigmas": 2.0}) == 0
    assert not can_batch(plan_of(ring(RANGE), NEAR, method="child"))
    monkeypatch.setattr(Sum, "linear", False)
    assert not can_batch(plan_of(ring(RANGE, a=own), NEAR))


def test_a_cell_that_was_begun_run_by_run_keeps_its_parts():
    design = design_of(ring(RANGE), NEAR, runs=25)
    (cell,) = design.cells
    first, kept, last = design.tasks(cell, small=True)
    StudyFolder(Path("study"), design, False).save(kept, trial.run_task(replace(kept, batched=False)))
    done = []
    (resumed,) = conduct(
        design,
        lambda tasks: done.extend(tasks.values()) or run_locally(tasks, 1, ()),
        StudyFolder(Path("study"), design, False),
    )
    assert done == [first, last]
    (whole,) = conduct(design, lambda tasks: run_locally(tasks, 1, ()))
    assert resumed["rmse"] == pytest.approx(whole["rmse"], rel=1e-9)


@given(st.integers(0, 2**32), st.integers(1, 9))
def test_inverses_equal_lapacks_at_any_scale(seed, n):
    generator = np.random.default_rng(seed)
    roots, scales = generator.normal(size=(2, 3, n, n + 3)), 10 ** generator.uniform(-5, 5, n)
    matrices, units = roots @ roots.mT, np.outer(scales, scales)
    np.testing.assert_allclose(
        inverses(matrices * units) * units, np.linalg.inv(matrices), rtol=1e-7, atol=1e-9
    )
    with pytest.raises(np.linalg.LinAlgError):
        inverses(-matrices)
