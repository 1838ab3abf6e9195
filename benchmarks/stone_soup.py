"""`primex-consensus` with the novelty trigger, written on Stone Soup as one of its users would."""

from datetime import datetime, timedelta

import numpy as np
from stonesoup.models.measurement.linear import LinearGaussian
from stonesoup.models.transition.linear import CombinedLinearGaussianTransitionModel, ConstantVelocity
from stonesoup.predictor.kalman import KalmanPredictor
from stonesoup.types.detection import Detection, GaussianDetection
from stonesoup.types.hypothesis import SingleHypothesis
from stonesoup.types.state import GaussianState
from stonesoup.updater.chernoff import ChernoffUpdater
from stonesoup.updater.kalman import KalmanUpdater


def consensus(topology, readings, rounds=7, window=16):
    """Every node's mean at every step of the paper's scenario. `readings` holds {sensor: (x, y)} by step."""
    start = datetime(2000, 1, 1)
    model = LinearGaussian(ndim_state=4, mapping=(0, 2), noise_covar=100 * np.eye(2))
    predictor = KalmanPredictor(
        CombinedLinearGaussianTransitionModel([ConstantVelocity(25), ConstantVelocity(25)])
    )
    updater, chernoff = KalmanUpdater(model), ChernoffUpdater(LinearGaussian(4, (0, 1, 2, 3), np.eye(4)))
    states = {name: GaussianState([0.0, 100, 0, 100], 25 * np.eye(4), start) for name in topology.names}
    codes = dict.fromkeys(topology.names, 0)
    width, means = len(topology.sensors), []
    for step, read in enumerate(readings):
        now = start + timedelta(seconds=step)
        for name in topology.names:
            codes[name] = codes[name] << width & (1 << width * window) - 1
            if step:
                states[name] = predictor.predict(states[name], timestamp=now)
            if name in read:
                states[name] = updater.update(
                    SingleHypothesis(states[name], Detection(read[name], timestamp=now))
                )
                codes[name] |= 1 << topology.sensors.index(name)
        sent = {}
        for _ in range(rounds):
            messages = {name: (code, states[name]) for name, code in codes.items() if code != sent.get(name)}
            sent = dict(codes)
            for name in topology.names:
                for code, theirs in filter(None, map(messages.get, topology.sources[name])):
                    a, b = (codes[name] & ~code).bit_count(), (code & ~codes[name]).bit_count()
                    if b and a:
                        chernoff.omega = b / (a + b)
                        detection = GaussianDetection(theirs.state_vector, theirs.covar, timestamp=now)
                        states[name] = chernoff.update(SingleHypothesis(states[name], detection))
                    elif b:
                        states[name] = theirs
                    codes[name] |= code
        means.append([np.asarray(state.state_vector, dtype=float)[:, 0] for state in states.values()])
    return np.array(means)
