"""The node command."""

import re
import signal
import sys
import time
from contextlib import ExitStack
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from primex import limits
from primex.bus.addresses import LOOPBACK, Address
from primex.errors import InputError, quoted
from primex.options import Options
from primex.registry import load_plugins
from primex.settings import Settings
from primex_app.commands.groups import (
    METHOD,
    NETWORK,
    OUTPUT,
    PROCESSES,
    RECORDING,
    Drop,
    Force,
    HoldOff,
    Insecure,
    KeepPrevious,
    KeyFolder,
    LogForm,
    MakeKeys,
    Placement,
    Plugins,
    ScenarioFile,
    Scope,
    Tuning,
    option,
    warn_if_unused,
)
from primex_app.commands.mqtt import Mqtt, connect

if TYPE_CHECKING:
    from agents.free.metrics import Metrics
    from agents.free.mqtt.topic import Topic
    from primex.inputs.steps import Feed
    from primex.plan import Plan

_SIZE = re.compile(r"(\d{1,9}(?:\.\d{1,9})?) *([kmgt])(i?)b?", re.IGNORECASE)
_SMALLEST_SIZE = 200_000
"""A part of a sixteenth must have room for its own run.json and some steps."""


@dataclass
class _Origin:
    measurements: Annotated[
        str | None,
        option(
            RECORDING,
            "- for standard input (the default), an mqtt:// URL, or a log to play by its Unix times.",
            "FILE|URL",
        ),
    ] = None
    simulate: Annotated[
        bool, option(RECORDING, "Make up readings of a target that all nodes agree on.", None, "--simulate")
    ] = False
    time_offset: Annotated[float, option(RECORDING, "Add this to each reading's time.", "SECONDS")] = 0.0
    exit_with_input: Annotated[
        bool, option(RECORDING, "Exit with status 1 when the readings end.", None, "--exit-with-input")
    ] = False


@dataclass
class OwnReadings(LogForm, _Origin):
    @property
    def offset(self) -> int:
        given = Options({"--time-offset": self.time_offset}, "")
        return round(given.number("--time-offset", minimum=-limits.SECONDS, maximum=limits.SECONDS) * 1e9)

    def open(self, name: str, plan: "Plan", topic: "Topic | None") -> "Feed":
        from agents.free.sources import NoReadings, Playback, Simulation, Stream
        from primex.inputs.logs.reader import Logs
        from primex.inputs.text.times import FirstDay
        from primex_app.commands.log_options import log_format

        path = "-" if topic else self.measurements or "-"
        if self.simulate and (self.measurements or self.offset):
            raise InputError(
                "--simulate makes up the readings. Drop it, or --measurements and --time-offset."
            )
        if name not in plan.sensors:
            if self.measurements:
                from primex_app.reports.console import say

                say(
                    f"Node {quoted(name)} has no sensor, so it relays, and reads no --measurements.",
                    "note: ",
                    "blue",
                )
            return NoReadings()
        if self.simulate:
            return Simulation(name, plan)
        format = log_format(
            vars(self) | {"measurements": [path], "truth": None, "group_within": 0, "lateness": 0},
            aliases=plan.topology.aliases,
        )
        format.check_files([path])
        offset = self.offset
        day = FirstDay(
            time.time_ns() - offset, clock=(lambda: time.time_ns() - offset) if path == "-" else None
        )
        if topic:
            from agents.free.mqtt.readings import Messages

            return Messages(name, plan, format, day, topic.url, topic.has_wildcards)
        if path == "-":
            return Stream(name, plan, format, day)
        return Playback(name, plan, Path(path), Logs(format, day), self.offset)


def node(
    *,
    name: Annotated[
        str, option(NETWORK, "This node's name in the topology.", "NODE", "--name", envvar="PRIMEX_NAME")
    ],
    topology: Annotated[str, option(NETWORK, "A file in which the nodes have an address.", "FILE")],
    placement: Placement,
    scenario: ScenarioFile = None,
    steps: Annotated[int, option(NETWORK, "Stop after so many. 0 runs until stopped.", "N")] = 0,
    method: Annotated[
        str, option(METHOD, "primex-consensus, primex-gossip, primex-exact or primex-shares.", "NAME")
    ] = Settings.method,
    tuning: Tuning,
    drop: Drop = Settings.drop,
    scope: Scope = Settings.scope,
    hold_off: HoldOff = None,
    plugin: Plugins = None,
    readings: OwnReadings,
    mqtt: Mqtt,
    out: Annotated[Path | None, option(OUTPUT, "Store its own readings and estimates here.", "DIR")] = None,
    max_size: Annotated[
        str | None,
        option(OUTPUT, "Keep --out within this, as in 500MB, by deleting its oldest parts.", "SIZE"),
    ] = None,
    force: Force = False,
    keep_previous: KeepPrevious = False,
    metrics: Annotated[
        str | None, option(OUTPUT, "Serve /metrics and /health, by default on loopback.", "[HOST:]PORT")
    ] = None,
    bind: Annotated[
        str | None,
        option(PROCESSES, "Where to listen, if not at its address.", "ADDRESS", envvar="PRIMEX_BIND"),
    ] = None,
    keys: KeyFolder = None,
    make_keys: MakeKeys = False,
    insecure: Insecure = False,
) -> None:
    """Run one node on its own: no coordinator and no rounds. It prints an estimate in each step, as JSON.

    Example: primex node --name mast --topology topology.toml --scenario scenario.toml
    """
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, lambda number, frame: sys.exit(0))
    from agents.free.sinks import JsonLines, StandardOutput
    from primex.alerts import Alerts
    from primex.bus import keys as key_files
    from primex.bus.peers import addresses_of
    from primex.inputs.setup_files import load_scenario
    from primex.runs.job import Job
    from primex.runs.store.parts import Parts
    from primex_app.reports.console import stamp_messages
    from primex_app.running.node import NodeOptions, joining_plan, own_name, run_node

    stamp_messages()
    most_bytes = None if max_size is None else _bytes_in(max_size)
    warn_if_unused("--max-size", bool(max_size and not out), "without --out")
    load_plugins(plugin or ())
    steps = Options({"--steps": steps}, "").integer("--steps")
    given = {"method": method, "drop": drop, "scope": scope, "free_running": True, "hold_off": hold_off}
    given |= asdict(tuning)
    network = placement.open(topology)
    name = own_name(network, name)
    plan = joining_plan(network, load_scenario(scenario), Settings.checked(given), readings.simulate)
    own = addresses_of(network, [name, *network.sources[name]])[name]
    # A host's own name may stand for a loopback address on that host.
    listen = Address.parse(bind or (own.host if own.is_numeric else "0.0.0.0"), "--bind", own.port)
    listen.require_protection("--bind" if bind else f"nodes.{name}.address", bool(keys) or insecure)
    topics = mqtt.topics(readings.measurements)
    source = readings.open(name, plan, topics.get("--measurements"))
    job = Job(plan, source, steps or None, measurements=(readings.measurements or "-",))
    setup = [str(file) for file in (topology, scenario, placement.positions) if file]
    alerts = Alerts()
    parts = None
    if out:
        parts = Parts(
            out,
            job,
            name,
            alerts,
            most_bytes=most_bytes,
            force=force,
            keep_previous=keep_previous,
            setup=setup,
        )
    key_files.make_if_asked(make_keys, keys, network.names)
    holders = [
        key_files.node_holder(each) for each in (name, *network.sources[name], *network.listeners[name])
    ]
    own_keys = key_files.Keys.load(keys, holders[0], dict.fromkeys(holders[1:])) if keys else None
    options = NodeOptions(
        name, listen, own_keys, steps, readings.offset, readings.simulate, readings.exit_with_input
    )
    with ExitStack() as stack:
        served = None if metrics is None else _serve(metrics, name, plan, bool(keys) or insecure, stack)
        printed = JsonLines(plan, StandardOutput(alerts).write_line)
        sinks = {"The reader of standard output": printed, **connect(topics, source, plan, alerts, stack)}
        run_node(plan, options, source, sinks, alerts, parts, served)


def _bytes_in(size: str) -> int:
    if found := _SIZE.fullmatch(size.strip()):
        unit: int = (1024 if found[3] else 1000) ** ("kmgt".index(found[2].lower()) + 1)
        if (count := round(float(found[1]) * unit)) >= _SMALLEST_SIZE:
            return count
    raise InputError(f"--max-size: cannot use {quoted(size)}. Write it as 500MB or 2GB, and at least 200kB.")


def _serve(where: str, name: str, plan: "Plan", is_protected: bool, stack: ExitStack) -> "Metrics":
    from agents.free.metrics import Metrics
    from primex_app.reports.console import say

    address = Address.parse(
        f"{LOOPBACK}:{where.lstrip(':')}" if where.lstrip(":").isdecimal() else where, "--metrics"
    )
    if ":" not in where and not where.isdecimal():
        raise InputError(f"--metrics: {quoted(where)} has no port. Write it as 9464 or HOST:9464.")
    address.require_protection("--metrics", is_protected)
    metrics = Metrics(name, plan.scenario.period, address)
    stack.callback(metrics.close)
    unprotected = "" if address.is_loopback else " They have no login, and --keys does not protect them."
    say(
        f"Metrics are at {metrics.url}/metrics, and the health check at {metrics.url}/health.{unprotected}",
        "note: ",
        "blue",
    )
    return metrics
