"""What is made of a run with several targets: figures, smoothing, fitting and studies."""

import json
from pathlib import Path

import numpy as np
import pytest
from matplotlib.text import Text

import primex
from primex.runs.store.stored import read_run
from primex_app.figures.track import track_figure
from tests.support.commands import invoke
from tests.support.folders import rows as table
from tests.support.logs import WANDER, network, simulated_rows, write_log
from tests.support.named import NAMES, NO_PRIOR, alone, assert_same, line_of, named_rows
from tests.support.networks import saved

SCENE = {"topology": "harbour", "scenario": "harbour", "steps": 6}


def run_folder(rows, *options):
    scenario = saved("s.toml", NO_PRIOR | {"origin": {"lat": 50.0, "lon": -1.0}})
    files = "--topology", saved("t.toml", line_of("position")), "--scenario", scenario
    invoke("simulate", *files, "--measurements", write_log(rows), *options, "--out", "run")
    return Path("run")


def test_a_crowd_has_every_label_once_and_none_over_another():
    places = np.random.default_rng(0).normal(0, 1, (60, 2)) * np.repeat([50, 5000], 30)[:, None]
    rows = [
        {"time": 0, "sensor": "a", "target": f"${k:03}$", "x": x, "y": y} for k, (x, y) in enumerate(places)
    ]
    figure = track_figure(read_run(run_folder(rows)))
    figure.draw_without_rendering()
    labels = [text for axes in figure.axes for text in axes.texts if text.get_text().startswith("$")]
    assert sorted(text.get_text() for text in labels) == [row["target"] for row in rows]
    boxes = [Text.get_window_extent(text) for text in labels]
    assert all(box.count_overlaps(boxes) == 1 for box in boxes)


def test_geojson_and_smoothing_keep_the_targets_apart():
    rows, truth = named_rows(steps=6)
    rows.append({"time": 6, "sensor": "a", "target": "once", "x": 1, "y": 2})
    folder = run_folder(rows, "--truth", write_log(truth, "truth.csv"))
    invoke("smooth", folder)
    invoke("plot", folder, "--out", "map.geojson")
    features = [each["properties"] for each in json.loads(Path("map.geojson").read_text())["features"]]
    assert [each["target"] for each in features if each["role"] == "truth"] == [*NAMES]
    assert [each["target"] for each in features if each["role"] == "estimate"] == [*NAMES, "once"]
    smoothed = primex.smooth(folder)
    for name in NAMES:
        assert_same(
            smoothed.tracks[name],
            primex.smooth(line_of("position"), NO_PRIOR, measurements=alone(rows, name)),
        )
    written = [float(row["x"]) for row in table(folder / "smoothed.csv") if row["target"] == "007"]
    assert written == smoothed.tracks["007"].means[:, 0].tolist()
    assert read_run(folder).smoothed_tracks.keys() == smoothed.tracks.keys()


def test_a_fit_pools_the_targets():
    rows = []
    for seed in range(4):
        own = simulated_rows(network([{"kind": "position", "sigma": 0.3}] * 2), WANDER, 60, seed)[0]
        rows += [row | {"target": seed, "x": row["x"] + 100 * seed} for row in own]
    fitted = primex.fit(network([{"kind": "position", "sigma": 5.0}] * 2), measurements=write_log(rows))
    np.testing.assert_allclose(
        [node["sensor"]["sigma"] for node in fitted.topology["nodes"].values()], 0.3, rtol=0.15
    )
    assert 0.5 < fitted.scenario["motion"]["q"] / WANDER["motion"]["q"] < 2


def test_unnamed_targets_are_not_smoothed():
    unnamed = NO_PRIOR | {"targets": {"associate": True}}
    with pytest.raises(primex.InputError, match="must know whose each reading is"):
        primex.smooth(line_of("position"), unnamed, measurements=write_log(named_rows(steps=3)[0]))


@pytest.mark.usefixtures("no_figures_in_this_process")
def test_a_study_of_a_scene_is_the_mean_of_its_runs_and_resumes():
    options = "--topology=harbour", "--scenario=harbour", "--steps=6", "--runs=2", "--method=centralized"
    assert "GOSPA" in invoke("study", *options, "--workers=1", "--out=study").stdout
    (row,) = table("study/results.csv")
    runs = [primex.simulate(**SCENE, method="centralized", seed=seed).summary for seed in range(2)]
    for key in ("gospa", "gospa_missed", "gospa_false", "gospa_localisation", "identity_switches", "rmse"):
        assert float(row[key]) == pytest.approx(np.mean([run[key] for run in runs]))
    assert "Resuming" in invoke("study", *options, "--workers=1", "--out=study").stderr
