"""Where each target really was, from a file, interpolated linearly."""

import logging
import math
from array import array
from collections.abc import Iterable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from primex.errors import InputError, listed, quoted
from primex.estimation.angles import wrapped
from primex.estimation.metrics import TrueState
from primex.estimation.motion import AXES
from primex.estimation.reading import LONE
from primex.estimation.stacks import Array
from primex.inputs.formats.opening import open_table
from primex.inputs.logs.far_times import on_the_clock
from primex.inputs.logs.naming import name_reader
from primex.inputs.logs.places import NoFix, Places
from primex.inputs.logs.row_times import RowTimes
from primex.inputs.text.cells import format_time
from primex.inputs.text.log_format import TRUTH, LogFormat
from primex.inputs.text.records import Records
from primex.inputs.text.table import Cells
from primex.inputs.text.times import FirstDay
from primex.inputs.text.units import ANGLE, quantity_of
from primex.networks.geodesy import Frame

log = logging.getLogger(__name__)


class Course(NamedTuple):
    """One target's rows."""

    times: NDArray[np.int64]
    values: Array


class Truth:
    """Needs x and y. Other parts of the state are used if every row has them."""

    def __init__(
        self,
        path: Path | Records,
        names: Sequence[str],
        format: LogFormat,
        day: FirstDay | None = None,
        frame: Frame | None = None,
        angles: Sequence[str] = (),
    ) -> None:
        self.source = str(path)
        # A general --header describes the recordings, whose columns are not the truth's.
        general = replace(format, header=())
        self._table = table = open_table(path, ("time",), general.for_file(self.source).for_file(TRUTH))
        table.keep_conditions_that_apply(
            replace(general, where=()).for_file(self.source).for_file(TRUTH).where
        )
        row_times = RowTimes(table, day)
        row_times.bind()
        axes = [names.index(axis) for axis in AXES if axis in names]
        places = Places(table, table.find, frame or Frame(None, None), len(axes), beside_degrees=True)
        places.require(2)
        others = {
            k: reader
            for k, name in enumerate(names)
            if k not in axes
            and (reader := table.optional(name, ANGLE if name in angles else quantity_of(name)))
        }

        read_name = name_reader(table)

        def read(cells: Cells) -> tuple[int, str, list[float]]:
            try:
                place = places.read(cells)[0]
            except NoFix:
                place = [math.nan] * len(axes)
            return (
                row_times.read(cells),
                read_name(cells),
                place + [reader(cells) for reader in others.values()],
            )

        all_times = array("q")
        all_owners = array("i")
        flat = array("d")
        labels = {"": 0}
        for time, label, row in table.rows(read):
            all_times.append(time)
            all_owners.append(labels.setdefault(label, len(labels)))
            flat.extend(row)
        table.tell_of_selection()
        times = np.asarray(all_times)
        values = np.full((len(all_times), len(names)), np.nan)
        values[:, [*axes, *others]] = np.asarray(flat).reshape(len(times), len(axes) + len(others))
        self.lacks_z = len(axes) == 3 and bool(np.isnan(values[:, axes[2]]).all())
        self._is_on_ground = self.lacks_z and places.in_degrees
        placed = ~np.isnan(values[:, axes[:2] if self.lacks_z else axes]).any(axis=1)
        if not placed.any():
            raise InputError(f"{path}: no row has a position. Add some, or leave out --truth.")
        self._tell(times[~placed], "have no position")
        owners = np.asarray(all_owners)
        if len(labels) <= 2:
            owners[:] = len(labels) - 1
        elif not (placed & (owners > 0)).any():
            raise InputError(f"{path}: no row has both a target and a position. Fill them in.")
        placed[placed] = on_the_clock(times[placed], lambda _: self.source)
        times = times[placed]
        owners = owners[placed]
        values = values[placed]
        complete = ~np.isnan(values).any(axis=0)
        self._components = np.flatnonzero(complete).tolist()
        self._angles = [row for row, k in enumerate(self._components) if names[k] in angles]
        for k in sorted(others.keys() - self._components):
            log.warning("%s: the column %s has gaps, so it is not used.", path, quoted(names[k]))
        self.times = np.unique(times)
        order = np.lexsort((times, owners))
        times = times[order]
        owners = owners[order]
        values = values[order][:, complete]
        is_first = np.r_[True, (np.diff(times) != 0) | (np.diff(owners) != 0)]
        differs = (values != values[is_first][is_first.cumsum() - 1]).any(axis=1)
        self._tell(times[differs], "give other values for the time of an earlier row")
        times = times[is_first]
        owners = owners[is_first]
        values = values[is_first]
        starts = np.flatnonzero(np.diff(owners, prepend=-1)).tolist()
        label_of = [*labels]
        self.courses = {
            label_of[owners[start]]: Course(times[start:end], values[start:end])
            for start, end in zip(starts, [*starts[1:], None], strict=True)
        }
        self._unnamed = self.courses.pop(LONE, None) if len(labels) > 2 else None
        """The rows without a name, among those of several targets."""

    def require_one_target(self) -> None:
        """Names that never share a time may be remarks on one target, such as the waypoint ahead."""
        if len(self.courses) == 1 and not self._unnamed:
            return
        courses = [*self.courses.values(), *filter(None, [self._unnamed])]
        times, values = map(np.concatenate, zip(*courses, strict=True))
        if len(times) > len(self.times):
            raise InputError(
                f"{self.source}: holds several targets ({listed(map(quoted, self.courses), 4)}), "
                "and this run tracks one. Keep one target's rows, give the log a target column, "
                "or set targets = { associate = true } in the scenario."
            )
        log.warning(
            "%s: the log names no target, so all rows are taken to be of one, whatever the column 'target' "
            "says. To ignore it, add %s.",
            self.source,
            self._table.renaming("target", ""),
        )
        order = np.argsort(times)
        self.courses = {LONE: Course(times[order], values[order])}
        self._unnamed = None

    def tell_unmatched(self, labels: Sequence[str]) -> None:
        """Warn of the names that only the truth has, or only the log, whose names are these."""
        logged = set(labels)
        if unseen := [quoted(label) for label in self.courses if label not in logged]:
            log.warning(
                "%s: the log has no target %s, so that truth is not used.", self.source, listed(unseen, 5)
            )
        if unknown := [quoted(label) for label in labels if label not in self.courses]:
            log.warning(
                "%s: there is no target %s, so that track is not scored.", self.source, listed(unknown, 5)
            )

    def tell_unused(self, span: tuple[int, int] | None) -> None:
        """Say which columns are not used, and how many rows lie outside the `span` of the recording."""
        self._table.tell_unused()
        if self._unnamed:
            self._tell(self._unnamed.times, "name no target")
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

    def all_at(self, time: int, labels: Iterable[str] | None = None) -> dict[str, TrueState]:
        """Those targets, of these or of all, that are there at this time."""
        known = self.courses if labels is None else filter(self.courses.__contains__, dict.fromkeys(labels))
        return {label: state for label in known if (state := self.at(time, label))}

    def at(self, time: int, label: str | None = None) -> TrueState | None:
        """The true state of this target or of the only one, or None outside the times of its own rows."""
        times, rows = next(iter(self.courses.values())) if label is None else self.courses[label]
        after = int(times.searchsorted(time))
        if after == len(times) or time < times[0]:
            return None
        values = rows[after]
        if times[after] != time:
            start, end = times[after - 1 : after + 1].tolist()
            values = values + wrapped(rows[after - 1] - values, self._angles) * ((end - time) / (end - start))
        return TrueState(self._components, values[:, None], self._is_on_ground)
