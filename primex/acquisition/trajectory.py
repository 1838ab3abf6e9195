"""The least-squares problem of acquisition: a short trajectory, and the readings taken along it.

The unknown u holds the state at the first knot, and then the whitened process noise from each knot to
the next. With the motion linearised, every state is affine in u, and many values of u go through at once.
"""

import itertools
from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from primex.acquisition.mirror import Mirror
from primex.estimation.angles import wrapped
from primex.estimation.gaussian import square_root
from primex.estimation.motion import MotionModel
from primex.estimation.reading import Reading
from primex.estimation.residuals import linearise_by_differences
from primex.estimation.sensor import Sensor
from primex.estimation.sensor_model import SensorModel
from primex.estimation.stacks import Array

_KNOTS = 6
"""Enough for a manoeuvre within the buffered readings. The work grows with the cube of this."""


class Observation(NamedTuple):
    sensor: Sensor
    reading: Reading
    time: float
    """In seconds after the present, and so mostly negative."""
    is_in_prior: bool
    """True if the prior has taken this reading in already."""


class Affine(NamedTuple):
    """The state G u + c."""

    G: Array
    c: Array

    def at(self, us: Array) -> Array:
        """The states (starts, n) of `us` (starts, unknowns)."""
        states: Array = us @ self.G.T + self.c
        return states


class _Group(NamedTuple):
    """Observations by one kind of sensor with the same rows, stacked."""

    models: list[tuple[SensorModel, slice]]
    components: list[int]
    """The parts of the state that they depend on."""
    W: Array
    values: Array
    G: Array
    c: Array
    Q: Array


class Trajectory:
    def __init__(
        self, motion: MotionModel, observations: Sequence[Observation], prior_time: float, nominal: Array
    ) -> None:
        """`nominal` (n,) or (knots, n) is where the motion is linearised."""
        self._motion = motion
        n = len(motion.names)
        times = sorted({observation.time for observation in observations})
        picks = np.linspace(0, len(times) - 1, _KNOTS).round().astype(int)
        self.times = sorted({prior_time, 0.0, *(times[k] for k in picks)})
        self.size = n * len(self.times)
        self._nominal = np.broadcast_to(nominal, (len(self.times), n))
        self.knots = [Affine(np.eye(n, self.size), np.zeros(n))]
        for k, time in enumerate(self.times[1:]):
            state, Q = self._moved(k, time)
            state.G[:, n * (k + 1) : n * (k + 2)] = square_root(Q)
            self.knots.append(state)
        self.now, self.at_prior = (self.knots[self.times.index(time)] for time in (0.0, prior_time))

        kinds: dict[object, dict[SensorModel, list[Observation]]] = {}
        for each in observations:
            model = each.sensor.model_for(each.reading)
            kind = type(model), model.columns, model.angles, len(each.sensor.rows_of(each.reading))
            kinds.setdefault(kind, {}).setdefault(model, []).append(each)
        self._groups = [*map(self._grouped, kinds.values())]
        self.observations = [each for models in kinds.values() for own in models.values() for each in own]
        self.rows = np.array([len(W) for group in self._groups for W in group.W])
        """How many residuals each observation has."""
        self._first_rows = np.cumsum(self.rows) - self.rows

    def through(self, states: Array) -> Array:
        """The u without process noise that leads to each of these present states (starts, n)."""
        n = states.shape[1]
        first = np.linalg.lstsq(self.now.G[:, :n], (states - self.now.c).T)[0]
        return np.pad(first.T, ((0, 0), (0, self.size - n)))

    def mirrored(self, u: Array, mirror: Mirror) -> Array:
        """The u (1, unknowns) whose path is nearest to the image of this one's, with the same noise."""
        position = self._motion.position
        n = len(self._motion.names)
        places = np.array([knot.at(u)[position] for knot in self.knots])
        G = np.vstack([knot.G[position, :n] for knot in self.knots])
        image = u.copy()
        image[:n] += np.linalg.lstsq(G, (mirror.reflected(places) - places).ravel())[0]
        return image[None]

    def residuals(self, us: Array) -> tuple[Array, Array]:
        """The whitened z − h (starts, rows), and the derivative of h by u (starts, rows, unknowns)."""
        residuals, jacobians = zip(*(_evaluated(group, us) for group in self._groups), strict=True)
        return np.concatenate(residuals, axis=1), np.concatenate(jacobians, axis=1)

    def squares(self, residuals: Array) -> Array:
        """Each observation's mean squared residual (starts, observations)."""
        squares: Array = np.add.reduceat(residuals * residuals, self._first_rows, axis=1) / self.rows
        return squares

    def _moved(self, knot: int, time: float) -> tuple[Affine, Array]:
        """The state at a time after a knot, and the covariance of the noise since then."""
        motion = self._motion
        G, c = self.knots[knot]
        x = self._nominal[knot]
        if not (dt := time - self.times[knot]):
            return self.knots[knot], np.zeros((len(x), len(x)))
        F = motion.jacobian(x, dt)
        step = wrapped(motion.move(x, dt) - x, motion.angle_rows)
        return Affine(F @ G, x + step + F @ (c - x)), motion.noise(dt)

    def _grouped(self, models: dict[SensorModel, list[Observation]]) -> _Group:
        observations = [each for own in models.values() for each in own]
        knots = np.searchsorted(self.times, [each.time for each in observations], "right") - 1
        moved = [self._moved(knot, each.time) for knot, each in zip(knots, observations, strict=True)]
        ends = [0, *itertools.accumulate(map(len, models.values()))]
        components = _components_read(observations[0].sensor.model)
        return _Group(
            list(zip(models, map(slice, ends, ends[1:]), strict=True)),
            components,
            np.array([each.sensor.whitener_for(each.reading) for each in observations]),
            np.array([each.reading.values[:, 0] for each in observations]).T,
            np.array([state.G for state, _ in moved]),
            np.array([state.c for state, _ in moved]),
            np.array([Q[components][:, components] for _, Q in moved]),
        )


def _evaluated(group: _Group, us: Array) -> tuple[Array, Array]:
    """The group's whitened residuals (starts, rows), and their Jacobian (starts, rows, unknowns)."""
    models, components, W, values, G, c, Q = group
    states = (G @ us.T + c[:, :, None]).swapaxes(0, 1)
    residuals, H = linearise_by_differences(models, values, states, components)
    # From here on: (observations, rows, starts, ...)
    count, rows = W.shape[:2]
    starts = len(us)
    v = W @ residuals.swapaxes(0, 1)
    B = W @ H.transpose(1, 0, 3, 2).reshape(count, len(H), -1)
    B = B.reshape(count, rows * starts, -1)
    # The process noise since the last knot counts as noise of the reading.
    shrink = 1 / np.sqrt(1 + (B @ Q * B).sum(axis=2, keepdims=True))
    v = v.ravel() * shrink.ravel()
    J = (B * shrink) @ G[:, components]
    return v.reshape(-1, starts).T, J.reshape(count * rows, starts, -1).swapaxes(0, 1)


@lru_cache(maxsize=256)
def _components_read(model: SensorModel) -> list[int]:
    """The position, and whatever else the model is found to depend on."""
    position = model.motion.position
    state = 1 + np.sqrt(np.arange(2.0, len(model.motion.names) + 2))
    state[position] += model.position[: len(position)]
    return sorted({*position, *np.flatnonzero(np.abs(model.jacobian(state)).sum(axis=0)).tolist()})
