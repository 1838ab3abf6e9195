"""Recorded logs, checked whole before the run and merged in time order."""

import bisect
import logging
from array import array
from collections import Counter
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence

import numpy as np
from numpy.typing import NDArray

from primex import limits
from primex.errors import InputError, listed
from primex.estimation.sensor import Sensor
from primex.inputs.logs.far_times import FAR, on_the_clock
from primex.inputs.logs.naming import Naming
from primex.inputs.logs.row import Row, own_time
from primex.inputs.logs.step_builder import StepBuilder
from primex.inputs.steps import Feed, Step
from primex.inputs.text.cells import format_time
from primex.inputs.text.log_format import LogFormat
from primex.inputs.text.records import Log

log = logging.getLogger(__name__)


class Recording(StepBuilder, Feed):
    """Keeps its rows in flat arrays, so a million of them take tens of megabytes."""

    def __init__(
        self,
        logs: Sequence[Log],
        read: Callable[[Log], Iterator[Row]],
        sensors: Mapping[str, Sensor],
        format: LogFormat,
        expected: Collection[str] | None = None,
        naming: Naming | None = None,
    ) -> None:
        """A sensor that is `expected` and has no rows is warned of. By default all are."""
        paths = [*map(str, logs)]
        super().__init__(listed(paths, 4), sensors, format, naming)
        self._times = array("q")
        self._owners = array("i")
        self._marks = array("b")
        self._values = array("d")
        self._ends = array("q", [0])
        self._targets = array("i")
        labels = {"": 0}
        file_ends = []
        for each in logs:
            for time, sensor, values, marks, target in read(each):
                self._times.append(time)
                self._owners.append(sensor)
                self._marks.append(marks)
                self._targets.append(labels.setdefault(target, len(labels)))
                self._values.extend(values or ())
                self._ends.append(len(self._values))
            file_ends.append(len(self._times))
        if not self._times:
            raise InputError(
                f"{self._source}: there are no rows under the header. Give a recording with readings."
            )
        self.labels = [*labels] if self._naming.keeps_names else [""] * len(labels)
        times = np.asarray(self._times)
        keep = on_the_clock(times, lambda row: paths[bisect.bisect(file_ends, row)])
        order = np.argsort(times, kind="stable")
        self._in_time_order = order[keep[order]]
        self._allow_for(int(np.bitwise_or.reduce(self._marks)))
        self._far = int((~keep).sum())
        self._arrange()
        parts = zip(paths, np.split(times, file_ends), np.split(keep, file_ends), strict=False)
        _compare_files({path: own[kept] for path, own, kept in parts})
        heard = np.unique(np.asarray(self._owners)[keep & (np.diff(self._ends) > 0)]).tolist()
        self._tell_of_silence(
            heard + [k for k, name in enumerate(sensors) if name not in (expected or sensors)]
        )

    @property
    def has_names_at_once(self) -> bool:
        """Whether a sensor reads two of the names at one time, which no one target could explain."""
        readings = np.array([self._times, self._owners, self._targets])[:, np.asarray(self._targets) > 0]
        return len(np.unique(readings, axis=1)[0]) > len(np.unique(readings[:2], axis=1)[0])

    def forget_names(self) -> None:
        self._naming.named = False
        self.labels = [""] * len(self.labels)
        self._arrange()

    def _arrange(self) -> None:
        """Group the rows into steps."""
        order = self._in_time_order
        opened = np.fromiter(self._step_times(order), np.int64, len(order))
        by_step = np.argsort(opened, kind="stable")
        self._order = order[by_step]
        step_times, starts = np.unique(opened[by_step], return_index=True)
        self._starts = np.append(starts, len(order))
        self.length = len(starts)
        self.first_time = int(step_times[0])
        self.last_time = int(step_times[-1])
        # A step that could pass the limit on readings is tried now, so that it cannot end a run midway.
        for k in np.flatnonzero(np.diff(self._starts) > limits.READINGS_PER_SENSOR_AND_STEP).tolist():
            self._step_at(k)
        self.ignored.clear()
        self.ignored += Counter(far=self._far)

    def __iter__(self) -> Iterator[Step]:
        self._start_over()
        return map(self._step_at, range(self.length))

    def timing(self) -> NDArray[np.int64]:
        """(3, rows): each row's time, its reading's own time, and a number for its sensor and target.

        That is −1 if it has no reading.
        """
        rows = map(self._row, self._order.tolist())
        series = dict[tuple[int, str], int]()
        timed = (
            (
                row.time,
                own_time(row, self._sensors[row.sensor]),
                series.setdefault((row.sensor, row.target), len(series)) if row.numbers else -1,
            )
            for row in rows
        )
        return np.fromiter(timed, (np.int64, 3), len(self._order)).T

    def _step_times(self, order: NDArray[np.int64]) -> Iterator[int]:
        """For rows in time order. Each name's rows are grouped as if there were no others."""
        opened: dict[str, int] = {}
        for row in order:
            time = self._times[row]
            label = self.labels[self._targets[row]]
            if label not in opened or time > opened[label] + self._span:
                opened[label] = time
            yield opened[label]

    def _step_at(self, k: int) -> Step:
        rows = self._order[self._starts[k] : self._starts[k + 1]].tolist()
        return self.step([*map(self._row, rows)])

    def _row(self, k: int) -> Row:
        numbers = self._values[self._ends[k] : self._ends[k + 1]].tolist()
        return Row(
            self._times[k], self._owners[k], numbers or None, self._marks[k], self.labels[self._targets[k]]
        )


def _compare_files(times: Mapping[str, NDArray[np.int64]]) -> None:
    """Warn of a file that adds nothing, or whose times lie far from those of the others."""
    spans = sorted((int(own.min()), int(own.max()), path) for path, own in times.items() if len(own))
    for path, own in times.items():
        if not len(own):
            log.warning("%s: there are no rows to use under the header.", path)
    covered = sum(end - start for start, end, _ in spans)
    reached = spans[0][1]
    for start, end, path in spans[1:]:
        if start - reached > FAR * covered > 0:
            log.warning(
                "%s: starts at %s s, far from the files before it, which end at %s s. "
                "Check that they share a clock and a unit.",
                path,
                format_time(start),
                format_time(reached),
            )
        reached = max(reached, end)
