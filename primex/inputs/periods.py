"""A recording for free-running nodes: a step for each period, with the readings made up to its time."""

from collections.abc import Iterator

from primex.estimation.reading import Reading
from primex.inputs.recording import Recording
from primex.inputs.steps import Feed, Step


class Periods(Feed):
    def __init__(self, recording: Recording, names: tuple[str, ...], period: int) -> None:
        """`names` are the sensors in node order. The first step is at the time of the first row."""
        self._recording, self._names, self._period = recording, names, period
        self.ignored = recording.ignored
        self.length = -(-(recording.last_time - recording.first_time) // period) + 1

    @property
    def partial(self) -> int:  # type: ignore[override]
        return self._recording.partial

    def __iter__(self) -> Iterator[Step]:
        time, waiting = self._recording.first_time, list[tuple[int, str, Reading]]()
        for step in self._recording:
            while step.time > time:
                yield self._step(time, waiting)
                time += self._period
            waiting += [(step.time + z.delay, name, z) for name, own in step.readings.items() for z in own]
        yield self._step(time, waiting)
        while waiting:
            time += self._period
            yield self._step(time, waiting)

    def _step(self, time: int, waiting: list[tuple[int, str, Reading]]) -> Step:
        """Takes what is due out of `waiting`."""
        due: dict[str, list[Reading]] = {}
        for made, name, reading in sorted(waiting, key=lambda each: each[0]):
            if made <= time:
                due.setdefault(name, []).append(reading._replace(delay=made - time))
        waiting[:] = [each for each in waiting if each[0] > time]
        return Step(time, {name: tuple(due[name]) for name in self._names if name in due})
