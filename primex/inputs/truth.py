"""Where the target really was, from a file, interpolated linearly."""

import math
from array import array
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from primex.errors import InputError
from primex.estimation.metrics import TrueState
from primex.estimation.motion import AXES
from primex.inputs.cells import BadCell, Times
from primex.inputs.log_format import LogFormat
from primex.inputs.table import Table


class Truth:
    """Needs the position. Other parts of the state are used if every row has them."""

    def __init__(self, path: Path, names: Sequence[str], format: LogFormat) -> None:
        self.source = str(path)
        table = Table(path, "time", format.columns)
        at_time = table.require("time")
        axes = [k for k, name in enumerate(names) if name in AXES]
        columns = {
            k: table.require(name) if k in axes else table.column(name) for k, name in enumerate(names)
        }
        found = {k: position for k, position in columns.items() if position is not None}
        read_time = Times(table.source, table.numbers, format.time_unit).read
        times, flat = array("q"), array("d")
        for cells in table:
            try:
                time = read_time(cells[at_time])
                row = {k: table.numbers.read(cells[position]) for k, position in found.items()}
            except BadCell as error:
                table.fail(str(error))
            if not any(math.isnan(row[k]) for k in axes):
                times.append(time)
                flat.extend(row.values())
        if not times:
            raise InputError(f"{path}: no row has a position. Add some, or leave out --truth.")
        values = np.array(flat).reshape(len(times), len(found))
        complete = ~np.isnan(values).any(axis=0)
        self._components = [k for k, keep in zip(found, complete, strict=True) if keep]
        self.times, first = np.unique(times, return_index=True)
        self._values = values[first][:, complete]

    def at(self, time: int) -> TrueState | None:
        """The true state, or None outside the times that the file covers."""
        after = int(self.times.searchsorted(time))
        if after == len(self.times) or time < self.times[0]:
            return None
        values = self._values[after]
        if self.times[after] != time:
            start, end = self.times[after - 1 : after + 1].tolist()
            values = values + (self._values[after - 1] - values) * ((end - time) / (end - start))
        return TrueState(self._components, values[:, None])
