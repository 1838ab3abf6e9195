"""A Docker Compose file for a network: a container for each node, the web monitor and any coordinator."""

import hashlib
import json
import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from primex import limits
from primex.bus.addresses import COORDINATOR_PORT, WEB_PORT
from primex.inputs.setup_files import load_scenario, load_topology
from primex.inputs.text.decoding import read_text
from primex.networks.toml_text import as_toml
from primex.networks.topology import Topology
from primex.registry import plugin_file
from primex.runs.job import Job
from primex.settings import Settings
from topologies import shipped

_NODE_PORT = 5751
_WAIT = "--wait=300"
_MONITOR = ("monitor", "--web", "--web-host=0.0.0.0", f"--web-port={WEB_PORT}", _WAIT)

_TEMPLATE = """\
# Written by `primex compose`. Start it with `docker compose up`, then open http://127.0.0.1:{web_port}
{needs}name: {project}

x-primex: &primex
  image: primex:{tag}
  pull_policy: never
  init: true
  read_only: {read_only}
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
{services}{configs}"""

_ROUNDS = """\
{shared}\
  volumes: ["keys:/keys:ro"]
  environment:
    PRIMEX_COORDINATOR: coordinator:{port}
    PRIMEX_KEYS: /keys

services:
  coordinator:
    <<: *primex
    build: {build}
    pull_policy: build
    command: {coordinator}
    volumes: ["keys:/keys", "results:/results"]
{mounted}\
  monitor:
    <<: *primex
    command: {monitor}
    ports: {ports}
{nodes}
volumes:
  keys: {{}}
  results: {{}}
"""

_FREE_RUNNING = """\
  restart: {restart}
  logging: {{driver: local}}
  volumes: ["keys:/keys"]
  environment:
    PRIMEX_KEYS: /keys
  configs:
{mounts}
services:
  monitor:
    <<: *primex
    build: {build}
    pull_policy: build
    command: {monitor}
    volumes: ["keys:/keys:ro"]
    ports: {ports}
{nodes}
volumes:
  keys: {{}}
"""


class _Parts(NamedTuple):
    """The pieces of text that both kinds of network have."""

    mounts: str
    ports: str
    build: str
    plugins: list[str]
    """The options that load them."""


def compose_file(job: Job, web_port: int, plugins: Sequence[str] = ()) -> str:
    """Files that the image does not ship are carried inside the Compose file."""
    plan = job.plan
    files = {}
    topology = plan.topology
    is_free = plan.settings.free_running
    services = {name: service_name(number, name) for number, name in enumerate(topology.names)}
    is_shipped = topology.source in shipped() and topology == load_topology(topology.source)
    project = f"primex-{topology.source}" if is_shipped else _project_name(topology)
    if is_free:
        nodes = {k: {**node, "address": f"{services[k]}:{_NODE_PORT}"} for k, node in topology.nodes.items()}
        topology = replace(topology, nodes=nodes)
    if is_free or not is_shipped:
        files["topology"] = as_toml(topology.document())
    if plan.scenario.document() != load_scenario(None).document():
        files["scenario"] = as_toml(plan.scenario.document())
    arguments = [] if "topology" in files else [f"--topology={topology.source}"]
    arguments += [f"--{name}=/{name}.toml" for name in files]
    targets = {name: f"/{name}.toml" for name in files}
    loading = []
    for number, plugin in enumerate(plugins, 1):
        if path := plugin_file(plugin):
            files[f"plugin-{number}"] = read_text(path, limits.SETUP_FILE_BYTES)
            targets[f"plugin-{number}"] = f"/plugin_{number}.py"
        loading.append(f"--plugin={targets.get(f'plugin-{number}', plugin)}")
    # `primex node` has no option for its schedule.
    settings = (
        replace(plan.settings, free_running=False, rounds=Settings.rounds) if is_free else plan.settings
    )
    arguments += [*settings.arguments(), f"--steps={job.steps or 0}"]
    contents = "".join(
        f"  {name}:\n    content: |\n"
        + "".join(f"      {line}\n" for line in text.lstrip().replace("$", "$$").splitlines())
        for name, text in files.items()
    )
    mounts = "".join(f"      - {{source: {name}, target: {target}}}\n" for name, target in targets.items())
    # Every service needs the plugins, and only the coordinator the other files.
    all_have_files = is_free or any(name.startswith("plugin") for name in files)
    ports = json.dumps([f"127.0.0.1:{web_port}:{WEB_PORT}"])
    needs_scipy = plan.associates or job.feed.named
    build = '{context: ., args: {LEAVE_OUT: ""}}' if needs_scipy else "."
    parts = _Parts(mounts, ports, build, loading)
    return _TEMPLATE.format(
        tag="scipy" if needs_scipy else "local",
        needs=contents and "# Its inline configs need Docker Compose 2.23.1 or later.\n",
        project=project + "-free" * is_free,
        web_port=web_port,
        # Compose copies inline configs into a container, which a read-only one would refuse.
        read_only=json.dumps(not all_have_files),
        services=_free_running(services, arguments, parts, "on-failure" if job.steps else "unless-stopped")
        if is_free
        else _in_rounds(services, [*arguments, f"--pace={job.pace}"], parts, all_have_files),
        configs=contents and f"\nconfigs:\n{contents}",
    )


def _in_rounds(services: dict[str, str], arguments: list[str], parts: _Parts, all_have_files: bool) -> str:
    arguments += [f"--bind=0.0.0.0:{COORDINATOR_PORT}", "--advertise=coordinator", "--make-keys", _WAIT]
    bind = f"--bind=0.0.0.0:{_NODE_PORT}"
    return _ROUNDS.format(
        port=COORDINATOR_PORT,
        coordinator=_command(
            "coordinator", *arguments, "--out=/results/run", "--keep-previous", *parts.plugins
        ),
        shared=f"  configs:\n{parts.mounts}" if all_have_files else "",
        mounted=f"    read_only: false\n    configs:\n{parts.mounts}"
        if parts.mounts and not all_have_files
        else "",
        monitor=_command(*_MONITOR, *parts.plugins),
        ports=parts.ports,
        build=parts.build,
        nodes="".join(
            _service(
                service, "agent", f"--name={name}", bind, f"--advertise={service}", _WAIT, *parts.plugins
            )
            for name, service in services.items()
        ),
    )


def _free_running(services: dict[str, str], arguments: list[str], parts: _Parts, restart: str) -> str:
    """Whichever node comes first makes the keys, and each simulates its own sensor.

    Docker does not apply `on-failure` after a reboot, but any other policy would repeat a run that has ended.
    """
    return _FREE_RUNNING.format(
        restart=restart,
        mounts=parts.mounts,
        monitor=_command(*_MONITOR, "--topology=/topology.toml", *parts.plugins),
        ports=parts.ports,
        build=parts.build,
        nodes="".join(
            _service(
                service, "node", f"--name={name}", *arguments, "--simulate", "--make-keys", *parts.plugins
            )
            for name, service in services.items()
        ),
    )


def _project_name(topology: Topology) -> str:
    """Compose would name it after the folder, and all networks there would share their keys and results."""
    digest = hashlib.sha256(json.dumps([topology.names, sorted(topology.arcs())]).encode()).hexdigest()
    return "-".join(["primex", *_plain_words(Path(topology.source).stem), digest[:8]])


def _plain_words(name: str) -> list[str]:
    return re.findall(r"[a-z0-9]+", name.lower()[:30])


def service_name(number: int, name: str) -> str:
    """The node's own name if that is a safe host name and is free, else one made from it."""
    reserved = name in ("coordinator", "monitor", "localhost") or name.startswith(("node-", "x-"))
    if re.fullmatch(r"[a-z]([a-z0-9-]{0,40}[a-z0-9])?", name) and not reserved:
        return name
    return "-".join(["node", str(number), *_plain_words(name)])


def _service(name: str, *words: str) -> str:
    return f'  "{name}":\n    <<: *primex\n    command: {_command(*words)}\n'


def _command(*words: str) -> str:
    """A list, so that no shell reads it. Compose would take a single $ for a variable."""
    return json.dumps(["primex", *words], ensure_ascii=False).replace("$", "$$")
