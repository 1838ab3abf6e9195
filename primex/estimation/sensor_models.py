"""Sensor models: z = h(x), with its Jacobian."""

import math
from abc import ABC, abstractmethod
from typing import Any, ClassVar

import numpy as np

from primex.estimation.derivatives import numerical_jacobian
from primex.estimation.gaussian import Array
from primex.estimation.motion import AXES, MotionModel
from primex.options import Options
from primex.registry import Registered, register

# Closer than this (metres), the direction from sensor to target is rounding noise.
_COINCIDENT = 1e-6


class SensorModel(Registered, ABC):
    """Subclass and `register` this for a new sensor `kind`. `options` holds the sensor's table."""

    role = "sensor kind"
    registry: ClassVar[dict[str, type[Any]]] = {}
    columns: tuple[str, ...]
    """The names of a reading's values, as in a recording's header."""
    angles: tuple[str, ...] = ()
    """The columns that wrap at ±π."""
    linear: ClassVar[bool] = False
    """Whether the Jacobian is the same at every state. Studies then carry many runs at once."""
    needs_position: ClassVar[bool] = True
    heading = 0.0
    noise_scales: float | list[float] = 1.0
    """What the sensor's calibration multiplies each column's noise by."""

    def __init__(self, position: Array, motion: MotionModel, options: Options) -> None:
        self.position = position
        self.motion = motion

    @abstractmethod
    def measure(self, state: Array) -> Array:
        """The reading (m,) that a target in this state (n,) gives without noise."""

    def jacobian(self, state: Array) -> Array:
        """H (m, n), the derivative of `measure`."""
        return numerical_jacobian(self.measure, state, lambda a, b: self.wrapped(a - b))

    def offset(self, state: Array) -> Array:
        """The vector from the sensor to the target."""
        return state[self.motion.position] - self.position

    def wrapped(self, values: Array) -> Array:
        """`values` (m, ...) with each angle brought into [−π, π)."""
        if self.angles:
            values = values.copy()
            for row in map(self.columns.index, self.angles):
                values[row] = (values[row] + math.pi) % math.tau - math.pi
        return values


@register("position")
class Position(SensorModel):
    linear = True
    needs_position = False

    def __init__(self, position: Array, motion: MotionModel, options: Options) -> None:
        super().__init__(position, motion, options)
        self.columns = AXES[: motion.dimensions]

    def measure(self, state: Array) -> Array:
        return state[self.motion.position]

    def jacobian(self, state: Array) -> Array:
        return np.eye(len(state))[self.motion.position]


class _Polar(SensorModel):
    """Some of range, bearing and elevation, from the sensor to the target.

    A range reads scale · (true + noise) + bias, so sigma describes the corrected range. A bearing
    runs counter-clockwise from the sensor's heading, and an elevation upwards from the level plane.
    """

    def __init__(self, position: Array, motion: MotionModel, options: Options) -> None:
        super().__init__(position, motion, options)
        self.angles = tuple(column for column in self.columns if column != "range")
        self.scale, self.bias = 1.0, 0.0
        if "range" in self.columns:
            self.scale, self.bias = options.number("scale", 1.0, positive=True), options.number("bias", 0.0)
            self.noise_scales = [self.scale if column == "range" else 1.0 for column in self.columns]
        if "bearing" in self.columns:
            self.heading = options.number("heading", 0.0)
            if abs(self.heading) > math.tau:
                options.fail("heading", f"{self.heading:g} is beyond 2π. Give it in radians.")
        if "elevation" in self.columns and motion.dimensions == 2:
            options.fail("kind", "elevation needs a 3D scenario. Give prior.mean a z axis.")

    def measure(self, state: Array) -> Array:
        dx, dy, dz = self._offset_3d(state)
        values = {
            "range": self.scale * math.hypot(dx, dy, dz) + self.bias,
            "bearing": math.atan2(dy, dx) - self.heading,
            "elevation": math.atan2(dz, math.hypot(dx, dy)),
        }
        return np.array([values[column] for column in self.columns])

    def jacobian(self, state: Array) -> Array:
        dx, dy, dz = self._offset_3d(state)
        level, slant = math.hypot(dx, dy), math.hypot(dx, dy, dz)
        # On the sensor there is no direction: a zero row makes that value say nothing.
        per_level = 1 / level if level > _COINCIDENT else 0.0
        per_slant = 1 / slant if slant > _COINCIDENT else 0.0
        stretch, tilt = self.scale * per_slant, dz * per_level * per_slant**2
        rows = {
            "range": (dx * stretch, dy * stretch, dz * stretch),
            "bearing": (-dy * per_level**2, dx * per_level**2, 0.0),
            "elevation": (-dx * tilt, -dy * tilt, level * per_slant**2),
        }
        H = np.zeros((len(self.columns), len(state)))
        H[:, self.motion.position] = [rows[column][: self.motion.dimensions] for column in self.columns]
        return H

    def _offset_3d(self, state: Array) -> list[float]:
        return [*self.offset(state).tolist(), 0.0][:3]


@register("range")
class Range(_Polar):
    columns = ("range",)


@register("bearing")
class Bearing(_Polar):
    columns = ("bearing",)


@register("range-bearing")
class RangeBearing(_Polar):
    columns = ("range", "bearing")


@register("elevation")
class Elevation(_Polar):
    columns = ("elevation",)


@register("bearing-elevation")
class BearingElevation(_Polar):
    columns = ("bearing", "elevation")


@register("range-bearing-elevation")
class RangeBearingElevation(_Polar):
    columns = ("range", "bearing", "elevation")
