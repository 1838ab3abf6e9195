"""What is lost when time differences share a reference. docs/reference/sensors.md quotes these figures."""

import numpy as np
import pytest
from filterpy.kalman import ExtendedKalmanFilter

from tests.support.field import node, replay, table
from tests.support.networks import scenario

STEPS, ARRIVAL, Q = 600, 0.5, 0.5
ANGLES = np.arange(6) * np.pi / 3
ANCHORS = 50 * np.column_stack([np.cos(ANGLES), np.sin(ANGLES)])


def differences(place):
    distances = np.linalg.norm(place - ANCHORS, axis=1)
    return distances[1:] - distances[0]


def slopes(place):
    outwards = (place - ANCHORS) / np.linalg.norm(place - ANCHORS, axis=1, keepdims=True)
    return outwards[1:] - outwards[0]


def test_the_shared_error_is_taken_for_independent_ones():
    rng = np.random.default_rng(0)
    path, errors = rng.normal(0, Q**0.5, (STEPS, 2)).cumsum(axis=0), rng.normal(0, ARRIVAL, (STEPS, 6))
    readings = np.array([differences(place) for place in path]) + errors[:, 1:] - errors[:, :1]
    peer, squares, normalised = ExtendedKalmanFilter(2, 5), [], []
    peer.x, peer.P, peer.Q, peer.R = np.zeros(2), np.eye(2) * Q, np.eye(2) * Q, ARRIVAL**2 * (np.eye(5) + 1)
    for place, z in zip(path, readings, strict=True):
        peer.update(z, slopes, differences)
        squares.append(((peer.x - place) ** 2).sum())
        normalised.append((peer.x - place) @ np.linalg.solve(peer.P, peer.x - place) / 2)
        peer.predict()

    sensor = {"kind": "tdoa", "sigma": ARRIVAL * 2**0.5, "reference": "r"}
    nodes = {"r": {"position": list(ANCHORS[0])}} | {
        n: node(list(at), **sensor) for n, at in zip("abcde", ANCHORS[1:], strict=True)
    }
    log = table([{"time": k, **dict(zip("abcde", z, strict=True))} for k, z in enumerate(readings)])
    truth = table([{"time": k, "x": x, "y": y} for k, (x, y) in enumerate(path)]) + "\n"
    summary = replay(nodes, log, scenario("random-walk", Q, (0, 0), Q), truth).summary
    figures = summary["overall_rmse"], np.mean(squares) ** 0.5, summary["nees"], np.mean(normalised)
    assert figures == pytest.approx((0.46, 0.39, 1.36, 1.00), abs=0.006)
