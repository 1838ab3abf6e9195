"""Motion models: x' = f(x, dt) + noise, over any time step, in two or three dimensions."""

import itertools
import math
from abc import ABC, abstractmethod
from functools import cached_property, lru_cache
from typing import Any, ClassVar

import numpy as np
from numpy.typing import NDArray

from primex.estimation.angles import wrapped
from primex.estimation.derivatives import numerical_jacobian
from primex.estimation.stacks import Array
from primex.options import Options
from primex.registry import Registered, register

AXES = ("x", "y", "z")
_INSTANT = 1e-3
"""In seconds, for a derivative in time."""


class MotionModel(Registered, ABC):
    """How a target moves. For a new `[motion] kind`, write `move` and `noise` and `register` the class.

    `dimensions` is 2 or 3, and `options` holds the other keys of the scenario's `[motion]` table.
    `names` lists the state's n components, and `position` the indices of x, y and z among them.
    """

    role = "motion model"
    registry: ClassVar[dict[str, type[Any]]] = {}
    linear: ClassVar[bool] = False
    """Whether the Jacobian is the same at every state. Studies then carry many runs at once."""
    angles: tuple[str, ...] = ()
    """The state's components that wrap at ±π."""

    def __init__(self, dimensions: int, options: Options) -> None:
        self.dimensions = dimensions
        self.names = self.state_names(dimensions)
        self.position = [self.names.index(axis) for axis in AXES[:dimensions]]

    @classmethod
    def state_names(cls, dimensions: int) -> tuple[str, ...]:
        """Return the names of the state's components. They must include x, y and, in 3D, z."""
        return _per_axis(dimensions, ("", "v"))

    @abstractmethod
    def move(self, state: Array, dt: float) -> Array:
        """Return the state (n,) that `state` (n,) becomes after `dt` seconds, without noise."""

    @abstractmethod
    def noise(self, dt: float) -> Array:
        """Return Q (n, n), the covariance of the noise that `dt` seconds add. It may be singular."""

    def jacobian(self, state: Array, dt: float) -> Array:
        """Return F (n, n), the derivative of `move` at `state`. By default it is found numerically."""
        return numerical_jacobian(
            lambda x: self.move(x, dt), state, lambda a, b: wrapped(a - b, self.angle_rows)
        )

    @cached_property
    def position_rows(self) -> NDArray[np.intp]:
        """`position` as an array, with which NumPy indexes several times quicker."""
        return np.array(self.position)

    @cached_property
    def angle_rows(self) -> list[int]:
        """Where the `angles` are in the state."""
        return [self.names.index(name) for name in self.angles]


class _Kinematic(MotionModel):
    """On each axis, white noise of density q drives the last derivative: F and Q are I ⊗ block."""

    linear = True
    derivatives: ClassVar[tuple[str, ...]]

    def __init__(self, dimensions: int, options: Options) -> None:
        super().__init__(dimensions, options)
        self.q = np.array(options.numbers("q", dimensions, minimum=0))
        order = len(self.derivatives)
        # Each entry of F and Q, as a place in a list of the block's distinct values that ends with 0.
        axes, ranks = np.divmod(np.arange(dimensions * order), order)
        is_same_axis = axes[:, None] == axes
        self._in_transition = np.where(is_same_axis & (ranks >= ranks[:, None]), ranks - ranks[:, None], -1)
        self._in_noise = np.where(is_same_axis, ranks[:, None] * order + ranks, -1)
        self._q_of_rows = self.q[axes, None]
        self._factorials = [*enumerate(map(math.factorial, range(order)))]
        pairs = itertools.product(self._factorials[::-1], repeat=2)
        self._noise_terms = [(a + b + 1, (a + b + 1) * of_a * of_b) for (a, of_a), (b, of_b) in pairs]

    @classmethod
    def state_names(cls, dimensions: int) -> tuple[str, ...]:
        return _per_axis(dimensions, cls.derivatives)

    def move(self, state: Array, dt: float) -> Array:
        return self.jacobian(state, dt) @ state

    def jacobian(self, state: Array, dt: float) -> Array:
        # block[i, j] = dt^(j − i) / (j − i)!
        values = [dt**k / factorial for k, factorial in self._factorials]
        return np.array([*values, 0.0]).take(self._in_transition)

    def noise(self, dt: float) -> Array:
        # block[i, j] = dt^(a + b + 1) / ((a + b + 1) a! b!), where a and b count down to the last derivative
        values = [dt**power / divisor for power, divisor in self._noise_terms]
        Q: Array = np.array([*values, 0.0]).take(self._in_noise) * self._q_of_rows
        return Q


@register("constant-velocity")
class ConstantVelocity(_Kinematic):
    derivatives = ("", "v")


@register("random-walk")
class RandomWalk(_Kinematic):
    derivatives = ("",)


@register("constant-acceleration")
class ConstantAcceleration(_Kinematic):
    derivatives = ("", "v", "a")


KINEMATIC = (ConstantVelocity, RandomWalk, ConstantAcceleration)
"""For these, F(−dt) is the inverse of F(dt). A plugin's subclass may have changed that."""


@register("coordinated-turn")
class CoordinatedTurn(MotionModel):
    """A level turn at the rate `omega` (rad/s, counter-clockwise), which is estimated too."""

    def __init__(self, dimensions: int, options: Options) -> None:
        super().__init__(dimensions, options)
        self._straight = ConstantVelocity(dimensions, options)
        self.q_turn = options.number("q_turn", minimum=0)

    @classmethod
    def state_names(cls, dimensions: int) -> tuple[str, ...]:
        return (*ConstantVelocity.state_names(dimensions), "omega")

    def move(self, state: Array, dt: float) -> Array:
        return self._at_fixed_rate(state, dt) @ state

    def jacobian(self, state: Array, dt: float) -> Array:
        F = self._at_fixed_rate(state, dt)
        angle = state[-1] * dt
        velocity = complex(state[1], state[3])
        shift = dt * dt * _arc_slope(angle) * velocity
        turn = 1j * dt * np.exp(1j * angle) * velocity
        F[:4, -1] = shift.real, turn.real, shift.imag, turn.imag
        return F

    def noise(self, dt: float) -> Array:
        Q = np.pad(self._straight.noise(dt), (0, 1))
        Q[-1, -1] = self.q_turn * dt
        return Q

    def _at_fixed_rate(self, state: Array, dt: float) -> Array:
        # With v = vx + i vy: the position moves by dt · arc(ω dt) · v, and v turns by exp(i ω dt).
        angle = state[-1] * dt
        shift = dt * _arc(angle)
        turn = np.exp(1j * angle)
        F = np.eye(len(state))
        F[:-1, :-1] = self._straight.jacobian(state[:-1], dt)
        F[:4, 1] = shift.real, turn.real, shift.imag, turn.imag
        F[:4, 3] = -shift.imag, -turn.imag, shift.real, turn.real
        return F


def _arc(angle: float) -> complex:
    """(exp(iθ) − 1) / iθ, in a form that holds at θ = 0."""
    return complex(np.exp(0.5j * angle) * np.sinc(angle / math.tau))


def _arc_slope(angle: float) -> complex:
    if abs(angle) < 1e-3:
        return complex(-angle / 3 + angle**3 / 30, 0.5 - angle**2 / 8)
    return complex((np.exp(1j * angle) - _arc(angle)) / angle)


def _per_axis(dimensions: int, prefixes: tuple[str, ...]) -> tuple[str, ...]:
    return tuple(prefix + axis for axis in AXES[:dimensions] for prefix in prefixes)


def rates_of_change(motion: MotionModel, states: Array) -> Array:
    """The derivative in time of a state (n,), or of each of many (k, n)."""
    if motion.linear:
        rates: Array = states.dot(_rate_matrix(motion))
        return rates
    moved = np.apply_along_axis(motion.move, -1, states, _INSTANT)
    return wrapped((moved - states).T, motion.angle_rows).T / _INSTANT


@lru_cache(maxsize=8)
def _rate_matrix(motion: MotionModel) -> Array:
    n = len(motion.names)
    return (motion.jacobian(np.zeros(n), _INSTANT) - np.eye(n)).T / _INSTANT
