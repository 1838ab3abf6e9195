"""Schedules: when, within a step, the nodes speak. Each drives any method that asks for it."""

from collections.abc import Callable, Iterable, Set
from typing import Protocol, runtime_checkable

from primex.drivers.network import Lockstep, Network, States, Turn
from primex.fusion.tick import Tick
from primex.inputs.steps import Step
from primex.methods import method_of
from primex.plan import Plan
from primex.tracks.base import CentralTracks


@runtime_checkable
class Schedule(Protocol):
    def run_step(self, tick: Tick, step: Step, down: Set[str], traced: bool) -> Iterable[list[Turn]]:
        """Give a step to the nodes that are not `down`, and return the steps that are now finished.

        Each is a list of turns, of which the last holds the nodes' states. One that no node took has none.
        """

    def finish(self) -> Iterable[list[Turn]]:
        """No step is to come. Return those that were still going on."""
        return []


def schedule_for(plan: Plan, network: Network, central: CentralTracks) -> Schedule:
    kind = method_of(plan.settings).schedule
    if kind == "centre":
        return _Centre(plan, central, network.idle)
    if isinstance(network, Lockstep):
        return _Rounds(network, plan.settings.rounds if kind == "rounds" else 0)
    assert isinstance(network, Schedule), "nodes that cannot be stepped keep their own time"
    return network


def with_outages(plan: Plan, tick: Tick, step: Step) -> tuple[Step, set[str]]:
    """The step without the readings of the nodes that the scenario takes down in it, and those nodes."""
    outages = (fault for fault in plan.scenario.faults if len(fault.nodes) == 1)
    down = {fault.nodes[0] for fault in outages if fault.covers(tick.elapsed)}
    if down:
        step = step._replace(readings={name: own for name, own in step.readings.items() if name not in down})
    return step, down


class _Rounds(Schedule):
    """All nodes speak, then all fuse, until the rounds are used up or one is silent."""

    def __init__(self, network: Lockstep, rounds: int) -> None:
        self._network = network
        self._rounds = rounds

    def run_step(self, tick: Tick, step: Step, down: Set[str], traced: bool) -> list[list[Turn]]:
        last = self._rounds == 0
        turns = [self._network.begin(tick, step.readings, down, last, traced)]
        while not last:
            last = len(turns) == self._rounds or not turns[-1].senders
            turns.append(self._network.fuse(last))
        return [turns]


class _Centre(Schedule):
    """The nodes do nothing, and each is given what the central tracker holds."""

    def __init__(self, plan: Plan, central: CentralTracks, idle: Callable[[float], None]) -> None:
        self._names = plan.topology.names
        self._central = central
        self._idle = idle

    def run_step(self, tick: Tick, step: Step, down: Set[str], traced: bool) -> list[list[Turn]]:
        self._idle(0)
        self._central.step(tick, step.readings)
        nodes = [k for k, name in enumerate(self._names) if name not in down]
        return [[Turn([], 0, States.of(dict.fromkeys(nodes, self._central.estimates())))]]
