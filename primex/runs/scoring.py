"""The errors of a run, step by step, and with several targets also in all."""

import math
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from primex.estimation.earth import on_the_ground
from primex.estimation.gospa import Gospa, Identities, gospa, squared_distances
from primex.estimation.metrics import Errors, TrueState
from primex.estimation.reading import LONE
from primex.estimation.stacks import Array
from primex.inputs.text.cells import format_time
from primex.methods import method_of
from primex.plan import Plan
from primex.runs.outcome import Outcome
from primex.tracks.base import TrackEstimate

GOSPA_KEYS = ("gospa", "gospa_localisation", "gospa_missed", "gospa_false")
_WHOLE = -1
"""Under a scope, GOSPA is that of the whole picture, which stands in the place of a node."""


@dataclass(slots=True)
class _Target:
    """Sums over the steps of one label."""

    first: int
    last: int = 0
    steps: int = 0
    readings: int = 0
    sums: Counter[str] = field(default_factory=Counter)

    def summary(self) -> dict[str, Any]:
        sums = self.sums
        scored = sums["steps"]
        central = sums["central steps"]
        return {
            "steps": self.steps,
            "readings": self.readings,
            "first_time": float(format_time(self.first)),
            "last_time": float(format_time(self.last)),
            "scored_steps": scored,
            "rmse": sums["rmse"] / scored if scored else None,
            "nees": sums["nees"] / scored if scored else None,
            "overall_rmse": math.sqrt(sums["squares"] / sums["rows"]) if scored else None,
            "centralized_rmse": sums["central rmse"] / central if central else None,
        }


class Scoring:
    """A named track is set against the truth of its name, and an unnamed one against what GOSPA assigns."""

    def __init__(self, plan: Plan, most_labels: int | None = None) -> None:
        """With `most_labels`, the figures of labels that ended long ago make way for new ones."""
        self._most_labels = most_labels
        self._forgotten = 0
        self._plan = plan
        self._motion = plan.scenario.motion
        self._is_central = method_of(plan.settings).schedule == "centre"
        self._cutoff = plan.scenario.targets.cutoff
        self._identities: defaultdict[int, Identities] = defaultdict(lambda: Identities(self._cutoff))
        self._targets: dict[str, _Target] = {}
        self._sums: Counter[str] = Counter()

    def score(self, outcome: Outcome, central: Sequence[TrackEstimate] | None) -> None:
        """Fill in the outcome's errors. `central` are the centralized tracks."""
        states = outcome.states
        truths = outcome.step.truths
        if truths is None:
            return
        if not outcome.has_labels:
            if len(outcome.means):  # Under a scope, there may be a step in which no node holds it.
                self._score_lone(outcome, central, truths[LONE])
            return
        rows_of: dict[int, list[int]] = {node: [] for node in states.running}
        for row, node in enumerate(states.nodes):
            rows_of[node].append(row)
        is_scoped = self._plan.settings.scope
        pictures = {_WHOLE: _each_track_once(outcome)} if is_scoped else rows_of
        figures = []
        matched = self._held_truths(outcome, rows_of.values(), truths) if is_scoped else {}
        switches = 0
        for node, own_rows in pictures.items():
            # Where the truth of a name is not known, its track is not false.
            rows = [row for row in own_rows if self._plan.associates or states.labels[row] in truths]
            labels = [states.labels[row] for row in rows]
            result, squares, own = self._compare(labels, outcome.means[rows], self._due(outcome, labels))
            figures.append((result.distance, *result[:3]))
            if not is_scoped:
                matched |= {rows[k]: truth for k, truth in own.items()}
            if self._plan.associates:
                switches += self._identities[node].record(squares, labels, [*truths])
        outcome.gospa = dict(zip(GOSPA_KEYS, np.mean(figures, axis=0).tolist(), strict=True))
        outcome.gospa["identity_switches"] = switches / len(pictures)
        if matched:
            rows = [*matched]
            errors = self._errors(outcome.means[rows], outcome.covariances[rows], [*matched.values()])
            squared, nees, outcome.covered = errors
            outcome.errors = dict(zip(rows, zip(squared.tolist(), nees.tolist(), strict=True), strict=True))
            outcome.rmse = np.sqrt(squared.mean(keepdims=True))
            outcome.nees = nees.mean(keepdims=True)
        if central is not None:
            self._score_central(outcome, central, truths)

    def record(self, outcome: Outcome) -> None:
        """Add a step that counts to the totals."""
        time = outcome.tick.time
        labels = outcome.states.labels
        for label in filter(None, dict.fromkeys(labels)):
            target = self._targets.get(label) or self._targets.setdefault(label, _Target(time))
            target.steps += 1
            target.last = time
        for own in outcome.step.readings.values():
            for reading in own:
                if reading.target in self._targets:
                    self._targets[reading.target].readings += 1
        errors: defaultdict[str, list[tuple[float, float]]] = defaultdict(list)
        for row, pair in outcome.errors.items():
            errors[labels[row]].append(pair)
        for label, pairs in errors.items():
            squares, nees = map(sum, zip(*pairs, strict=True))
            rows = len(pairs)
            sums = {"rmse": math.sqrt(squares / rows), "nees": nees / rows, "squares": squares}
            self._targets[label].sums.update(sums | {"rows": rows, "steps": 1})
        for label in outcome.central_errors.keys() & errors.keys():
            self._targets[label].sums.update(
                {"central rmse": outcome.central_errors[label], "central steps": 1}
            )
        if outcome.gospa:
            self._sums.update(outcome.gospa | {"steps": 1})
        if self._most_labels and len(self._targets) > 2 * self._most_labels:
            stalest = sorted(self._targets, key=lambda label: self._targets[label].last)
            for label in stalest[: -self._most_labels]:
                del self._targets[label]
                self._forgotten += 1

    def summary(self, whole: bool = True) -> dict[str, Any]:
        """Unless it is to be `whole`, IDF1 and each label's own figures are left out."""
        sums = self._sums
        keys = (*GOSPA_KEYS, "centralized_gospa")
        summary: dict[str, Any] = {key: sums[key] / sums["steps"] if key in sums else None for key in keys}
        summary |= {
            "gospa_cutoff": self._cutoff,
            "identity_switches": sums.get("identity_switches"),
            "named_targets": not self._plan.associates,
            "tracks": len(self._targets) + self._forgotten,
        }
        if whole:
            scores = [each.idf1() for each in self._identities.values()]
            summary["idf1"] = sum(scores) / len(scores) if scores else None
            summary["targets"] = {label: target.summary() for label, target in self._targets.items()}
        return summary

    def _held_truths(
        self, outcome: Outcome, rows_by_node: Iterable[list[int]], truths: Mapping[str, TrueState]
    ) -> dict[int, TrueState]:
        """Under a scope, where a node answers only for the tracks that it holds: the truth of each row."""
        labels = outcome.states.labels
        if not self._plan.associates:
            return {row: truths[label] for row, label in enumerate(labels) if label in truths}
        states = [*truths.values()]
        distances = self._distances_to(states)
        return {
            rows[row]: states[column]
            for rows in filter(None, rows_by_node)
            for row, column in gospa(distances(outcome.means[rows]), self._cutoff).pairs
        }

    def _distances_to(self, states: Sequence[TrueState]) -> Callable[[Array], Array]:
        """A function from the means of tracks to their squared distances from each of these."""
        if not states:
            return lambda means: np.empty((len(means), 0))
        axes = [axis for axis in self._motion.position if axis in states[0].components]
        at = [states[0].components.index(axis) for axis in axes]
        places = np.hstack([state.values for state in states])[at].T

        def distances(means: Array) -> Array:
            means, _ = self._beside(states[0], means, np.zeros((len(means), *means.shape[1:2] * 2)))
            return squared_distances(means[:, axes, 0], places)

        return distances

    def _score_lone(
        self, outcome: Outcome, central: Sequence[TrackEstimate] | None, truth: TrueState
    ) -> None:
        """There is nothing to assign, and so it can score the many runs of a study's batch at once."""
        motion = self._motion
        means, covariances = self._beside(truth, outcome.means, outcome.covariances)
        errors = Errors(means, truth, motion.position, motion.angle_rows)
        outcome.rmse = errors.rmse()
        outcome.nees, distances = errors.consistency(covariances)
        outcome.covered = errors.covered(distances[:, 0])
        if central and self._is_central:
            outcome.central_rmse = outcome.rmse
        elif central:
            means, _ = self._beside(truth, central[0].density.means[None], covariances[:1])
            outcome.central_rmse = Errors(means, truth, motion.position).rmse()

    def _beside(self, truth: TrueState, means: Array, covariances: Array) -> tuple[Array, Array]:
        """Far from the origin the vertical leans, so x and y can be compared only at one altitude."""
        if truth.is_on_ground and len(means):
            return on_the_ground(means, covariances, self._motion.position)
        return means, covariances

    def _score_central(
        self, outcome: Outcome, held: Sequence[TrackEstimate], truths: Mapping[str, TrueState]
    ) -> None:
        held = [each for each in held if each.label in truths] if not self._plan.associates else held
        labels = [each.label for each in held]
        means, covariances = self._plan.estimates(np.array([each.density.block for each in held]))
        result, _, matched = self._compare(labels, means, self._due(outcome, labels))
        outcome.gospa["centralized_gospa"] = result.distance
        if rows := [*matched]:
            squared, *_ = self._errors(means[rows], covariances[rows], [*matched.values()])
            outcome.central_rmse = np.sqrt(squared.mean(keepdims=True))
            outcome.central_errors = {labels[k]: math.sqrt(e) for k, e in zip(rows, squared, strict=True)}

    def _due(self, outcome: Outcome, labels: Sequence[str]) -> Mapping[str, TrueState]:
        """The targets that a holder of these tracks answers for. A name with no news is not missed."""
        truths = outcome.step.truths or {}
        if self._plan.associates:
            return truths
        return {label: truths[label] for label in (*outcome.step.targets, *labels) if label in truths}

    def _compare(
        self, labels: Sequence[str], means: Array, truths: Mapping[str, TrueState]
    ) -> tuple[Gospa, Array, dict[int, TrueState]]:
        """GOSPA, the squared distances, and the truth of each track that has one."""
        states = [*truths.values()]
        squares = self._distances_to(states)(means)
        result = gospa(squares, self._cutoff)
        if not self._plan.associates:
            return result, squares, {k: truths[label] for k, label in enumerate(labels)}
        return result, squares, {row: states[column] for row, column in result.pairs}

    def _errors(self, means: Array, covariances: Array, truths: list[TrueState]) -> tuple[Array, Array, int]:
        """Each row's squared distance and NEES, and how many are covered. The rows stand in for runs."""
        truth = TrueState(truths[0].components, np.hstack([each.values for each in truths]))
        means, covariances = self._beside(truths[0], means, covariances)
        means = means[:, :, 0].T[None]
        errors = Errors(means, truth, self._motion.position, self._motion.angle_rows)
        nees, distances = errors.consistency(covariances[None])
        return errors.rmse() ** 2, nees, errors.covered(distances)


def _each_track_once(outcome: Outcome) -> list[int]:
    """For each label, the row of the node that is surest of it."""
    widths = outcome.covariances.trace(axis1=-2, axis2=-1)
    surest: dict[str, int] = {}
    for row in np.argsort(widths, kind="stable").tolist():
        surest.setdefault(outcome.states.labels[row], row)
    return sorted(surest.values())
