"""The commands for containers and other hosts: agent, keys and compose."""

import signal
import sys
from dataclasses import asdict
from pathlib import Path
from typing import Annotated

from primex.bus.addresses import COORDINATOR_PORT, LOOPBACK, WEB_PORT, Address
from primex.errors import InputError
from primex.options import Options
from primex.registry import load_plugins, plugin_file
from primex_app.commands.groups import (
    NETWORK,
    OUTPUT,
    PROCESSES,
    Force,
    FreeRunning,
    Fusion,
    Insecure,
    KeyFolder,
    Placement,
    Plugins,
    ScenarioFile,
    Steps,
    TopologyName,
    option,
    seconds,
)


def agent(
    name: Annotated[
        str, option(PROCESSES, "This node's name in the topology.", "NODE", "--name", envvar="PRIMEX_NAME")
    ],
    coordinator: Annotated[
        str, option(PROCESSES, "Where the coordinator listens.", "ADDRESS", envvar="PRIMEX_COORDINATOR")
    ] = f"{LOOPBACK}:{COORDINATOR_PORT}",
    bind: Annotated[
        str, option(PROCESSES, "Where to publish. No port means any.", "ADDRESS", envvar="PRIMEX_BIND")
    ] = LOOPBACK,
    advertise: Annotated[
        str | None,
        option(
            PROCESSES,
            "The address that neighbours connect to, if it is not --bind.",
            "ADDRESS",
            envvar="PRIMEX_ADVERTISE",
        ),
    ] = None,
    wait: Annotated[
        float, option(PROCESSES, "How long to wait for its key, and for the coordinator.", "SECONDS")
    ] = 60.0,
    plugin: Plugins = None,
    keys: KeyFolder = None,
    insecure: Insecure = False,
) -> None:
    """Run one node. It gets its sensor, its links and the method from the coordinator.

    Example: primex agent --name n0 --coordinator 127.0.0.1:5750
    """
    signal.signal(signal.SIGTERM, lambda number, frame: sys.exit(0))
    from agents.agent import AgentOptions, run_agent
    from primex.bus.keys import await_keys, node_holder

    listen = Address.parse(bind, "--bind")
    listen.require_protection("--bind", bool(keys) or insecure)
    public = Address.parse(advertise, "--advertise") if advertise else None
    if (public or listen).is_wildcard:
        raise InputError(
            "--advertise: neighbours cannot connect to 0.0.0.0. Give this host's name or address."
        )
    remote = Address.parse(coordinator, "--coordinator", COORDINATOR_PORT)
    options = AgentOptions(name, remote, listen, public, keys, seconds("--wait", wait))
    load_plugins(plugin or ())
    if keys:
        await_keys(keys, node_holder(name), wait)
    run_agent(options)


def keys(
    topology: TopologyName = "grid40",
    out: Annotated[Path, option(OUTPUT, "The folder for the keys.", "DIR")] = Path("keys"),
) -> None:
    """Make a key pair for each node, the coordinator and monitors.

    Keys that are in the folder already are kept.

    Example: primex keys --topology grid40 --out keys
    """
    from primex.bus.keys import PUBLIC_FILE, make_keys
    from primex.inputs.setup_files import load_topology
    from primex_app.reports.console import say
    from primex_app.reports.words import counted

    made = make_keys(out, load_topology(topology).names)
    say(
        f"{counted(made, 'new key pair')} in {out}. "
        f"Give each host {PUBLIC_FILE} and its own .secret files only."
    )


def compose(
    *,
    topology: TopologyName = "grid40",
    placement: Placement,
    scenario: ScenarioFile = None,
    steps: Steps = None,
    pace: Annotated[float, option(NETWORK, "Scenario seconds per second.", "X")] = 1.0,
    fusion: Fusion,
    free: FreeRunning,
    plugin: Plugins = None,
    web_port: Annotated[int, option(OUTPUT, "The page's port on 127.0.0.1.", "PORT")] = WEB_PORT,
    out: Annotated[Path | None, option(OUTPUT, "By default, standard output.", "FILE")] = None,
    force: Force = False,
) -> None:
    """Write a Docker Compose file with one container for each node.

    Keep the file beside the Dockerfile. A topology or scenario of your own needs Compose 2.23.1 or later.

    Example: primex compose --topology ring8 --out ring8.yml
    """
    from primex.files import spare_inputs, write_new
    from primex.inputs.setup_files import load_scenario
    from primex.runs.job import prepare
    from primex_app.containers.compose import compose_file
    from primex_app.running.node import require_joinable

    load_plugins(plugin or ())
    Options({"--web-port": web_port}, "").integer("--web-port", minimum=1, maximum=65535)
    if free.free_running and pace != 1:
        raise InputError("--pace: free-running nodes keep real time. Change the scenario's period instead.")
    settings = fusion.settings(**asdict(free))
    steps = steps or 0 if free.free_running else steps
    job = prepare(placement.open(topology), load_scenario(scenario), settings, steps=steps, pace=pace)
    if free.free_running:
        require_joinable(job.plan)
    text = compose_file(job, web_port, plugin or ())
    if out is None:
        sys.stdout.buffer.write(text.encode())
    else:
        spare_inputs(out, [topology, scenario, placement.positions, *map(plugin_file, plugin or ())])
        write_new(out, text, force)
