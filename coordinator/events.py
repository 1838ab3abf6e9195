"""What monitors are told, as plain data. docs/reference/outputs.md lists the fields."""

from collections import deque
from collections.abc import Callable, Mapping, Reversible
from typing import Any, Protocol

import numpy as np

from coordinator.membership import Member
from coordinator.sightings import Sightings
from primex.bus.watching import HISTORY_STEPS, note_places
from primex.drivers.network import States
from primex.estimation.reading import NANOSECONDS
from primex.estimation.stacks import Array
from primex.methods import method_of
from primex.plan import Plan
from primex.runs.outcome import Outcome
from primex.runs.recorder import Recorder

_MOST_SHARES = 100
"""The page shows no more sensors one by one."""

_MOST_DENSITIES = 5_000
_MOST_PLACES = 100_000
"""In one round of an event, and in a snapshot's history. They keep both within a frame."""


class Watchers(Protocol):
    snapshot: Callable[[], dict[str, Any]]

    def publish(self, build: Callable[[], dict[str, Any]]) -> None: ...


class Reporter:
    """Follows a run, and turns it into events for whoever is watching."""

    def __init__(
        self,
        recorder: Recorder,
        members: Mapping[str, Member],
        monitors: Watchers,
        run: str,
        steps: int | None,
    ) -> None:
        self._recorder = recorder
        self._steps = steps
        self._members = members
        self._monitors = monitors
        self._run = run
        self._plan = recorder.plan
        targets = self._plan.scenario.targets
        self._silence = 0.0 if targets.associate else targets.silence
        """An unnamed track is in every step for as long as it lasts."""
        self._history: deque[dict[str, Any]] = deque(maxlen=HISTORY_STEPS)
        self._last: Outcome | None = None
        self._places: dict[str, list[Any]] = {}
        self._nis_sums = 0.0, 0.0
        self._sightings = Sightings(self._plan)
        monitors.snapshot = self._snapshot

    def record(self, outcome: Outcome) -> None:
        self._last = outcome
        self._history.append(self._figures(outcome))
        note_places(self._places, self._history[-1], self._silence)
        self._monitors.publish(lambda: self._step(outcome))

    def node_changed(self, member: Member) -> None:
        self._monitors.publish(lambda: {"type": "node", "name": member.name, **_whereabouts(member)})

    def end(self, error: str | None) -> None:
        self._monitors.publish(lambda: {"type": "end", "summary": self._recorder.summary(), "error": error})

    def _snapshot(self) -> dict[str, Any]:
        plan = self._plan
        members = self._members
        method = method_of(self._plan.settings)
        return {
            "type": "snapshot",
            "run": self._run,
            "steps": self._steps,
            "plan": plan.document(named=self._recorder.named),
            "names": plan.topology.names,
            "sensors": plan.topology.sensors,
            "sites": {name: at for name in plan.topology.names if (at := plan.topology.position(name))},
            "fields": self._sightings.fields(),
            "state": plan.scenario.motion.names,
            "prior_bits": plan.codebook.priors,
            "chances": plan.chances,
            "silence": self._silence,
            "places": dict(self._places),
            "sends_code": method.sends_code,
            "keeps_shares": method.shares is not None,
            "agents": {name: _whereabouts(members.get(name)) for name in plan.topology.names},
            "history": latest_that_fit(self._history),
            "last": self._last and self._step(self._last),
        }

    def _figures(self, outcome: Outcome) -> dict[str, Any]:
        many = self._shows_tracks(outcome)
        truth = None if many else outcome.step.truth
        position = self._plan.scenario.motion.position
        return {
            "step": outcome.tick.step,
            "time": outcome.tick.time / NANOSECONDS,
            "rmse": _first(outcome.rmse),
            "centralized_rmse": _first(outcome.central_rmse),
            "nees": _first(outcome.nees),
            "transmissions": outcome.transmissions,
            "bytes_sent": outcome.size,
            "truth": truth and truth.place(position),
            "poses": {
                name: own[-1].position for name, own in outcome.step.readings.items() if own[-1].position
            },
            "estimate": None
            if many
            else (outcome.means.sum(axis=0)[position, 0] / len(outcome.means)).tolist(),
            "nis": self._nis(),
            **(track_figures(outcome, self._plan) if many else {}),
        }

    def _shows_tracks(self, outcome: Outcome) -> bool:
        """Under a scope, a node may be present and lack the lone target. Only this form can say so."""
        return outcome.has_labels or bool(self._plan.settings.scope)

    def _nis(self) -> float | None:
        """Of the readings since the last call, per degree of freedom."""
        before = self._nis_sums
        monitor = self._recorder.monitor
        total, freedom = self._nis_sums = monitor.nis_sums() if monitor else before
        return (total - before[0]) / (freedom - before[1]) if freedom > before[1] else None

    def _step(self, outcome: Outcome) -> dict[str, Any]:
        plan = self._plan
        names = self._plan.topology.names
        fresh = plan.fresh_code(outcome.step.readings)
        nodes = nodes_with_tracks if self._shows_tracks(outcome) else _nodes_with_lone_track
        event = {
            "type": "step",
            **self._history[-1],
            "summary": self._recorder.summary(whole=False),
            "measured": list(outcome.step.readings),
            "nodes": nodes(outcome.states, self._recorder, fresh),
        }
        if self._shows_tracks(outcome):
            event["sightings"] = self._sightings.of_step(outcome.step.readings)
        if not plan.settings.free_running and all(
            turn.states and turn.states.running for turn in outcome.turns
        ):
            # Entry r holds who transmitted in round r, and what each node held after it.
            senders = [[], *(turn.senders for turn in outcome.turns)]
            event["rounds"] = [
                {"senders": [names[k] for k in sent], "nodes": nodes(turn.states, self._recorder, fresh)}
                for sent, turn in zip(senders, outcome.turns, strict=False)
                if turn.states
            ]
        return event


def _nodes_with_lone_track(states: States, recorder: Recorder, fresh: int) -> dict[str, Any]:
    means, covariances = recorder.moments(states)
    rows = zip(states.nodes, states.codes, means[:, :, 0].tolist(), covariances.tolist(), strict=True)
    return {
        recorder.plan.topology.names[k]: {
            "mean": mean,
            "covariance": covariance,
            "code": f"{code:x}",
            "share": (code & fresh).bit_count() / fresh.bit_count() if fresh else 1.0,
            **_shares(states.shares.get(k), fresh),
        }
        for k, code, mean, covariance in rows
    }


def _shares(shares: Array | None, fresh: int) -> dict[str, Any]:
    """Where a node told its shares, they say more than its code."""
    if shares is None or not fresh:
        return {}
    whole = {"share": min(1.0, max(0.0, round(float(shares.sum()) / fresh.bit_count(), 2)))}
    return whole | {"shares": shares.tolist()} if len(shares) <= _MOST_SHARES else whole


def _first(values: Array | None) -> float | None:
    return None if values is None else values.item(0)


def _whereabouts(member: Member | None) -> dict[str, Any]:
    state = member.state if member and member.state in ("present", "absent") else "waiting"
    return {"state": state, "address": member and member.address}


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


def nodes_with_tracks(states: States, recorder: Recorder, fresh: int) -> dict[str, Any]:
    """A node's share is of the bits of this step that any node holds for the same labels."""
    names = recorder.plan.topology.names
    means, covariances = recorder.moments(states)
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
