"""The parts of an event that only a run with several targets has."""

from collections.abc import Reversible
from typing import Any

import numpy as np

from primex.fusion.plan import Plan
from primex.runs.network import States
from primex.runs.outcome import Outcome

_MOST_DENSITIES = 5_000
_MOST_PLACES = 100_000
"""In one round of an event, and in a snapshot's history. They keep both within a frame."""


def track_figures(outcome: Outcome, plan: Plan) -> dict[str, Any]:
    """Each label's position is the mean over the nodes that hold it."""
    position = plan.scenario.motion.position
    places = dict[str, list[list[float]]]()
    for label, place in zip(outcome.states.labels, outcome.means[:, position, 0].tolist(), strict=True):
        places.setdefault(label, []).append(place)
    return {
        "gospa": outcome.gospa.get("gospa"),
        "centralized_gospa": outcome.gospa.get("centralized_gospa"),
        "tracks": {
            label: [sum(axis) / len(own) for axis in zip(*own, strict=True)] for label, own in places.items()
        },
        "truths": {label: truth.place(position) for label, truth in (outcome.step.truths or {}).items()},
    }


def nodes_with_tracks(states: States, plan: Plan, fresh: int) -> dict[str, Any]:
    """A node's share is of the bits of this step that any node holds for the same labels."""
    names = plan.topology.names
    means, covariances = plan.estimates(states.blocks)
    nodes: dict[int, dict[str, Any]] = {k: {"share": 1.0, "tracks": {}} for k in states.running}
    known = dict.fromkeys(states.labels, 0)
    bits = np.zeros((len(names), 2), int)
    for label, code in zip(states.labels, states.codes, strict=True):
        known[label] |= code & fresh
    for row, (k, label, code) in enumerate(zip(states.nodes, states.labels, states.codes, strict=True)):
        held = (code & fresh).bit_count()
        whole = known[label].bit_count()
        bits[k] += held, whole
        if len(nodes[k]["tracks"]) * len(nodes) < _MOST_DENSITIES:
            nodes[k]["tracks"][label] = {
                "mean": means[row, :, 0].tolist(),
                "covariance": covariances[row].tolist(),
                "code": f"{code:x}",
                "share": held / whole if whole else 1.0,
            }
    for k, node in nodes.items():
        if bits[k, 1]:
            node["share"] = bits.item(k, 0) / bits.item(k, 1)
    return {names[k]: node for k, node in nodes.items()}


def latest_that_fit(history: Reversible[dict[str, Any]]) -> list[dict[str, Any]]:
    kept = []
    places = 0
    for point in reversed(history):
        if places > _MOST_PLACES:
            break
        kept.append(point)
        places += len(point.get("tracks", ())) + len(point.get("truths", ()))
    return kept[::-1]
