"""The built-in sensor kinds."""

import functools
import math
from types import SimpleNamespace
from typing import Any

import numpy as np

from primex.estimation.motion import AXES, MotionModel
from primex.estimation.sensor_model import SensorModel, vectorised
from primex.estimation.stacks import Array, PerRun, larger
from primex.options import Options
from primex.registry import register, register_unless_taken

# Closer than this (metres), the direction from sensor to target is rounding noise.
_COINCIDENT = 1e-6
_TINY = 1e-50
"""Stands in for a distance of 0, and its inverse square is still finite."""
# The functions of `math` that the formulas below use, for many states at once.
_ARRAY_MATH = SimpleNamespace(hypot=lambda *sides: functools.reduce(np.hypot, sides), atan2=np.arctan2)


@register("position")
class Position(SensorModel):
    linear = True
    needs_position = has_heading = False

    def __init__(self, position: Array, motion: MotionModel, options: Options) -> None:
        super().__init__(position, motion, options)
        self.columns = AXES[: motion.dimensions]

    @vectorised
    def measure(self, state: Array) -> Array:
        return state.take(self.motion.position_rows, 0)

    def jacobian(self, state: Array) -> Array:
        return np.eye(len(state))[self.motion.position]


class Polar(SensorModel):
    """Some of range, bearing and elevation, from the sensor to the target.

    A range reads scale · (true + noise) + bias, so sigma describes the corrected range. A bearing
    runs counter-clockwise from the sensor's heading, and an elevation upwards from the level plane.
    """

    tilt: Array | None = None
    """Turns a vector of the frame into the sensor's own level, where the Earth's curve makes that differ."""

    def __init__(self, position: Array, motion: MotionModel, options: Options) -> None:
        super().__init__(position, motion, options)
        self.angles = tuple(column for column in self.columns if column != "range")
        self.scale = 1.0
        self.bias = 0.0
        if "range" in self.columns:
            self.scale = options.number("scale", 1.0, positive=True)
            self.bias = options.number("bias", 0.0)
            self.noise_scales = [self.scale if column == "range" else 1.0 for column in self.columns]
        self.has_heading = "bearing" in self.columns
        if "bearing" in self.columns:
            self.heading = options.number("heading", 0.0)
            if abs(self.heading) > math.tau:
                options.fail("heading", f"{self.heading:g} is beyond 2π. Give it in radians.")
        if "elevation" in self.columns and len(position) == 2:
            options.fail("kind", "elevation needs a 3D scenario, or a z in the node's position. Give one.")

    @vectorised
    def measure(self, state: Array) -> Array:
        dx, dy, dz = self._offset_3d(state)
        maths = _maths_for(state)
        values = []
        for column in self.columns:
            if column == "range":
                values.append(self.scale * maths.hypot(dx, dy, dz) + self.bias)
            elif column == "bearing":
                values.append(maths.atan2(dy, dx) - self.heading)
            else:
                values.append(maths.atan2(dz, maths.hypot(dx, dy)))
        return np.array(values)

    @vectorised
    def jacobian(self, state: Array) -> Array:
        dx, dy, dz = self._offset_3d(state)
        hypot = _maths_for(state).hypot
        level = hypot(dx, dy)
        slant = hypot(dx, dy, dz)
        # On the sensor there is no direction: a zero row makes that value say nothing.
        per_level = (level > _COINCIDENT) / larger(level, _COINCIDENT)
        per_slant = (slant > _COINCIDENT) / larger(slant, _COINCIDENT)
        stretch = self.scale * per_slant
        H = np.zeros((len(self.columns), *state.shape))
        for row, column in enumerate(self.columns):
            if column == "range":
                slopes = dx * stretch, dy * stretch, dz * stretch
            elif column == "bearing":
                slopes = -dy * per_level**2, dx * per_level**2, 0.0 * level
            else:
                rise = dz * per_level * per_slant**2
                slopes = -dx * rise, -dy * rise, level * per_slant**2
            for component, slope in zip(self.motion.position, slopes, strict=False):
                H[row, component] = slope
        if self.tilt is not None:
            at = self.motion.position_rows
            H[:, at] = (H[:, at].swapaxes(1, -1) @ self.tilt).swapaxes(1, -1)
        return H

    def greatest_curvatures(self, state: Array, radius: PerRun) -> list[PerRun] | None:
        dx, dy, dz = self._offset_3d(state)
        hypot = _maths_for(state).hypot
        # If the sensor lies within the radius, no bound exists, and these values give a huge one.
        level = larger(hypot(dx, dy) - radius, _TINY)
        slant = larger(hypot(dx, dy, dz) - radius, _TINY)
        return [self.scale / slant if column == "range" else 2 / level**2 for column in self.columns]

    def _offset_3d(self, state: Array) -> list[Any]:
        if state.ndim == 1 and self.tilt is None and not self.is_over_curved_ground:
            # As `offset`, in plain Python, which is several times quicker for one state.
            at = self.motion.position
            site: list[float] = self.position.tolist()
            x, y, z = [*site, 0.0][:3]
            return [state.item(at[0]) - x, state.item(at[1]) - y, (state.item(at[2]) if at[2:] else 0.0) - z]
        offset = self.offset(state) if self.tilt is None else self.tilt @ self.offset(state)
        return [*(offset.tolist() if state.ndim == 1 else offset), 0.0][:3]


@register("range")
class Range(Polar):
    columns = ("range",)


@register("bearing")
class Bearing(Polar):
    columns = ("bearing",)


@register("range-bearing")
class RangeBearing(Polar):
    columns = ("range", "bearing")


@register("elevation")
class Elevation(Polar):
    columns = ("elevation",)


@register("bearing-elevation")
class BearingElevation(Polar):
    columns = ("bearing", "elevation")


@register("range-bearing-elevation")
class RangeBearingElevation(Polar):
    columns = ("range", "bearing", "elevation")


@register_unless_taken("tdoa")
class TimeDifference(SensorModel):
    """The distance to this node minus that to the reference, plus a bias, in metres."""

    columns = ("tdoa",)
    has_heading = False
    reference: Array
    """The reference's position, which the sensor sets for each reading."""

    def __init__(self, position: Array, motion: MotionModel, options: Options) -> None:
        super().__init__(position, motion, options)
        self.bias = options.number("bias", 0.0)

    @vectorised
    def measure(self, state: Array) -> Array:
        there = self._offset_from(self.reference, state)
        return _length(self.offset(state)) - _length(there) + self.bias

    @vectorised
    def jacobian(self, state: Array) -> Array:
        there = self._offset_from(self.reference, state)
        return _outwards(self, self.offset(state)) - _outwards(self, there)


@register_unless_taken("rssi")
class SignalStrength(SensorModel):
    """The log-distance law: power − 10 · exponent · log10(distance in metres), in dBm."""

    columns = ("rssi",)
    has_heading = False

    def __init__(self, position: Array, motion: MotionModel, options: Options) -> None:
        super().__init__(position, motion, options)
        self.power = options.number("power")
        self.exponent = options.number("exponent", 2.0, positive=True)

    @vectorised
    def measure(self, state: Array) -> Array:
        distance = np.maximum(_length(self.offset(state)), _COINCIDENT)
        strength: Array = self.power - 10 * self.exponent * np.log10(distance)
        return strength

    @vectorised
    def jacobian(self, state: Array) -> Array:
        offset = self.offset(state)
        slope = -10 * self.exponent / math.log(10) / larger(_maths_for(state).hypot(*offset), _COINCIDENT)
        H: Array = slope * _outwards(self, offset)
        return H


def possible_span(model: SensorModel, column: str) -> tuple[float, float]:
    """The least and the most that any target makes a built-in sensor read, without noise."""
    if isinstance(model, TimeDifference):
        ends = [[*place, 0.0][:3] for place in (model.position, model.reference)]
        return model.bias - math.dist(*ends), model.bias + math.dist(*ends)
    if isinstance(model, Polar) and column != "bearing":
        return (model.bias, math.inf) if column == "range" else (-math.pi / 2, math.pi / 2)
    return -math.inf, math.inf


def _maths_for(vectors: Array) -> Any:
    return math if vectors.ndim == 1 else _ARRAY_MATH


def _length(offset: Array) -> Array:
    length: Array = np.sqrt(np.add.reduce(offset * offset, 0, keepdims=True))
    return length


def _outwards(model: SensorModel, offset: Array) -> Array:
    """The derivative (1, n) of an offset's length."""
    H = np.zeros((1, len(model.motion.names), *offset.shape[1:]))
    length = _maths_for(offset).hypot(*offset)
    H[0, model.motion.position] = (
        offset[: model.motion.dimensions] / larger(length, _COINCIDENT) * (length > _COINCIDENT)
    )
    return H
