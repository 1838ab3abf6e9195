"""Where the target really was, from a file, interpolated linearly."""

import logging
import math
from array import array
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from primex.errors import InputError, quoted
from primex.estimation.angles import wrapped
from primex.estimation.metrics import TrueState
from primex.estimation.motion import AXES
from primex.inputs.cells import format_time
from primex.inputs.far_times import on_the_clock
from primex.inputs.log_format import LogFormat
from primex.inputs.places import NoFix, Places
from primex.inputs.table import Cells, Table
from primex.inputs.times import FirstDay
from primex.inputs.units import ANGLE, quantity_of
from primex.networks.geodesy import Frame

log = logging.getLogger(__name__)


class Truth:
    """Needs x and y. Other parts of the state are used if every row has them."""

    def __init__(
        self,
        path: Path,
        names: Sequence[str],
        format: LogFormat,
        day: FirstDay | None = None,
        frame: Frame | None = None,
        angles: Sequence[str] = (),
    ) -> None:
        self.source = str(path)
        # A general --header describes the recordings, whose columns are not the truth's.
        self._table = table = Table(path, "time", replace(format, header=()).for_file(self.source))
        read_time = table.times(day)
        axes = [names.index(axis) for axis in AXES if axis in names]
        places = Places(table, table.find, frame or Frame(None, None), len(axes), beside_degrees=True)
        places.require(2)
        others = {
            k: reader
            for k, name in enumerate(names)
            if k not in axes
            and (reader := table.optional(name, ANGLE if name in angles else quantity_of(name)))
        }

        def read(cells: Cells) -> tuple[int, list[float]]:
            try:
                place = places.read(cells)[0]
            except NoFix:
                place = [math.nan] * len(axes)
            return read_time(cells), place + [reader(cells) for reader in others.values()]

        all_times, flat = array("q"), array("d")
        for time, row in table.rows(read):
            all_times.append(time)
            flat.extend(row)
        times, values = np.asarray(all_times), np.full((len(all_times), len(names)), np.nan)
        values[:, [*axes, *others]] = np.asarray(flat).reshape(len(times), len(axes) + len(others))
        self.lacks_z = len(axes) == 3 and bool(np.isnan(values[:, axes[2]]).all())
        placed = ~np.isnan(values[:, axes[:2] if self.lacks_z else axes]).any(axis=1)
        if not placed.any():
            raise InputError(f"{path}: no row has a position. Add some, or leave out --truth.")
        self._tell(times[~placed], "have no position")
        placed[placed] = on_the_clock(times[placed], lambda _: self.source)
        times, values = times[placed], values[placed]
        complete = ~np.isnan(values).any(axis=0)
        self._components = np.flatnonzero(complete).tolist()
        self._angles = [row for row, k in enumerate(self._components) if names[k] in angles]
        for k in sorted(others.keys() - self._components):
            log.warning("%s: the column %s has gaps, so it is not used.", path, quoted(names[k]))
        self.times, first = np.unique(times, return_index=True)
        self._values = values[first][:, complete]
        differs = (values[:, complete] != self._values[self.times.searchsorted(times)]).any(axis=1)
        self._tell(times[differs], "give other values for the time of an earlier row")

    def tell_unused(self, span: tuple[int, int] | None) -> None:
        """Say which columns are not used, and how many rows lie outside the `span` of the recording."""
        self._table.tell_unused()
        if span:
            # The nearest row on each side serves the interpolation.
            before = int(self.times.searchsorted(span[0], "right")) - 1
            after = len(self.times) - int(self.times.searchsorted(span[1])) - 1
            if outside := max(before, 0) + max(after, 0):
                log.info(
                    "%s: %d row(s) lie outside the recording's times, and are not used.", self.source, outside
                )

    def _tell(self, times: NDArray[np.int64], why: str) -> None:
        if len(times):
            log.warning(
                "%s: %d row(s) %s, and are not used. The first is at time %s.",
                self.source,
                len(times),
                why,
                format_time(int(times[0])),
            )

    def at(self, time: int) -> TrueState | None:
        """The true state, or None outside the times that the file covers."""
        after = int(self.times.searchsorted(time))
        if after == len(self.times) or time < self.times[0]:
            return None
        values = self._values[after]
        if self.times[after] != time:
            start, end = self.times[after - 1 : after + 1].tolist()
            values = values + wrapped(self._values[after - 1] - values, self._angles) * (
                (end - time) / (end - start)
            )
        return TrueState(self._components, values[:, None])
