"""What a study compares, and its division into tasks."""

import hashlib
import itertools
import json
import logging
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from primex import limits
from primex.errors import InputError, quoted
from primex.methods import method_of
from primex.methods.method import Method
from primex.networks.scenario import Scenario
from primex.networks.topology import Topology
from primex.options import Options
from primex.plan import Plan, plan_document
from primex.runs.checks import check_code_length, checked_plan, warn_of_network, warn_of_unused_trigger
from primex.settings import Settings
from primex.studies.batching import can_batch, shares_covariances

log = logging.getLogger(__name__)

METHODS = ("centralized", "primex-consensus", "primex-gossip", "primex-exact", "ci-uniform", "ci-optimal")
FREE_METHODS = ("centralized", "primex-consensus", "primex-gossip", "primex-exact", "primex-shares")
ROUNDS = tuple(range(1, 11))
KEY_DIGITS = 20
_TIMING = ("free_running", "hold_off", "jitter", "clock_offset")

# Fixed, so that results do not depend on the number of workers.
_RUNS_IN_A_BATCH = 250
_SEPARATE_RUNS_IN_A_TASK = 10
# Nodes times runs. It bounds the memory of a batch in which each run has its own covariances,
# though a batch still has at least 10 runs.
_STACKED_DENSITIES = 25_000


class Cell(NamedTuple):
    """One row of the results."""

    label: str
    settings: Settings
    runs_in_a_batch: int
    """0 if runs are made one by one."""
    chances: int
    """The most messages that a node can send in a step."""


@dataclass(frozen=True)
class Task:
    """Some runs of one cell. It is plain data, so that any process can take it."""

    plan: dict[str, Any]
    steps: int
    seeds: range
    batched: bool
    timed: bool

    def key(self) -> str:
        """Equal for equal work. Stored parts are named by this, so it must never change."""
        identity = [self.plan, self.steps, self.seeds.start, self.seeds.stop, self.timed]
        return hashlib.sha256(json.dumps(identity).encode()).hexdigest()[:KEY_DIGITS]


@dataclass(frozen=True)
class Design:
    topology: Topology
    scenario: Scenario
    cells: list[Cell]
    runs: int
    steps: int

    def tasks(self, cell: Cell, small: bool = False) -> list[Task]:
        """Run k has the seed `--seed` + k in every cell, so all methods see the same measurements.

        `small` tasks are those of runs that are made one by one, which a stored study may have for any cell.
        """
        plan = plan_document(self.topology, self.scenario, cell.settings)
        seeds = range(cell.settings.seed, cell.settings.seed + self.runs)
        size = max(0 if small else cell.runs_in_a_batch, _SEPARATE_RUNS_IN_A_TASK)
        return [
            Task(plan, self.steps, seeds[k : k + size], cell.runs_in_a_batch > 0, k == 0)
            for k in range(0, self.runs, size)
        ]

    def document(self) -> dict[str, Any]:
        return {
            "runs": self.runs,
            "steps": self.steps,
            "cells": [{"label": cell.label, **cell.settings.document()} for cell in self.cells],
            "topology": self.topology.document(),
            "scenario": self.scenario.document(),
        }

    def is_described_by(self, stored: Mapping[str, Any]) -> bool:
        """Whether this is the stored study. A setting that came after it was stored counts as its default."""
        defaults = Settings().document()
        try:
            reread = {**stored, "cells": [defaults | cell for cell in stored["cells"]]}
        except (KeyError, TypeError):
            return False
        return self.document().items() <= reread.items()


def design_study(
    topology: Topology,
    scenario: Scenario,
    methods: Iterable[str] | None,
    rounds: Iterable[int] | None,
    drops: Iterable[float],
    runs: int,
    steps: int | None,
    shared: Mapping[str, Any],
    delays: Iterable[float] = (0.0,),
) -> Design:
    """Each of `methods` is `NAME` or `NAME:option=value,...`, on top of the `shared` settings.

    None stands for the default methods or rounds.
    """
    scenario = scenario.with_nodes_renamed(topology.aliases)
    given = Options({"--runs": runs, "--steps": scenario.steps if steps is None else steps}, "")
    runs = given.integer("--runs", minimum=1, maximum=limits.RUNS)
    steps = given.integer("--steps", minimum=1, maximum=10**6)
    is_free = shared.get("free_running") is True
    if methods is None:
        methods = FREE_METHODS if is_free else METHODS
    labels = [each for given in methods for each in _expanded(given, topology, is_free)]
    counts = list(ROUNDS if rounds is None else rounds)
    drops = list(drops)
    delays = list(delays)
    if not (drops and delays):
        raise InputError("--drop and --delay each need at least one value. Give 0 for none.")
    if not (labels and counts):
        raise InputError("a study needs at least one method and one number of rounds. Give some.")
    options = {label: _parse_method(label) for label in labels}
    schedules = {own.get("free_running", is_free) is True for own in options.values()}
    # Each method takes what applies to its schedule. What applies to none is refused.
    Settings.checked(
        {**shared, "delay": max(delays), "free_running": True in schedules}
        | ({"rounds": counts[-1]} if rounds is not None and False not in schedules else {})
    )
    cells: dict[tuple[str, Settings], Cell] = {}
    for (label, own), drop in itertools.product(options.items(), drops):
        for k, settings in enumerate(_variations({**shared, "drop": drop}, own, counts, delays)):
            if settings.scope:
                raise InputError("scope: a study scores one target at every node. Use simulate for a scope.")
            if not k or settings.free_running:
                plan = checked_plan(topology, scenario, settings)
                check_code_length(plan, steps)
                batch = _runs_in_a_batch(plan)
            if method_of(settings).schedule != "rounds":
                settings = replace(settings, rounds=0, drop=0.0)
            cells.setdefault(
                (label, settings),
                Cell(label, settings, batch, plan.chances if settings.free_running else settings.rounds),
            )
    warn_of_network(plan)
    # A shared trigger is meant for the methods that have one.
    for label, settings in {cell.label: cell.settings for cell in cells.values()}.items():
        if "trigger" in options[label]:
            warn_of_unused_trigger(settings)
    return Design(topology, scenario, list(cells.values()), runs, steps)


def _variations(
    shared: dict[str, Any], own: Mapping[str, Any], counts: list[int], delays: list[float]
) -> list[Settings]:
    """One method's settings: at each delay if it runs freely, and else at each number of rounds."""
    timeless = {name: value for name, value in shared.items() if name not in _TIMING}
    if {**shared, **own}.get("free_running") is not True:
        return [Settings.checked({**timeless, "rounds": count, **own}) for count in counts]
    if method_of(Settings(method=own["method"])).schedule != "rounds":
        untimed = {name: value for name, value in own.items() if name not in (*_TIMING, "delay")}
        return [Settings.checked(timeless | untimed)]
    # The jitter is capped at the delay, since a message cannot arrive before it is sent.
    jitter = shared.get("jitter") or 0.0
    return [
        Settings.checked({**shared, "delay": delay, "jitter": min(jitter, delay), **own}) for delay in delays
    ]


def _runs_in_a_batch(plan: Plan) -> int:
    if not can_batch(plan):
        return 0
    fitting = max(1, _STACKED_DENSITIES // len(plan.topology.names))
    return _RUNS_IN_A_BATCH if shares_covariances(plan) else min(fitting, _RUNS_IN_A_BATCH)


def _expanded(label: str, topology: Topology, is_free: bool) -> list[str]:
    """`all` stands for every method that can run on the network, plugins' too, and their variants."""
    name, _, options = label.partition(":")
    if name != "all" or name in Method.registry:
        return [label]
    labels = []
    for name, method in sorted(Method.registry.items()):
        if is_free and not method.can_run_freely():
            continue
        if method.needs_two_way_links and topology.one_way_link():
            log.warning("%s is left out, since it needs two-way links.", name)
            continue
        for variant in ("", *method.variants):
            labels.append(f"{name}:{','.join(filter(None, (variant, options)))}".removesuffix(":"))
    return labels


def _parse_method(label: str) -> dict[str, object]:
    name, _, options = label.partition(":")
    settings: dict[str, object] = {"method": name.strip()}
    for option in filter(None, options.split(",")):
        key, has_value, text = option.strip().partition("=")
        if key in ("method", "seed"):
            raise InputError(f"--method {quoted(label)}: a method cannot have its own {key}. Remove it.")
        try:
            value = json.loads(text) if has_value else True
        except ValueError:
            value = text
        settings[key.replace("-", "_")] = value
    return settings
