"""All that can be shown of the containers without a Docker engine."""

import json
import os
import re
import shlex
import shutil
import socket
import subprocess
import sys
from pathlib import Path
from string import Template

import pytest
import yaml

from primex.bus.keys import Keys
from tests.support.commands import ROOT, invoke, simulated
from tests.support.folders import write
from tests.support.lan import Lan, needs_namespaces
from tests.support.networks import POSITION, lone, paper, saved
from tests.support.services import (
    NAMES,
    awkward_arguments,
    check_services,
    first_event,
    opened,
    start_service,
)

# The image's user, who may also read this test's Python wherever it is installed.
AS_USER = [
    "setpriv",
    "--reuid=10001",
    "--regid=10001",
    "--clear-groups",
    "--inh-caps=+dac_read_search",
    "--ambient-caps=+dac_read_search",
]


def is_valid(text):
    check = ["-m", "check_jsonschema", "--builtin-schema", "vendor.compose-spec", write("c.yml", text)]
    return subprocess.run([sys.executable, *check], capture_output=True).returncode == 0


def test_the_committed_file_is_the_commands_output():
    assert (ROOT / "docker-compose.yml").read_text() == invoke("compose").stdout


@pytest.mark.parametrize("awkward", [False, True])
def test_the_file_is_valid_and_builds_once(awkward):
    text = invoke("compose", *(awkward_arguments() if awkward else ())).stdout
    assert is_valid(text)
    services = yaml.safe_load(text)["services"]
    assert len(services) == 2 + (len(NAMES) if awkward else 40)
    assert [
        name for name, service in services.items() if "build" in service or service["pull_policy"] != "never"
    ] == ["coordinator"]
    assert {(service["image"], service["init"]) for service in services.values()} == {("primex:local", True)}
    assert [port for service in services.values() for port in service.get("ports", ())] == [
        "127.0.0.1:8750:8750"
    ]
    assert "$" not in text.replace("$$", "")
    assert ("Compose 2.23.1" in text) == awkward


@pytest.mark.parametrize("options", ["", "--free-running", "--free-running --steps=5"])
def test_every_service_gets_a_plugin_and_endless_nodes_outlast_a_reboot(options):
    source = '\n"""It costs $5."""\nif True:\n    NAME = "é"\n'
    text = invoke(
        "compose", "--topology=line5", "--plugin", write("mine.py", source), *options.split()
    ).stdout
    services = opened(text)["services"].values()
    assert Path("plugin-1").read_text() == source.lstrip()
    for service in services:
        assert {"source": "plugin-1", "target": "/plugin_1.py"} in service["configs"]
        assert ("--plugin=/plugin_1.py" in service["command"], service["read_only"]) == (True, False)
    restarts = {"": None, "--free-running": "unless-stopped"}.get(options, "on-failure")
    assert {service.get("restart") for service in services} == {restarts}


def test_each_network_is_a_project_of_its_own():
    def project(topology, *more):
        return yaml.safe_load(invoke("compose", "--topology", topology, *more).stdout)["name"]

    def pair(other):
        return saved(
            "Mön Site.toml", {"links": [["a", other]], "nodes": {"a": {"sensor": POSITION}, other: {}}}
        )

    names = [project("grid40"), project("ring8"), project(pair("b")), project(pair("c"))]
    assert len(set(names)) == 4
    assert all(re.fullmatch(r"[a-z0-9][a-z0-9_-]*", name) for name in names)
    assert project(pair("b"), "--rounds", 2) == names[2]


def test_an_agent_waits_for_its_own_key_among_those_of_another_network(start):
    invoke("keys", "--topology", "grid40")
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    agent = start("agent", "--name=a", "--keys=keys", f"--coordinator={address}")
    agent.says("Waiting for a key for 'node:a'")
    network = saved("t.toml", lone())
    start(
        "coordinator", "--topology", network, "--steps=2", "--keys=keys", "--make-keys", f"--bind={address}"
    ).finish()
    agent.finish()


def test_every_legal_name_gets_a_key_and_a_name_that_fitted_keeps_its_file():
    fitted = "Я" * 39 + "abcde"
    names = [fitted, fitted + "f", "🛰" * 63 + "a", "🛰" * 63 + "b", "A" * 64, "a" * 64, "..", "a/b:c"]
    invoke("keys", "--topology", saved("t.toml", {"nodes": {name: {} for name in names}}))
    assert len({Keys.load(Path("keys"), f"node:{name}").secret for name in names}) == len(names)
    assert Path("keys", "node-" + "%D0%AF" * 39 + "abcde.secret").exists()


@pytest.fixture(scope="module")
def image(tmp_path_factory):
    """The Dockerfile's build stage, carried out on only the files that it copies."""
    source, venv = tmp_path_factory.mktemp("src"), tmp_path_factory.mktemp("image") / "venv"
    allowed, arguments = (ROOT / ".dockerignore").read_text().split(), {}
    for line in (ROOT / "Dockerfile").read_text().split("\nFROM ")[0].splitlines():
        instruction, _, rest = line.partition(" ")
        if instruction == "COPY":
            *names, target = rest.split()
            for name in names:
                assert f"!{name}" in allowed
                (shutil.copytree if (ROOT / name).is_dir() else shutil.copy)(ROOT / name, source / target)
        elif instruction == "ARG":
            arguments.update([rest.split("=")])
        elif instruction == "RUN":
            words = [
                sys.executable if word == "python" else word.replace("/venv", str(venv))
                for word in shlex.split(Template(rest).substitute(arguments))
            ]
            subprocess.run(words, cwd=source, check=True, capture_output=True)
    shutil.rmtree(source)
    return venv


@pytest.mark.long
@pytest.mark.timeout(400)
def test_the_images_install_launches(image):
    subprocess.run([image / "bin/python", "-c", "import paho.mqtt, prometheus_client"], check=True)
    done = subprocess.run(
        [image / "bin/primex", "launch", "--steps=3", "--json"], check=True, capture_output=True
    )
    assert json.loads(done.stdout)["rmse"] == pytest.approx(simulated("--steps", 3)["rmse"])


@needs_namespaces
@pytest.mark.long
@pytest.mark.timeout(400)
@pytest.mark.parametrize("awkward", [False, True])
def test_every_services_own_command_gives_the_estimates_of_simulate(start, image, awkward):
    for volume in ("keys", "results"):
        Path(volume).mkdir(0o700)
        os.chown(volume, 10001, 10001)
    check_services(start, awkward, AS_USER, {"PATH": f"{image}/bin:/usr/sbin:/usr/bin:/sbin:/bin"})


@needs_namespaces
@pytest.mark.long
@pytest.mark.timeout(400)
def test_free_running_services_track_without_any_one_of_them(start, image):
    nodes = {name: {"sensor": POSITION} for name in NAMES[:4]}
    network = saved("t.toml", {"links": [NAMES[k : k + 2] for k in range(3)], "nodes": nodes})
    files = "--topology", network, "--scenario", saved("s.toml", paper(period=0.1))
    text = invoke("compose", "--free-running", *files, "--method=primex-shares").stdout
    assert is_valid(text)
    services = opened(text)["services"]
    assert len(services) == 5
    assert not any("depends_on" in service for service in services.values())
    Path("keys").mkdir(0o700)
    os.chown("keys", 10001, 10001)
    path = {"PATH": f"{image}/bin:/usr/sbin:/usr/bin:/sbin:/bin"}
    with Lan(services, Path.cwd()) as lan:
        # The first node never starts, and the others all set out to make the keys.
        monitor, absent, *others = services
        running = [start_service(start, lan, k, services[k], AS_USER, path) for k in (monitor, *others)]
        running[0].says("Watch in a browser")
        running[0].until(
            lambda: (
                (step := first_event(start, lan, absent, "step"))["rmse"] < 15
                and [node["share"] > 0.9 for node in step["nodes"].values()] == [True] * 3
            )
        )
        for service in running:
            service.stop()
