"""A recorded log, checked whole before the run and replayed in time order."""

import math
from array import array
from collections.abc import Iterator, Mapping
from pathlib import Path

import numpy as np

from primex import limits
from primex.errors import InputError
from primex.estimation.sensor import Sensor
from primex.inputs.log_format import LogFormat
from primex.inputs.rows import Row, read_rows
from primex.inputs.steps import LogFeed, Step


class Recording(LogFeed):
    """Keeps its rows in flat arrays, so a million of them take tens of megabytes."""

    def __init__(self, path: Path, sensors: Mapping[str, Sensor], format: LogFormat) -> None:
        super().__init__(str(path), sensors, format.group_within)
        self._times, self._sensors, self._values, self._ends = (
            array("q"),
            array("i"),
            array("d"),
            array("q", [0]),
        )
        for time, sensor, values in read_rows(path, sensors, format):
            self._times.append(time)
            self._sensors.append(sensor)
            self._values.extend(values or ())
            self._ends.append(len(self._values))
        if not self._times:
            raise InputError(f"{path}: there are no rows under the header. Give a recording with readings.")
        self._order = np.argsort(self._times, kind="stable")
        self._starts = array("q")
        opened = -math.inf
        for position, row in enumerate(self._order):
            if self._times[row] > opened + self._span:
                self._starts.append(position)
                opened = self._times[row]
        self.length = len(self._starts)
        self.first_time, self.last_time = self._times[self._order[0]], int(opened)
        self._starts.append(len(self._times))
        # A step that could pass the limit on readings is tried now, so that it cannot end a run midway.
        for k in np.flatnonzero(np.diff(self._starts) > limits.READINGS_PER_SENSOR_AND_STEP).tolist():
            self._step_at(k)
        self.ignored.clear()

    def __iter__(self) -> Iterator[Step]:
        return map(self._step_at, range(self.length))

    def _step_at(self, k: int) -> Step:
        return self._step(map(self._row, self._order[self._starts[k] : self._starts[k + 1]].tolist()))

    def _row(self, k: int) -> Row:
        return Row(
            self._times[k], self._sensors[k], self._values[self._ends[k] : self._ends[k + 1]].tolist() or None
        )
