"""A log for free-running nodes: a step for each period, with the readings made up to its time."""

import logging
from collections.abc import Iterator

import numpy as np

from primex import limits
from primex.errors import InputError, quoted
from primex.estimation.reading import LONE, NANOSECONDS, Reading, latest_of_each, targets_of
from primex.inputs.logs.recording import Recording
from primex.inputs.steps import Feed, Step
from primex.inputs.text.cells import format_time

log = logging.getLogger(__name__)

_LONG_GAP = 1_000
_LONGEST_GAP = 100_000
"""In steps. Nodes that run by the clock step through a gap, so it takes as long as readings would."""


def period_of(recording: Recording) -> float | None:
    """In seconds: that of evenly spaced rows, or else how often a sensor usually reads a target."""
    stamps, made, series = recording.timing()
    gaps = np.diff(np.unique(stamps))
    if len(gaps) and (gaps == gaps[0]).all() and (made <= stamps).all():
        return max(limits.SHORTEST_PERIOD, int(gaps[0]) / NANOSECONDS)
    series, made = np.unique([series[series >= 0], made[series >= 0]], axis=1)
    own = np.diff(made)[np.diff(series) == 0]
    gaps = own if len(own) else gaps
    return max(limits.SHORTEST_PERIOD, float(f"{np.median(gaps) / NANOSECONDS:.2g}")) if len(gaps) else None


class Periods(Feed):
    def __init__(self, feed: Feed, names: tuple[str, ...], period_ns: int) -> None:
        """`names` are the sensors in node order. The first step is at the time of the first row."""
        self._feed = feed
        self._names = names
        self._period = period_ns
        self.ignored = feed.ignored

    @property
    def partial(self) -> int:  # type: ignore[override]
        return self._feed.partial

    @property
    def named(self) -> bool:
        return self._feed.named

    def count(self, recording: Recording, most: int | None) -> int:
        """The steps that the recording takes, up to `most`. A long gap among them is told of now."""
        stamps, made, _ = recording.timing()
        times = np.unique(np.maximum(stamps, made))
        steps = -(-(int(times[-1]) - recording.first_time) // self._period) + 1
        steps = min(most or steps, steps)
        times = np.minimum(times, min(int(times[-1]), recording.first_time + steps * self._period))
        if len(times) > 1:
            start, end = times[np.diff(times).argmax() :][:2].tolist()
            if end - start > _LONG_GAP * self._period:
                self._refuse_endless(start, end)
                log.warning("%s Free-running nodes go through every one.", self._gap(start, end))
        return steps

    def __iter__(self) -> Iterator[Step | None]:
        time = None
        waiting = list[tuple[int, str, Reading]]()
        for step in self._feed:
            if step is None:
                yield None
                continue
            if time is None:
                time = step.time
            elif not isinstance(self._feed, Recording):
                self._refuse_endless(time, step.time)
            while step.time > time:
                yield self._step(time, waiting)
                time += self._period
            waiting += [(step.time + z.delay, name, z) for name, own in step.readings.items() for z in own]
        while time is not None:
            yield self._step(time, waiting)
            time = time + self._period if waiting else None

    def _step(self, time: int, waiting: list[tuple[int, str, Reading]]) -> Step:
        """Takes what is due out of `waiting`."""
        due: dict[str, list[Reading]] = {}
        for made, name, reading in sorted(waiting, key=lambda each: each[0]):
            if made <= time:
                due.setdefault(name, []).append(reading._replace(delay=made - time))
        waiting[:] = [each for each in waiting if each[0] > time]
        readings = {name: self._latest(name, due[name]) for name in self._names if name in due}
        return Step(time, readings, targets=targets_of(readings.values()) if self.named else (LONE,))

    def _latest(self, name: str, readings: list[Reading]) -> tuple[Reading, ...]:
        most = limits.READINGS_PER_SENSOR_AND_STEP
        if len(kept := latest_of_each(readings, most)) < len(readings):
            if not self.ignored["too many"]:
                log.warning(
                    "sensor %s has over %s readings in a period, and only the latest are used. "
                    "Shorten the scenario's period.",
                    quoted(name),
                    f"{most:,}",
                )
            self.ignored["too many"] += len(readings) - len(kept)
        return kept

    def _refuse_endless(self, start: int, end: int) -> None:
        if end - start > _LONGEST_GAP * self._period:
            raise InputError(
                f"{self._gap(start, end)} The limit is {_LONGEST_GAP:,}. "
                "Split the log there, lengthen the scenario's period, or leave out --free-running."
            )

    def _gap(self, start: int, end: int) -> str:
        return (
            f"--measurements: there is no row between {format_time(start)} and {format_time(end)} s, "
            f"which is {(end - start) // self._period:,} steps of {self._period / NANOSECONDS:g} s."
        )
