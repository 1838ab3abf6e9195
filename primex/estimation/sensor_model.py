"""The base of all sensor models: z = h(x), with its Jacobian."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, ClassVar, TypeVar

import numpy as np

from primex.estimation import angles
from primex.estimation.derivatives import numerical_jacobian
from primex.estimation.earth import dropped
from primex.estimation.motion import MotionModel
from primex.estimation.stacks import Array, PerRun
from primex.options import Options
from primex.registry import Registered

_Measure = TypeVar("_Measure", bound=Callable[..., Array])


class SensorModel(Registered, ABC):
    """What a sensor reads. For a new sensor `kind`, write `columns` and `measure` and `register` the class.

    `position` is the sensor's place in metres, `motion` is the scenario's motion model, which names the
    state's components, and `options` holds the keys of the sensor's table in the topology.
    A reading that has its own pose gets a model of its own, built with that `position` and `heading`.
    """

    role = "sensor kind"
    registry: ClassVar[dict[str, type[Any]]] = {}
    columns: tuple[str, ...]
    """The names of a reading's values, as in a recording's header."""
    angles: tuple[str, ...] = ()
    """The columns that wrap at ±π."""
    linear: ClassVar[bool] = False
    """Whether the Jacobian is the same at every state. Studies then carry many runs at once."""
    needs_position: ClassVar[bool] = True
    """Whether a node with this sensor must say where it is."""
    has_heading = True
    """Whether the way that the sensor faces can matter to its readings."""
    heading = 0.0
    """Where the sensor faces, in radians counter-clockwise from +x."""
    noise_scales: float | list[float] = 1.0
    """What the sensor's calibration multiplies each column's noise by."""
    is_over_curved_ground = False
    """Set for a built-in kind at a place in degrees with an altitude, if the target is 2D."""

    def __init__(self, position: Array, motion: MotionModel, options: Options) -> None:
        self.position = position
        """With a 2D target it may still have a z, which is then the height above the target's plane."""
        self.motion = motion

    @abstractmethod
    def measure(self, state: Array) -> Array:
        """Return the reading (m,), one value for each column, of a target in `state` (n,), without noise."""

    def jacobian(self, state: Array) -> Array:
        """Return H (m, n), the derivative of `measure` at `state`. The default uses finite differences."""
        return numerical_jacobian(self.measure, state, lambda a, b: self.wrapped(a - b))

    def greatest_curvatures(self, state: Array, radius: PerRun) -> list[PerRun] | None:
        """For each column, a bound on its second derivatives within `radius` of the position, if known."""
        return None

    def offset(self, state: Array) -> Array:
        """Return the vector from the sensor to a target in `state`. It has the shape of `position`."""
        return self._offset_from(self.position, state)

    def _offset_from(self, place: Array, state: Array) -> Array:
        offset = offset_from(place, state.take(self.motion.position_rows, 0))
        return dropped(offset) if self.is_over_curved_ground and len(place) == 3 else offset

    def wrapped(self, values: Array) -> Array:
        """Return `values` (m, ...) with each angle brought into [−π, π)."""
        return angles.wrapped(values, [*map(self.columns.index, self.angles)]) if self.angles else values


def offset_from(place: Array, target: Array) -> Array:
    """From a place to one target (d,) or to many (d, k). A target without a z is at z = 0."""
    if len(place) > len(target):
        target = np.concatenate([target, np.zeros_like(target[:1])])
    return target - (place if target.ndim == 1 else place[:, None])


def vectorised(measure: _Measure) -> _Measure:
    """Mark a `measure` or a `jacobian` that also takes many states (n, k), and adds a last axis for them."""
    measure.takes_many = True  # type: ignore[attr-defined]
    return measure


def is_vectorised(model: SensorModel) -> bool:
    return hasattr(model.measure, "takes_many")


def takes_runs(model: SensorModel) -> bool:
    """Whether `linearised_for_runs` can serve this model."""
    return model.linear or (is_vectorised(model) and hasattr(model.jacobian, "takes_many"))


def linearised_for_runs(model: SensorModel, states: Array) -> tuple[Array, Array]:
    """These states' readings (m, runs), and H or a stack of them. A linear model sees one state only."""
    if not model.linear:
        return model.measure(states), model.jacobian(states).transpose(2, 0, 1)
    H = model.jacobian(states[:, 0])
    return model.measure(states[:, 0])[:, None] + H.dot(states - states[:, :1]), H


def measure_each(model: SensorModel, states: Array) -> Array:
    """The readings (m, k) of many states (n, k)."""
    if is_vectorised(model):
        return model.measure(states)
    return np.array([model.measure(state) for state in states.T]).T
