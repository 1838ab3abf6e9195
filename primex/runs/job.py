"""Everything that a run needs, read and checked before anything starts."""

import importlib.util
import logging
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

from primex.errors import InputError
from primex.estimation.reading import LONE
from primex.files import read_json
from primex.inputs.logs.live import LiveFeed
from primex.inputs.logs.naming import Naming
from primex.inputs.logs.periods import Periods, period_of
from primex.inputs.logs.reader import Logs
from primex.inputs.logs.recording import Recording
from primex.inputs.logs.screening import Screening
from primex.inputs.logs.truth import Truth
from primex.inputs.setup_files import File
from primex.inputs.steps import Feed
from primex.inputs.text.cells import format_time
from primex.inputs.text.log_format import TRUTH, LogFormat
from primex.inputs.text.names import Names
from primex.inputs.text.records import Log, Rows, logs_of, one_log
from primex.inputs.text.times import FirstDay
from primex.networks.scenario import PAPER_SOURCE, Scenario
from primex.networks.topology import Topology
from primex.options import Options
from primex.plan import Plan
from primex.runs.checks import check_code_length, checked_plan, warn_of_network, warn_of_unused_trigger
from primex.settings import Settings
from primex.simulation.scene import simulation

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

    def description(self, named: bool) -> dict[str, Any]:
        """The settings, as `run.json` holds them. `named` is whether the readings named their targets."""
        whole = self.plan.document(named=named)
        logs = list(self.measurements)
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
    measurements: File | Rows | None = None,
    truth: File | Rows | None = None,
    log_format: LogFormat | None = None,
    pace: float | None = None,
) -> Job:
    """`steps` None means the scenario's, or all of a recording. 0 means no limit."""
    scenario = scenario.with_nodes_renamed(topology.aliases)
    format = replace(log_format or LogFormat(), aliases=topology.aliases)
    sources = [] if measurements is None else logs_of(measurements, "measurements")
    logs = Logs(format, FirstDay())
    # A run cannot wait for live input to settle its dimensions.
    placing = [] if "-" in sources else may_show_height(topology, scenario)
    if placing and any(logs.show_height(each, Names(placing, topology.aliases)) for each in sources):
        scenario = scenario.in_three_dimensions()
    plan = checked_plan(topology, scenario, settings, simulated=measurements is None)
    warn_of_network(plan)
    warn_of_unused_trigger(settings)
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
        truth_log = None if truth is None else one_log(truth, "truth")
        job = _job_from_logs(plan, sources, truth_log, logs, limit, pace)
    check_code_length(plan, job.steps)
    return job


def may_show_height(topology: Topology, scenario: Scenario) -> list[str]:
    """The position sensors, if the scenario leaves it to their log whether there is a z."""
    names = [name for name in topology.sensors if topology.nodes[name]["sensor"].get("kind") == "position"]
    return names if names and scenario.in_three_dimensions() is not scenario else []


def _job_from_logs(
    plan: Plan, sources: list[Log], truth: Log | None, logs: Logs, limit: int | None, pace: float | None
) -> Job:
    paths = [*map(str, sources)]
    if not paths or ("-" in paths and len(paths) > 1):
        raise InputError("--measurements: give some rows, one or more files, or - alone for standard input.")
    format = logs.format
    format.check_files([*paths, *([] if truth is None else [str(truth), TRUTH])])
    naming = naming_for(plan, format, paths)
    screening = Screening(plan.acquires)
    read = partial(logs.rows, sensors=plan.sensors, frame=plan.frame, screening=screening, naming=naming)
    recording = None if paths == ["-"] else Recording(sources, read, plan.sensors, format, naming=naming)
    known = None if truth is None else _truth_for(plan, truth, logs, naming, recording)
    if recording is None:
        if may_show_height(plan.topology, plan.scenario):
            log.info("Live input is tracked in 2D. For a z or an alt, set dimensions = 3 in the scenario.")
        feed: Feed = LiveFeed(read("-"), plan.sensors, format, naming)
        feed.ignored = logs.ignored
    else:
        feed = recording
        feed.ignored += logs.ignored
        if naming.named and not (naming.is_expected or known):
            log.info(
                "The column 'target' has %s names, each with a track. To ignore it, add --column target=.",
                f"{len(recording.labels) - 1:,}",
            )
    if plan.settings.free_running:
        plan = _with_period(plan, recording)
        feed = periods = Periods(feed, plan.topology.sensors, plan.scenario.period_ns)
        limit = periods.count(recording, limit) if recording else limit
    elif recording:
        limit = min(limit or recording.length, recording.length)
    return Job(plan, feed, limit, known, pace, tuple(paths))


def _truth_for(plan: Plan, source: Log, logs: Logs, naming: Naming, recording: Recording | None) -> Truth:
    motion = plan.scenario.motion
    table = Path(source) if isinstance(source, str) else source
    truth = Truth(table, motion.names, logs.format, logs.day, plan.frame, motion.angles)
    match_targets(truth, naming, recording)
    span = (recording.first_time, recording.last_time) if recording else None
    if span and (truth.times[0] > span[1] or truth.times[-1] < span[0]):
        raise InputError(
            "{}: covers {} to {} s, and the recording {} to {} s. Put both on one clock and unit.".format(
                source, *(format_time(int(time)) for time in (truth.times[0], truth.times[-1], *span))
            )
        )
    truth.tell_unused(span)
    if truth.lacks_z:
        log.warning("%s: there is no z, so the errors are those in x and y alone.", source)
    return truth


def _with_period(plan: Plan, recording: Recording | None) -> Plan:
    """For free-running nodes. Unless the user's scenario has a period, it gets one that suits the log."""
    given = plan.scenario.document()
    if "period" in given and plan.scenario.source != PAPER_SOURCE:
        return plan
    period = recording and period_of(recording)
    if period:
        plan = replace(
            plan, scenario=Scenario.from_document(given | {"period": period}, plan.scenario.source)
        )
    log.info(
        "Nodes step every %g s, %s. Set period in the scenario to change that.",
        plan.scenario.period,
        "as the readings come" if period else "by default",
    )
    return plan


def naming_for(plan: Plan, format: LogFormat, paths: Sequence[str] = ()) -> Naming:
    """Names are expected if the options, the scenario or the run that wrote the log speak of them."""
    is_declared = bool(format.paths_of("target")) or "targets" in plan.scenario.document()
    return Naming(is_declared or any(map(_is_of_named_run, paths)), plan.associates)


def _is_of_named_run(path: str) -> bool:
    file = Path(path)
    description = read_json(file.with_name("run.json")) if file.name == "measurements.csv" else None
    return isinstance(description, dict) and description.get("named") is True


def match_targets(truth: Truth, naming: Naming, recording: Recording | None) -> None:
    """Live input, which is no `recording`, has shown no names yet."""
    unnamed = f"{truth.source} names none. Give the truth a target column."
    if naming.associate:
        return
    if recording is None:
        if LONE in truth.courses:
            naming.obstacle = unnamed
            naming.unnamed_truth = truth.source
    elif not naming.named:
        truth.require_one_target()
    elif LONE not in truth.courses:
        if not importlib.util.find_spec("scipy"):
            raise InputError(
                "--truth: scoring several targets needs SciPy. Install it, or leave out --truth."
            )
        truth.tell_unmatched([*filter(None, recording.labels)])
    elif naming.is_expected or recording.has_names_at_once:
        raise InputError(f"--truth: the log names its targets, but {unnamed}")
    else:
        log.warning(
            "%s names no target, so the log's column 'target' is taken for remarks, and all its rows are "
            "of one target. To ignore it, add --column target=. If not, give the truth that column too.",
            truth.source,
        )
        recording.forget_names()
