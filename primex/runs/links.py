"""The faults that a run simulates on its links. They are seeded, so every process decides alike."""

from collections.abc import Sequence
from typing import TypeVar

from primex.bus.data import Publication
from primex.estimation.reading import NANOSECONDS
from primex.fusion.chance import draw
from primex.fusion.plan import Plan
from primex.fusion.tick import Tick

Sent = TypeVar("Sent", bound=Publication)


class Links:
    def __init__(self, plan: Plan) -> None:
        self._seed, self._drop = plan.settings.seed, plan.settings.drop
        self._cuts = [fault for fault in plan.scenario.faults if len(fault.nodes) == 2]
        self._cut: set[tuple[str, ...]] = set()
        self._delay, self._jitter = plan.settings.delay, plan.settings.jitter
        self._step = -1
        self.are_faulty = False
        """False if every message of this step will be delivered."""

    def begin_step(self, tick: Tick) -> None:
        cuts = [cut.nodes for cut in self._cuts if cut.covers(tick.elapsed)]
        self._step, self._cut = tick.step, {*cuts, *(ends[::-1] for ends in cuts)}
        self.are_faulty = bool(self._drop or cuts)

    def delivered(self, messages: Sequence[Sent], receiver: str, round: int) -> list[Sent]:
        """The messages that reach this receiver."""
        return [
            message
            for message in messages
            if (message.sender, receiver) not in self._cut
            and draw(self._seed, self._step, round, receiver, f"loss from {message.sender}") >= self._drop
        ]

    def delay(self, sender: str, receiver: str, round: int) -> int:
        """How long a message takes between free-running nodes, in nanoseconds."""
        spread = (
            self._jitter and 2 * draw(self._seed, self._step, round, receiver, f"delay from {sender}") - 1
        )
        return int((self._delay + self._jitter * spread) * NANOSECONDS)
