"""Unnamed targets in clutter: each method's GOSPA, and the central tracker beside Stone Soup's."""

import csv
import statistics
import time
from datetime import datetime, timedelta
from itertools import groupby
from operator import itemgetter
from pathlib import Path

import numpy as np
from stonesoup.dataassociator.neighbour import GNNWith2DAssignment
from stonesoup.deleter.time import UpdateTimeDeleter
from stonesoup.hypothesiser.distance import DistanceHypothesiser
from stonesoup.initiator.simple import MultiMeasurementInitiator
from stonesoup.measures import Mahalanobis
from stonesoup.models.measurement.linear import LinearGaussian
from stonesoup.models.transition.linear import CombinedLinearGaussianTransitionModel, ConstantVelocity
from stonesoup.predictor.kalman import KalmanPredictor
from stonesoup.tracker.simple import MultiTargetTracker
from stonesoup.types.detection import Detection
from stonesoup.types.state import GaussianState
from stonesoup.updater.kalman import KalmanUpdater

import primex
from benchmarks.measure import alternate, report, report_ratio
from primex.estimation.gospa import gospa, squared_distances

RECORDING = Path(__file__).parents[1] / "tests/cases/crowd"
SCENE = {
    "steps": 60,
    "motion": {"kind": "constant-velocity", "q": 4.0},
    "targets": {"associate": True, "speed": 60.0, "cutoff": 100.0, "count": 10},
}


def with_clutter(name, clutter):
    """A shipped network, with this clutter on every sensor."""
    document = primex.load_topology(name).document()
    nodes = {
        k: v | {"sensor": v["sensor"] | {"clutter": clutter}} if "sensor" in v else v
        for k, v in document["nodes"].items()
    }
    return document | {"nodes": nodes}


def stone_soup_tracker(measurements):
    """The positions of the confirmed tracks at each time. It takes each sensor's scan in turn."""
    model = LinearGaussian(ndim_state=4, mapping=(0, 2), noise_covar=100 * np.eye(2))
    predictor = KalmanPredictor(CombinedLinearGaussianTransitionModel([ConstantVelocity(4)] * 2))
    updater, start = KalmanUpdater(model), datetime(2000, 1, 1)
    associator = GNNWith2DAssignment(
        DistanceHypothesiser(predictor, updater, Mahalanobis(), missed_distance=4)
    )
    initiator = MultiMeasurementInitiator(
        GaussianState([0.0] * 4, np.diag([0.0, 60**2, 0.0, 60**2])),
        deleter=UpdateTimeDeleter(timedelta(seconds=0.5)),
        data_associator=associator,
        updater=updater,
        measurement_model=model,
        min_points=3,
    )

    def scans():
        for (seconds, _), rows in groupby(read(measurements), itemgetter("time", "sensor")):
            now = start + timedelta(seconds=float(seconds))
            yield now, {Detection([float(row["x"]), float(row["y"])], now, model) for row in rows}

    tracker = MultiTargetTracker(
        initiator, UpdateTimeDeleter(timedelta(seconds=1.5)), scans(), associator, updater
    )
    return {
        (now - start).total_seconds(): np.reshape([track.state_vector[[0, 2]] for track in tracks], (-1, 2))
        for now, tracks in tracker
    }


def read(path):
    with path.open(newline="") as file:
        return [*csv.DictReader(file)]


def replayed(method, **truth):
    files = RECORDING / "topology.toml", RECORDING / "scenario.toml"
    return primex.simulate(
        *files, measurements=RECORDING / "measurements.csv", method=method, **truth
    ).summary


def speed(scratch):
    """Each side reads the log and gives its tracks at every step. Times are of the processor."""

    def cpu(function, *arguments):
        began = time.process_time()
        function(*arguments)
        return time.process_time() - began

    log, targets, distances = RECORDING / "measurements.csv", read(RECORDING / "truth.csv"), []
    for seconds, tracks in stone_soup_tracker(log).items():
        there = [[float(row["x"]), float(row["y"])] for row in targets if float(row["time"]) == seconds]
        distances.append(gospa(squared_distances(tracks, np.reshape(there, (-1, 2))), 100.0).distance)
    ours = replayed("centralized", truth=RECORDING / "truth.csv")["gospa"]
    report("GOSPA of Stone Soup, and of centralized", f"{np.mean(distances):.1f} m, {ours:.1f} m")
    times = alternate(lambda: cpu(stone_soup_tracker, log), lambda: cpu(replayed, "centralized"), repeats=3)
    report_ratio("Stone Soup / centralized", *times, "at least 10")


def methods(scratch):
    def seeded(topology, scenario):
        return lambda method: [
            primex.simulate(topology, scenario, method=method, seed=k).summary for k in range(3)
        ]

    scenes = {
        "crowd": lambda method: [replayed(method, truth=RECORDING / "truth.csv")],
        "scenes on its network": seeded(RECORDING / "topology.toml", SCENE),
        "harbour": seeded("harbour", "harbour"),
        "harbour with a clutter of 40": seeded(with_clutter("harbour", 40.0), "harbour"),
    }
    for name, runs_of in scenes.items():
        for method in ("primex-exact", "primex-shares", "primex-consensus"):
            runs = runs_of(method)
            own, central, size = (
                statistics.mean(run[key] for run in runs)
                for key in ("gospa", "centralized_gospa", "bytes_sent")
            )
            kilobytes = size / runs[0]["steps"] / 1e3
            report(f"{name}, {method}", f"{own:.1f} m against {central:.1f} m, {kilobytes:.0f} kB a step")


def crossings(scratch, runs=40):
    """Two targets at 10 m/s pass through one point at one time. One sensor reads each second, to 5 m."""
    network = {"nodes": {"a": {"sensor": {"kind": "position", "sigma": 5.0, "clutter": 0.0}}}, "links": []}
    scenario = {
        "motion": {"kind": "constant-velocity", "q": 1.0},
        "targets": {"associate": True, "speed": 10.0},
    }
    for degrees in (90, 30, 10):
        headings, wrong = np.exp(0.5j * np.radians([degrees, -degrees])), 0
        for seed in range(runs):
            noise = np.random.default_rng(seed).normal(0, 5, (41, 2, 2)) @ [1, 1j]
            places = np.outer(10 * np.arange(-20, 21), headings) + noise
            rows = [f"{time},a,{at.real},{at.imag}\n" for time, both in enumerate(places) for at in both]
            (log := scratch / "log.csv").write_text("time,sensor,x,y\n" + "".join(rows))
            tracks = primex.simulate(
                network, scenario, measurements=log, method="centralized"
            ).tracks.values()
            # Each target ends on the other side of y = 0.
            wrong += [track.means[0, 0, 2] * track.means[-1, 0, 2] < 0 for track in tracks] != [True, True]
        report(f"crossing at {degrees} degrees", f"labels swapped or lost in {wrong} of {runs} runs")
