"""Everything that a run needs, read and checked before anything starts."""

import logging
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from primex.errors import InputError, listed, quoted, unknown
from primex.fusion.methods import method_of
from primex.fusion.plan import Plan
from primex.fusion.triggers import build_trigger
from primex.inputs.cells import format_time
from primex.inputs.live import LiveFeed
from primex.inputs.log_format import LogFormat
from primex.inputs.recording import Recording
from primex.inputs.setup_files import File
from primex.inputs.steps import Feed
from primex.inputs.truth import Truth
from primex.networks.scenario import Scenario
from primex.networks.topology import Topology
from primex.options import Options
from primex.runs.target import Target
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
    measurements: str | None = None

    @property
    def inputs(self) -> list[str]:
        """The logs that the run reads: paths, or "-" for standard input."""
        return [source for source in (self.measurements, self.truth and self.truth.source) if source]

    def description(self) -> dict[str, Any]:
        """The settings, as `run.json` holds them."""
        whole = self.plan.document()
        return {
            **whole.pop("settings"),
            "steps": self.steps or 0,
            "pace": self.pace,
            "measurements": self.measurements,
            **whole,
        }


def prepare(
    topology: Topology,
    scenario: Scenario,
    settings: Settings,
    *,
    steps: int | None = None,
    measurements: File | None = None,
    truth: File | None = None,
    log_format: LogFormat | None = None,
    pace: float | None = None,
) -> Job:
    """`steps` None means the scenario's, or all of a recording. 0 means no limit."""
    plan = checked_plan(topology, scenario, settings)
    warn_of_unreached(topology)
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
        return Job(plan, Target(plan, [settings.seed]), limit, pace=pace)

    format = log_format or LogFormat()
    known = None if truth is None else Truth(Path(truth), scenario.motion.names, format)
    if measurements == "-":
        return Job(plan, LiveFeed(plan.sensors, format), limit, known, pace, "-")
    recording = Recording(Path(measurements), plan.sensors, format)
    if known and (known.times[0] > recording.last_time or known.times[-1] < recording.first_time):
        spans = [known.times[0], known.times[-1], recording.first_time, recording.last_time]
        raise InputError(
            "{}: covers {} to {} s, and the recording {} to {} s. Put both on one clock and unit.".format(
                truth, *(format_time(int(time)) for time in spans)
            )
        )
    return Job(plan, recording, min(filter(None, (limit, recording.length))), known, pace, str(measurements))


def checked_plan(topology: Topology, scenario: Scenario, settings: Settings) -> Plan:
    """A plan for a whole network. These checks need all of it, so an agent cannot make them."""
    method_of(settings)
    build_trigger(settings)
    if settings.combine != "alone" and settings.trigger in ("novelty", "always", "aware"):
        raise InputError("--combine joins a distance to novelty. Add --trigger kl or --trigger mahalanobis.")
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
    return Plan(topology, scenario, settings)


def warn_of_unreached(topology: Topology) -> None:
    if unreached := topology.unreached():
        log.warning(
            "No sensor can reach %s, which will only predict from the prior.", listed(map(quoted, unreached))
        )
