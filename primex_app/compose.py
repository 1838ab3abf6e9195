"""A Docker Compose file for a network: one container for each node, the coordinator and the web monitor."""

import hashlib
import json
import re
from pathlib import Path

from primex.bus.addresses import COORDINATOR_PORT, WEB_PORT
from primex.inputs.setup_files import load_scenario, load_topology
from primex.networks.toml_text import as_toml
from primex.networks.topology import Topology
from primex.runs.job import Job
from topologies import shipped

_NODE_PORT = 5751
_WAIT = "--wait=300"

_TEMPLATE = """\
# Written by `primex compose`. Start it with `docker compose up`, then open http://127.0.0.1:{web_port}
{needs}name: {project}

x-primex: &primex
  image: primex:local
  pull_policy: never
  init: true
  read_only: true
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  volumes: ["keys:/keys:ro"]
  environment:
    PRIMEX_COORDINATOR: coordinator:{port}
    PRIMEX_KEYS: /keys

services:
  coordinator:
    <<: *primex
    build: .
    pull_policy: build
    command: {coordinator}
    volumes: ["keys:/keys", "results:/results"]
{mounted}\
  monitor:
    <<: *primex
    command: {monitor}
    ports: ["127.0.0.1:{web_port}:{inner_web_port}"]
{nodes}
volumes:
  keys: {{}}
  results: {{}}
{configs}"""


def compose_file(job: Job, web_port: int) -> str:
    """Files that the image does not ship are carried inside the Compose file."""
    plan = job.plan
    files, arguments = {}, []
    if plan.topology.source in shipped() and plan.topology == load_topology(plan.topology.source):
        arguments.append(f"--topology={plan.topology.source}")
    else:
        files["topology"] = as_toml(plan.topology.document())
    if plan.scenario.document() != load_scenario(None).document():
        files["scenario"] = as_toml(plan.scenario.document())
    arguments += [f"--{name}=/{name}.toml" for name in files]
    arguments += [*plan.settings.arguments(), f"--steps={job.steps or 0}", f"--pace={job.pace}"]
    arguments += [f"--bind=0.0.0.0:{COORDINATOR_PORT}", "--advertise=coordinator", "--make-keys", _WAIT]

    mounts = "".join(f"      - {{source: {name}, target: /{name}.toml}}\n" for name in files)
    contents = "".join(
        f"  {name}:\n    content: |\n"
        + "".join(f"      {line}\n" for line in text.replace("$", "$$").splitlines())
        for name, text in files.items()
    )
    return _TEMPLATE.format(
        needs=contents and "# Its inline configs need Docker Compose 2.23.1 or later.\n",
        project=_project_name(plan.topology) if "topology" in files else f"primex-{plan.topology.source}",
        port=COORDINATOR_PORT,
        web_port=web_port,
        inner_web_port=WEB_PORT,
        coordinator=_command("coordinator", *arguments, "--out=/results/run", "--keep-previous"),
        monitor=_command("monitor", "--web", "--web-host=0.0.0.0", f"--web-port={WEB_PORT}", _WAIT),
        # Compose copies inline configs into the container, which a read-only one would refuse.
        mounted=mounts and f"    read_only: false\n    configs:\n{mounts}",
        configs=contents and f"\nconfigs:\n{contents}",
        nodes="".join(_node(number, name) for number, name in enumerate(plan.topology.names)),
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


def _node(number: int, name: str) -> str:
    service = service_name(number, name)
    command = _command(
        "agent", f"--name={name}", f"--bind=0.0.0.0:{_NODE_PORT}", f"--advertise={service}", _WAIT
    )
    return f'  "{service}":\n    <<: *primex\n    command: {command}\n'


def _command(*words: str) -> str:
    """A list, so that no shell reads it. Compose would take a single $ for a variable."""
    return json.dumps(["primex", *words], ensure_ascii=False).replace("$", "$$")
