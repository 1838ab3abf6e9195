"""The faults that a run simulates on its links. They are seeded, so every process decides alike."""

from collections.abc import Iterable
from typing import TypeVar

from primex.acquisition.message import AcquisitionMessage
from primex.bus.data import Publication
from primex.estimation.reading import NANOSECONDS
from primex.fusion.chance import Draws, draw, ending_of
from primex.fusion.tick import Tick
from primex.fusion.triggers import Always, Novelty, build_trigger
from primex.methods import method_of
from primex.plan import Plan
from primex.registry import declares

Sent = TypeVar("Sent", bound=Publication)


class Links:
    def __init__(self, plan: Plan) -> None:
        self._seed = plan.settings.seed
        self._drop = plan.settings.drop
        self._cuts = [fault for fault in plan.scenario.faults if len(fault.nodes) == 2]
        self._cut: set[tuple[str, ...]] = set()
        self._delay = plan.settings.delay
        self._jitter = plan.settings.jitter
        self._sources = plan.topology.sources
        self._endings: dict[str, dict[str, bytes]] = {}
        self._draws: dict[int, Draws] = {}
        self._step = -1
        self.are_faulty = False
        """False if every message of this step will be delivered."""

    def begin_step(self, tick: Tick) -> None:
        cuts = [cut.nodes for cut in self._cuts if cut.covers(tick.elapsed)]
        self._step = tick.step
        self._cut = {*cuts, *(ends[::-1] for ends in cuts)}
        self._draws.clear()
        self.are_faulty = bool(self._drop or cuts)

    def delivered(
        self, messages: Iterable[Sent], receiver: str, round: int, held: int | None = None
    ) -> list[Sent]:
        """The messages that reach this receiver. Given the code that it `held`, only those that add to it."""
        if self._cut:
            messages = [message for message in messages if (message.sender, receiver) not in self._cut]
        if round not in self._draws:
            self._draws[round] = Draws(self._seed, self._step, round)
        if receiver not in self._endings:
            self._endings[receiver] = {
                sender: ending_of(receiver, f"loss from {sender}") for sender in self._sources[receiver]
            }
        draws = self._draws[round]
        endings = self._endings[receiver]
        drop = self._drop
        if held is None:
            return [message for message in messages if draws.draw(endings[message.sender]) >= drop]
        arrived = []
        for message in messages:
            code = message.code | held
            if (code != held or type(message) is AcquisitionMessage) and draws.draw(
                endings[message.sender]
            ) >= drop:
                arrived.append(message)
                held = code
        return arrived

    def delay(self, sender: str, receiver: str, round: int) -> int:
        """How long a message takes between free-running nodes, in nanoseconds."""
        spread = (
            self._jitter and 2 * draw(self._seed, self._step, round, receiver, f"delay from {sender}") - 1
        )
        return int((self._delay + self._jitter * spread) * NANOSECONDS)


def only_news_counts(plan: Plan) -> bool:
    """Whether a node takes in each message's bits in turn, and makes nothing of one with no new bit."""
    method = method_of(plan.settings)
    ignores_neighbours = type(build_trigger(plan.settings)) in (Novelty, Always)
    takes_bits = declares(method, "codes_only") and declares(method, "absorbs_all")
    return ignores_neighbours and takes_bits and not plan.settings.scope
