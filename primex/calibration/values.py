"""A recording as arrays with a row for each value, and what the sensors would read on a track."""

import copy
import itertools
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from primex.estimation.reading import Reading
from primex.estimation.residuals import linearise
from primex.estimation.sensor import Sensor
from primex.estimation.sensor_model import SensorModel
from primex.estimation.sensor_models import TimeDifference
from primex.estimation.stacks import Array
from primex.inputs.steps import Step
from primex.plan import Plan

Mask = NDArray[np.bool_]
Indices = NDArray[np.intp]


class _Group(NamedTuple):
    """Readings that one model serves, with the same columns."""

    sensor: Sensor
    model: SensorModel
    reference: str | None
    columns: list[int]
    z: Array
    """(m, readings)"""
    rows: Indices
    """(columns, readings)"""


class Expected(NamedTuple):
    """For each row, in its own unit."""

    h: Array
    residual: Array
    H: Array


class Values:
    def __init__(self, plan: Plan, steps: Sequence[Step]) -> None:
        """Each step's `targets` is its one label."""
        self.plan = plan
        self.labels = [*dict.fromkeys(step.targets[0] for step in steps)]
        taken = [
            (number, plan.sensors[name], reading)
            for number, step in enumerate(steps)
            for name, readings in step.readings.items()
            for reading in readings
        ]
        rows = [
            (k, number, plan.sensor_index[sensor.name], column, steps[number].time + reading.delay)
            for k, (number, sensor, reading) in enumerate(taken)
            for column in sensor.rows_of(reading)
        ]
        self.readings, self.steps, self.sensors, self.columns, self.times = np.array(rows).T
        """For each row: the number of its reading, step, sensor and column, and its time."""
        numbers = {label: k for k, label in enumerate(self.labels)}
        self.targets = np.array([numbers[step.targets[0]] for step in steps])[self.steps]
        of_rows = [(*taken[k][1:], column) for k, _, _, column, _ in rows]
        self.z = np.array([reading.values.item(column, 0) for _, reading, column in of_rows])
        self.names = np.array([sensor.columns[column] for sensor, _, column in of_rows])
        self.is_angle = np.array([sensor.columns[c] in sensor.model.angles for sensor, _, c in of_rows])
        self.has_own_sigma = np.array([bool(each.sigma and each.sigma[c]) for _, each, c in of_rows])
        self.has_own_place = np.array([each.position is not None for _, each, _ in of_rows])
        self.has_own_heading = np.array([each.heading is not None for _, each, _ in of_rows])
        self.sigmas = np.array([sensor.noise_of(each, column) for sensor, each, column in of_rows])
        """As the plan or the reading states them."""
        pairs, self.series = np.unique(
            np.column_stack([self.sensors, self.columns]), axis=0, return_inverse=True
        )
        """A series is one column of one sensor."""
        self.series = self.series.ravel()
        self.series_keys = [(plan.sensor_list[sensor], column) for sensor, column in pairs.tolist()]
        self._index(taken)

    def __len__(self) -> int:
        return len(self.z)

    def expected(self, states: Array, shifts: Mapping[str, Array]) -> Expected:
        """At a state for each row. `shifts` move sensors, by their name."""
        found = Expected(np.empty(len(self)), np.empty(len(self)), np.empty(states.shape))
        for group in self._groups:
            self._fill(found, group, states, shifts)
        return found

    def slope(self, states: Array, shifts: Mapping[str, Array], nudges: Mapping[str, Array]) -> Array:
        """How each row's expected value changes if the sensors are shifted a little further."""
        further = {name: shifts.get(name, 0.0) + nudges.get(name, np.zeros(3)) for name in {*shifts, *nudges}}
        before, after = (
            Expected(np.zeros(len(self)), np.zeros(len(self)), np.zeros(states.shape)) for _ in "ab"
        )
        for group in self._groups:
            if group.sensor.name in nudges or group.reference in nudges:
                self._fill(before, group, states, shifts)
                self._fill(after, group, states, further)
        return self.wrapped(after.h - before.h)

    def wrapped(self, differences: Array) -> Array:
        turned = (differences + np.pi) % (2 * np.pi) - np.pi
        return np.where(self.is_angle & (np.abs(differences) > np.pi), turned, differences)

    def whitened(self, raw: Array) -> Array:
        """W times (rows, k). A row of W mixes in only the earlier rows of its own reading."""
        white: Array = self._bands[:, :1] * raw
        for back in range(1, self._bands.shape[1]):
            white[back:] += self._bands[back:, back, None] * raw[:-back]
        return white

    def _index(self, taken: Sequence[tuple[int, Sensor, Reading]]) -> None:
        sizes = np.bincount(self.readings)
        firsts = np.cumsum(sizes) - sizes
        self._bands = np.zeros((len(self), sizes.max()))
        grouped: dict[tuple[Sensor, SensorModel, str | None, tuple[int, ...]], list[int]] = {}
        for k, (_, sensor, reading) in enumerate(taken):
            columns = sensor.rows_of(reading)
            W = sensor.whitener_for(reading)
            for earlier, row in itertools.combinations_with_replacement(range(len(columns)), 2):
                self._bands[firsts[k] + row, row - earlier] = W[row, columns[earlier]]
            key = sensor, sensor.model_for(reading), reading.reference or sensor.reference, tuple(columns)
            grouped.setdefault(key, []).append(k)
        self._groups = [
            _Group(
                sensor,
                model,
                reference,
                [*columns],
                np.hstack([taken[k][2].values for k in own]),
                firsts[own] + np.arange(len(columns))[:, None],
            )
            for (sensor, model, reference, columns), own in grouped.items()
        ]

    def _fill(self, found: Expected, group: _Group, states: Array, shifts: Mapping[str, Array]) -> None:
        _, model, _, columns, z, rows = group
        if shifts:
            model = _shifted(group, shifts)
        if z.shape[1] == 1:  # A moving sensor has a model for each reading, and one state is quicker.
            h, residual, H = linearise(model, z[:, 0], states[rows[0, 0]])
            for column, row in zip(columns, rows[:, 0].tolist(), strict=True):
                found.h[row] = h[column]
                found.residual[row] = residual[column]
                found.H[row] = H[column]
            return
        h, residual, H = linearise(model, z, states[rows[0]].T)
        found.h[rows] = h[columns]
        found.residual[rows] = residual[columns]
        found.H[rows.T] = H[..., columns, :]


def _shifted(group: _Group, shifts: Mapping[str, Array]) -> SensorModel:
    model = copy.copy(group.model)
    if group.sensor.name in shifts:
        model.position = model.position + shifts[group.sensor.name][: len(model.position)]
    shift = shifts.get(group.reference or "")
    if isinstance(model, TimeDifference) and model.reference is not None and shift is not None:
        model.reference = model.reference + shift[: len(model.reference)]
    return model
