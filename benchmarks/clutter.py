"""Unnamed targets as real sensors give them: the scenes, the time as targets grow, and Stone Soup's JPDA."""

import logging
import math
import statistics
import time
from datetime import datetime, timedelta
from itertools import groupby
from operator import itemgetter

import numpy as np
from stonesoup.dataassociator.neighbour import GNNWith2DAssignment
from stonesoup.dataassociator.probability import JPDA
from stonesoup.deleter.time import UpdateTimeDeleter
from stonesoup.hypothesiser.distance import DistanceHypothesiser
from stonesoup.hypothesiser.probability import PDAHypothesiser
from stonesoup.initiator.simple import MultiMeasurementInitiator
from stonesoup.measures import Mahalanobis
from stonesoup.models.measurement.linear import LinearGaussian
from stonesoup.models.transition.linear import CombinedLinearGaussianTransitionModel, ConstantVelocity
from stonesoup.predictor.kalman import KalmanPredictor
from stonesoup.tracker.simple import MultiTargetMixtureTracker
from stonesoup.types.detection import Detection
from stonesoup.types.state import GaussianState
from stonesoup.updater.kalman import KalmanUpdater

from benchmarks.measure import alternate, report, report_ratio
from primex.estimation.gospa import Identities, gospa, squared_distances
from tests.support import scenes

SEEDS = range(100, 105)
"""None of these had a part in choosing the tracker's constants."""
SCENES = {
    "six people in a room of 15 m²": scenes.room,
    "ten people in that room": lambda seed: scenes.room(seed, 10, 20),
    "three walkers, each hidden for 0.6 s": scenes.pillar,
    "three vehicles, often read twice": scenes.doubles,
    "three boats and sea clutter": scenes.sea,
    "eight boats, a time for each plot": scenes.sweep,
    "twelve targets, 66 false readings a scan": scenes.dense,
}


def scores(scratch):
    logging.disable(logging.WARNING)
    for name, make in SCENES.items():
        for method in ("centralized", "primex-shares"):
            runs = [make(seed).tracked(method).summary for seed in SEEDS]
            keys = "gospa", "idf1", "tracks", "identity_switches"
            means = [statistics.mean(run[key] for run in runs) for key in keys]
            warned = sum(bool(run["warnings"]) for run in runs)
            text = "GOSPA {:.3g} m, IDF1 {:.2f}, {:.1f} labels, {:.1f} switches".format(*means)
            report(f"{name}, {method}", f"{text}, {warned} of {len(runs)} runs warn")
    logging.disable(logging.NOTSET)


def processor_time(function, *arguments):
    began = time.process_time()
    function(*arguments)
    return time.process_time() - began


def _many(count, steps=12):
    """Two sensors see them all, and they are as far apart however many there are."""
    random = np.random.default_rng(0)
    times = np.arange(float(steps))
    radius = 170 * math.sqrt(count)
    paths = scenes.straight(random, times, count, radius, 4)
    rows = [
        row
        for now, places in zip(times, paths, strict=True)
        for name in "ab"
        for row in scenes.positions(random, now, name, scenes.detected(random, places, 0.95), 2)
    ]
    keys = {"kind": "position", "sigma": 2.0, "clutter": 0.1, "reach": 2 * radius}
    return scenes.scene({"a": (0j, keys), "b": (0j, keys)}, rows, [], [], 0.1, 4.0, 30.0)._replace(truth=None)


def growth(scratch):
    few, many = _many(100), _many(1000)
    for method in ("centralized", "primex-shares"):
        runs = (
            lambda scene=scene, method=method: processor_time(scene.tracked, method) / 12
            for scene in (many, few)
        )
        report_ratio(
            f"{method}, a step of 1,000 targets / of 100", *alternate(*runs, repeats=3), "at most 15"
        )


def stone_soup_jpda(scene, area, coast):
    """By time, each track's position. It is told the sigma, q, speed, detection and clutter."""
    sensor = next(iter(scene.topology["nodes"].values()))["sensor"]
    speed = scene.scenario["targets"]["speed"]
    model = LinearGaussian(ndim_state=4, mapping=(0, 2), noise_covar=sensor["sigma"] ** 2 * np.eye(2))
    motion = CombinedLinearGaussianTransitionModel([ConstantVelocity(scene.scenario["motion"]["q"])] * 2)
    predictor, updater, start = KalmanPredictor(motion), KalmanUpdater(model), datetime(2000, 1, 1)
    hypothesiser = PDAHypothesiser(
        predictor,
        updater,
        clutter_spatial_density=sensor["clutter"] / area,
        prob_detect=sensor["detection_probability"],
        prob_gate=0.9999,
    )
    initiator = MultiMeasurementInitiator(
        GaussianState([0.0] * 4, np.diag([0.0, speed**2, 0.0, speed**2])),
        deleter=UpdateTimeDeleter(timedelta(seconds=coast / 2)),
        data_associator=GNNWith2DAssignment(
            DistanceHypothesiser(predictor, updater, Mahalanobis(), missed_distance=4)
        ),
        updater=updater,
        measurement_model=model,
        min_points=3,
    )

    def scans():
        for (seconds, _), rows in groupby(scene.rows, itemgetter("time", "sensor")):
            now = start + timedelta(seconds=float(seconds))
            yield now, {Detection([float(row["x"]), float(row["y"])], now, model) for row in rows}

    deleter = UpdateTimeDeleter(timedelta(seconds=coast))
    tracker = MultiTargetMixtureTracker(initiator, deleter, scans(), JPDA(hypothesiser), updater)
    return {
        round((now - start).total_seconds(), 4): {track.id: track.state_vector[[0, 2], 0] for track in tracks}
        for now, tracks in tracker
    }


def _scored(scene, tracks):
    cutoff = scene.scenario["targets"]["cutoff"]
    identities, distances, switches = Identities(cutoff), [], 0
    truth = {now: [*rows] for now, rows in groupby(scene.truth, lambda row: round(float(row["time"]), 4))}
    for now, own in tracks.items():
        there = truth.get(now, [])
        targets = np.reshape([[float(row["x"]), float(row["y"])] for row in there], (-1, 2))
        squares = squared_distances(np.array([*own.values()], float).reshape(-1, 2), targets)
        distances.append(gospa(squares, cutoff).distance)
        switches += identities.record(squares, [*own], [row["target"] for row in there])
    return np.mean(distances), identities.idf1(), switches


def beside_stone_soup(scratch):
    """Both are told the same, the field's area and the coast included. Times are of the processor."""
    room = scenes.room(SEEDS[0], 6, 10).with_sensors(clutter=0.1, detection_probability=0.9)
    walls = [[0, 0], [5, 0], [5, 3], [0, 3]]
    sparse = scenes.dense(SEEDS[0], clutter=5.0)
    for name, scene, area, coast in (
        ("six people in a room", room.with_targets(region=walls, coast=1.0), 15.0, 1.0),
        ("twelve targets, 5 false readings a scan", sparse.with_targets(coast=3.0), math.pi * 1130**2, 3.0),
    ):
        summary = scene.tracked().summary
        text = "GOSPA {:.3g} m, IDF1 {:.2f}, {:g} switches".format
        report(f"{name}, Stone Soup", text(*_scored(scene, stone_soup_jpda(scene, area, coast))))
        report(f"{name}, centralized", text(summary["gospa"], summary["idf1"], summary["identity_switches"]))
        times = alternate(
            lambda own=(scene, area, coast): processor_time(stone_soup_jpda, *own),
            lambda scene=scene: processor_time(scene._replace(truth=None).tracked),
            repeats=1,
        )
        report_ratio(f"{name}, Stone Soup / centralized", *times)
