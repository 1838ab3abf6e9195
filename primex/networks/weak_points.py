"""The nodes and arcs whose loss cuts some node off from some sensor.

They are the dominators of each sensor's flow graph. One pass for each sensor is too slow for a large network,
so this goes through the strongly connected parts instead, where a few passes serve all sensors.
"""

from collections.abc import Iterable
from functools import cache

import networkx as nx
import numpy as np

from primex.networks.dominators import dominators

Arc = tuple[str, str]
Point = str | Arc


def weak_points(graph: nx.DiGraph, sensors: tuple[str, ...]) -> set[Point]:
    parts = nx.condensation(graph)
    number = {name: k for k, name in enumerate(sensors)}
    weak: set[Point] = set()
    # Sets of sensors are the bits of an integer.
    reaching: dict[str, int] = {}
    for part in nx.topological_sort(parts):
        members = sorted(parts.nodes[part]["members"])
        ways_in = {(a, b): reaching[a] for b in members for a in graph.pred[b] if a in reaching}
        senders = {a: reached for (a, _), reached in ways_in.items()}
        upstream, by_one_arc = _in_any_and_in_one(ways_in.values())
        by_one_sender = _in_any_and_in_one(senders.values())[1]
        weak.update(arc for arc, reached in ways_in.items() if reached & by_one_arc)
        weak.update(
            a for a, reached in senders.items() if reached & by_one_sender & ~(a in number and 1 << number[a])
        )
        inside = [name for name in members if name in number]
        if len(members) > 1 and (inside or upstream):
            weak |= _within(graph, members, inside, _entrances(ways_in))
        reaching |= dict.fromkeys(members, upstream | sum(1 << number[name] for name in inside))
    return weak


def _in_any_and_in_one(sets: Iterable[int]) -> tuple[int, int]:
    once = twice = 0
    for bits in sets:
        twice = twice | once & bits
        once = once | bits
    return once, once & ~twice


def _entrances(ways_in: dict[Arc, int]) -> list[tuple[str, ...]]:
    """For each sensor outside a part, the nodes by which it enters. Each such set is given once."""
    entrances: dict[int, list[str]] = {}
    doors: dict[str, int] = {}
    for (_, door), reached in ways_in.items():
        doors[door] = doors.get(door, 0) | reached
    if len(doors) == 1:
        return [(door,) for door, reached in doors.items() if reached]
    for door, reached in doors.items():
        packed = np.frombuffer(reached.to_bytes(reached.bit_length() // 8 + 1, "little"), np.uint8)
        for sensor in np.flatnonzero(np.unpackbits(packed, bitorder="little")).tolist():
            entrances.setdefault(sensor, []).append(door)
    return sorted(dict.fromkeys(map(tuple, entrances.values())), key=len)


def _within(
    graph: nx.DiGraph, members: list[str], sensors: list[str], entrances: list[tuple[str, ...]]
) -> set[Point]:
    """What cuts a sensor off from a member must cut it off from a hub, or that hub off from the member."""
    size = len(members)
    index = {name: k for k, name in enumerate(members)}
    # The sensors outside are stood in for by one more node for each set of entrances.
    heads = (*(graph.succ[name] for name in members), *entrances)
    forward = [[index[name] for name in names if name in index] for names in heads]
    backward: list[list[int]] = [[] for _ in forward]
    for a, targets in enumerate(forward):
        for b in targets:
            backward[b].append(a)
    starts = [*(index[name] for name in sensors), *range(size, len(forward))]

    @cache
    def downstream(start: int) -> set[Point]:
        above, bridged = dominators(start, forward, backward)
        return {members[by] for by in above.values() if by != start} | {
            (members[above[b]], members[b]) for b in bridged if above[b] < size
        }

    # Any two members would do as hubs, each covering the loss of the other. These leave the fewest suspects.
    hubs = [*dict.fromkeys([*sensors, *(door for doors in entrances for door in doors), *members])][:2]
    weak: set[Point] = set()
    suspects: set[Point] = set()
    for hub in map(index.__getitem__, hubs):
        suspects |= downstream(hub)
        above, bridged = dominators(hub, backward, forward)
        for node in starts:
            while node in above:
                by = above.pop(node)
                if node in bridged and node < size:
                    weak.add((members[node], members[by]))
                if by != hub:
                    weak.add(members[by])
                node = by
    for start in starts:
        if suspects <= weak:
            break
        weak |= downstream(start)
    return weak
