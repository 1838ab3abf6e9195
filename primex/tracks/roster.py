"""Starting and dropping the tracks of named targets as they come and go."""

from collections import OrderedDict, deque
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Generic, TypeVar

from primex import limits
from primex.errors import RunError
from primex.estimation.reading import NANOSECONDS
from primex.fusion.plan import Plan
from primex.fusion.tick import Tick

T = TypeVar("T")


class Roster(Generic[T]):
    """Something for each name, which is dropped after the scenario's silence. A silent name takes no time."""

    def __init__(self, plan: Plan, make: Callable[[], T]) -> None:
        self._make = make
        self._silence = round(plan.scenario.targets.silence * NANOSECONDS)
        self._entries: OrderedDict[str, tuple[int, int | None, T]] = OrderedDict()

    def __len__(self) -> int:
        return len(self._entries)

    def __contains__(self, label: str) -> bool:
        return label in self._entries

    def drop_silent(self, now: int) -> None:
        while self._entries and now - next(iter(self._entries.values()))[0] > self._silence:
            self.drop_stalest()

    def drop_stalest(self) -> None:
        self._entries.popitem(last=False)

    def heard_of(self, label: str, now: int, life: int | None = None) -> T:
        """The name's own, which is made if there is none, or if it is from another `life` of that name."""
        entry = self._entries.pop(label, None)
        own = entry[2] if entry and entry[1] == life else self._make()
        self._entries[label] = now, life, own
        return own


@dataclass(slots=True)
class _Clock:
    earlier: deque[int]
    last: Tick | None = None


class Clocks:
    """Each name counts its own steps from its first row, as a run on its rows alone would."""

    def __init__(self, plan: Plan) -> None:
        self._clocks = Roster(plan, lambda: _Clock(deque(maxlen=plan.settings.window or None)))

    def ticks(self, labels: Iterable[str], time: int) -> dict[str, Tick]:
        self._clocks.drop_silent(time)
        ticks = {}
        for label in labels:
            clock = self._clocks.heard_of(label, time)
            if last := clock.last:
                clock.earlier.append(last.time)
            step, start = (last.step + 1, last.start) if last else (0, time)
            ticks[label] = clock.last = Tick(step, time, start, clock.earlier)
        if len(self._clocks) > limits.TARGETS:
            raise RunError(
                f"more than {limits.TARGETS:,} targets have a track at once. "
                "Check the target column, or shorten targets.silence in the scenario."
            )
        return ticks
