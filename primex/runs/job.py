"""Everything that a run needs, read and checked before anything starts."""

import logging
import os
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

from primex import limits
from primex.errors import InputError, listed, quoted, unknown
from primex.fusion.plan import Plan
from primex.fusion.triggers import build_trigger
from primex.inputs.cells import format_time
from primex.inputs.live import LiveFeed
from primex.inputs.log_format import LogFormat
from primex.inputs.names import Names
from primex.inputs.periods import Periods, period_of
from primex.inputs.recording import Recording
from primex.inputs.rows import Logs
from primex.inputs.screening import Screening
from primex.inputs.setup_files import File
from primex.inputs.steps import Feed
from primex.inputs.times import FirstDay
from primex.inputs.truth import Truth
from primex.methods import method_of
from primex.methods.method import Method
from primex.networks.scenario import PAPER, Scenario
from primex.networks.topology import Topology
from primex.options import Options
from primex.runs.naming import match_targets, naming_for
from primex.runs.placement import warn_of_places
from primex.runs.scene import simulation
from primex.runs.unnamed import check_association, warn_of_unused_clutter
from primex.settings import Settings

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Job:
    plan: Plan
    feed: Feed
    steps: int | None
    """None: until the feed ends or the run is stopped."""
    truth: Truth | None = None
    pace: float | None = None
    measurements: tuple[str, ...] = ()

    @property
    def inputs(self) -> list[str]:
        """The logs that the run reads: paths, or "-" for standard input."""
        return [*self.measurements, *([self.truth.source] if self.truth else [])]

    def description(self) -> dict[str, Any]:
        """The settings, as `run.json` holds them."""
        whole, logs = self.plan.document(), list(self.measurements)
        return {
            **whole.pop("settings"),
            "steps": self.steps or 0,
            "pace": self.pace,
            "measurements": logs[0] if len(logs) == 1 else logs or None,
            **whole,
        }


def prepare(
    topology: Topology,
    scenario: Scenario,
    settings: Settings,
    *,
    steps: int | None = None,
    measurements: File | Sequence[File] | None = None,
    truth: File | None = None,
    log_format: LogFormat | None = None,
    pace: float | None = None,
) -> Job:
    """`steps` None means the scenario's, or all of a recording. 0 means no limit."""
    scenario = scenario.with_nodes_renamed(topology.aliases)
    format = replace(log_format or LogFormat(), aliases=topology.aliases)
    files = [measurements] if isinstance(measurements, str | os.PathLike) else measurements
    paths, logs = [os.fspath(file) for file in files or ()], Logs(format, FirstDay())
    # A run cannot wait for live input to settle its dimensions.
    placing = [] if "-" in paths else _may_show_height(topology, scenario)
    if placing and any(logs.show_height(Path(path), Names(placing, topology.aliases)) for path in paths):
        scenario = scenario.in_three_dimensions()
    plan = checked_plan(topology, scenario, settings, simulated=measurements is None)
    warn_of_places(plan)
    warn_of_unreached(topology)
    warn_of_unused_clutter(plan)
    if not method_of(settings).triggered and settings.trigger not in ("novelty", "always"):
        log.warning("%s does not use --trigger.", settings.method)
    given = Options({"--steps": steps, "--pace": pace}, "")
    limit = given.integer("--steps", scenario.steps if measurements is None else 0) or None
    if pace is not None:
        given.number("--pace", positive=True)
    if measurements is None:
        if truth is not None:
            raise InputError(
                "--truth: a simulated target has its own truth. Add --measurements, or drop --truth."
            )
        format.check_files([])
        job = Job(plan, simulation(plan, [settings.seed]), limit, pace=pace)
    else:
        job = _replay(plan, paths, truth, logs, limit, pace)
    check_code_length(plan, job.steps)
    return job


def _may_show_height(topology: Topology, scenario: Scenario) -> list[str]:
    """The position sensors, if the scenario leaves it to their log whether there is a z."""
    names = [name for name in topology.sensors if topology.nodes[name]["sensor"].get("kind") == "position"]
    return names if names and scenario.in_three_dimensions() is not scenario else []


def _replay(
    plan: Plan, paths: list[str], truth: File | None, logs: Logs, limit: int | None, pace: float | None
) -> Job:
    if not paths or ("-" in paths and len(paths) > 1):
        raise InputError("--measurements: give one or more files, or - alone for standard input.")
    format, motion, span = logs.format, plan.scenario.motion, None
    format.check_files([*paths, *([] if truth is None else [os.fspath(truth)])])
    naming, screening = naming_for(plan, format), Screening(plan.acquires)
    read = partial(logs.rows, sensors=plan.sensors, frame=plan.frame, screening=screening, naming=naming)
    if paths == ["-"]:
        if _may_show_height(plan.topology, plan.scenario):
            log.info("Live input is tracked in 2D. For a z or an alt, set dimensions = 3 in the scenario.")
        feed: Feed = LiveFeed(read(None), plan.sensors, format, naming)
        if plan.settings.free_running:
            feed = _periods(plan, feed)
    else:
        feed = recording = Recording(paths, read, plan.sensors, format.group_within, naming=naming)
        span = recording.first_time, recording.last_time
        if plan.settings.free_running:
            feed = periods = _periods(plan, recording)
            limit = periods.count(recording, limit)
        else:
            limit = min(limit or recording.length, recording.length)
    known = (
        None
        if truth is None
        else Truth(Path(truth), motion.names, format, logs.day, plan.frame, motion.angles)
    )
    if known:
        match_targets(known, plan, naming, recording.labels if span else None)
        if span and (known.times[0] > span[1] or known.times[-1] < span[0]):
            raise InputError(
                "{}: covers {} to {} s, and the recording {} to {} s. Put both on one clock and unit.".format(
                    truth, *(format_time(int(time)) for time in (known.times[0], known.times[-1], *span))
                )
            )
        known.tell_unused(span)
        if known.lacks_z:
            log.warning("%s: there is no z, so the errors are those in x and y alone.", truth)
    return Job(plan, feed, limit, known, pace, tuple(paths))


def _periods(plan: Plan, feed: Feed) -> Periods:
    """Unless the user's scenario has a period, this gives the plan one that suits the log."""
    given = plan.scenario.document()
    if "period" not in given or given == PAPER:
        if isinstance(feed, Recording) and (period := period_of(feed)):
            plan.scenario = Scenario.from_document(given | {"period": period}, plan.scenario.source)
            origin = "as the readings come"
        else:
            origin = "by default"
        log.info(
            "Nodes step every %g s, %s. Set period in the scenario to change that.",
            plan.scenario.period,
            origin,
        )
    return Periods(feed, plan.topology.sensors, plan.scenario.period)


def check_code_length(plan: Plan, steps: int | None) -> None:
    """Without a window, codes grow at every step. Refuse now a run that would have to stop for it."""
    if steps and plan.codebook.length(steps - 1) > limits.CODE_BITS + plan.codebook.priors:
        raise InputError(
            f"--window 0: over {steps:,} steps of {len(plan.sensors):,} sensors, codes would grow past "
            f"{limits.CODE_BITS:,} bits. Set a --window, or fewer --steps."
        )


def checked_plan(topology: Topology, scenario: Scenario, settings: Settings, simulated: bool = True) -> Plan:
    """A plan for a whole network. These checks need all of it, so an agent cannot make them."""
    if method_of(settings).needs_two_way_links and (link := topology.one_way_link()):
        a, b = map(quoted, link)
        raise InputError(
            f"{topology.source}: {settings.method} needs two-way links, but {a} does not hear {b}, which "
            "hears it. Add the link back, or choose another --method."
        )
    build_trigger(settings)
    if settings.combine != "alone" and settings.trigger in ("novelty", "always", "aware"):
        raise InputError("--combine joins a distance to novelty. Add --trigger kl or --trigger mahalanobis.")
    if settings.free_running:
        _check_free_running(settings)
    if not topology.sensors:
        raise InputError(
            f"{topology.source}: no node has a sensor. Give one a `sensor`, or name some with --sensors."
        )
    for number, fault in enumerate(scenario.faults, 1):
        place = f"{scenario.source}: faults (number {number})"
        for name in fault.nodes:
            if name not in topology.nodes:
                raise InputError(f"{place}: {unknown('node', name, topology.nodes)}")
        a, b = fault.nodes[0], fault.nodes[-1]
        if a != b and b not in (*topology.sources[a], *topology.listeners[a]):
            raise InputError(
                f"{place}: there is no link between {quoted(a)} and {quoted(b)}. Name one that exists."
            )
    plan = Plan(topology, scenario.in_three_dimensions() if topology.senses_height else scenario, settings)
    for sensor in plan.sensor_list if simulated else ():  # A log may give what the topology does not.
        sensor.require_geometry()
    if topology.first_in_metres and any(sensor.needs_position for sensor in plan.sensor_list):
        plan.frame.note_metres(topology.about(topology.first_in_metres))
    if scenario.targets.associate:
        check_association(plan)
    return plan


def free_running_methods() -> list[str]:
    """Those that communicate, and need no rounds."""
    methods = sorted(Method.registry.items())
    return [name for name, method in methods if method.can_run_freely() and method.schedule == "rounds"]


def require_own_estimates(settings: Settings) -> None:
    """A simulation can stand in for a centre, and real free-running nodes cannot."""
    if method_of(settings).schedule == "centre":
        raise InputError(
            f"--method: {settings.method} needs a centre that has every reading. "
            f"Free-running nodes serve {listed(free_running_methods())}."
        )


def _check_free_running(settings: Settings) -> None:
    if not method_of(settings).can_run_freely():
        able = free_running_methods()
        raise InputError(
            f"--method: {settings.method} needs rounds. Free-running nodes serve {listed(able)}."
        )
    if not settings.window:
        raise InputError("--window 0: free-running nodes have no first step to count from. Set a --window.")


def warn_of_unreached(topology: Topology) -> None:
    if unreached := topology.unreached():
        log.warning(
            "No sensor can reach %s, which will only predict from the prior.", listed(map(quoted, unreached))
        )
