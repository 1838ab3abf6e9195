"""The library beside Stone Soup and FilterPy."""

import itertools

import numpy as np
from filterpy.kalman import KalmanFilter

import primex
from benchmarks.measure import alternate, report_ratio, timed
from benchmarks.stone_soup import consensus
from primex.estimation.reading import Reading
from primex.inputs.setup_files import load_scenario
from primex.plan import Plan
from primex.settings import Settings
from primex.simulation.target import Target


def paper_plan():
    return Plan.of(primex.load_topology("grid40"), load_scenario(None), Settings())


def paper_readings(plan, steps):
    return [
        {k: z[0].values for k, z in step.readings.items()}
        for step in itertools.islice(Target(plan, [0]), steps)
    ]


def stone_soup():
    plan = paper_plan()
    readings = paper_readings(plan, 50)
    np.testing.assert_allclose(consensus(plan.topology, readings), primex.simulate().means, rtol=0, atol=1e-8)
    primex.study(methods=["local"], runs=2, steps=2)
    theirs, single, study = alternate(
        lambda: timed(consensus, plan.topology, readings),
        lambda: timed(primex.simulate),
        lambda: timed(primex.study, methods=["primex-consensus"], rounds=7, runs=100),
    )
    report_ratio("Stone Soup / simulate, one run", theirs, single, "at least 20")
    report_ratio(
        "100 x Stone Soup / study of 100 runs", [100 * t for t in theirs], study, "at least 1,000", "s", 1
    )


def filterpy():
    plan = paper_plan()
    sensor, motion = plan.sensors["n00"], plan.scenario.motion
    readings = [read["n00"] for read in paper_readings(plan, 2000)]
    as_readings = [(Reading(z),) for z in readings]

    def ours(read_out):
        density = plan.prior(1)
        for z in as_readings:
            density = plan.filter.update(plan.filter.predict(density, 1.0), [(sensor, z)])
            if read_out:
                _ = density.mean, density.covariance
        return density.mean

    def theirs():
        kalman = KalmanFilter(4, 2)
        kalman.x, kalman.P = plan.start.mean[:, None], plan.start.covariance
        kalman.F, kalman.Q = motion.jacobian(plan.origin, 1.0), motion.noise(1.0)
        kalman.H, kalman.R = sensor.model.jacobian(plan.origin), 100 * np.eye(2)
        for z in readings:
            kalman.predict()
            kalman.update(z)
        return kalman.x[:, 0]

    np.testing.assert_allclose(ours(False), theirs(), rtol=1e-9)
    plain, read_out, peer = alternate(
        lambda: timed(ours, False), lambda: timed(ours, True), lambda: timed(theirs)
    )
    scale = 1e6 / len(readings)
    report_ratio("predict and update / FilterPy", plain, peer, "at most 1", "us", scale)
    report_ratio("the same, reading out mean and covariance / FilterPy", read_out, peer, "", "us", scale)
