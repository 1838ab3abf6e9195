"""Telling the agents which names are in a step."""

from primex.bus import control
from primex.fusion.tick import Tick


class Announcer:
    def __init__(self) -> None:
        self._back_at: dict[str, int] = {}
        """The time at which each node that has missed steps last came back."""

    def targets(self, node: str, tick: Tick, is_behind: bool) -> control.Targets:
        """A track's earlier times go only to a node that may have missed the last of them."""
        if is_behind:
            self._back_at[node] = tick.time
        back_at = self._back_at.get(node)
        targets = []
        for label, own in tick.targets.items():
            missed = back_at is not None and own.earlier and own.earlier[-1] < back_at
            targets.append(control.Target(label, own.step, own.start, [*own.earlier] if missed else []))
        return control.Targets(targets)
