"""All that can be shown of the containers without a Docker engine."""

import json
import os
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
import yaml

from tests.support.commands import ROOT, invoke, simulated
from tests.support.folders import same_estimates, summary, write
from tests.support.lan import Lan, needs_namespaces
from tests.support.networks import POSITION, paper, saved

NAMES = ["Front Door", "front-door", "coordinator", "${HOME}", "--x", "105", "no", '語"\\']
# The image's user, who may also read this test's Python wherever it is installed.
AS_USER = [
    "setpriv",
    "--reuid=10001",
    "--regid=10001",
    "--clear-groups",
    "--inh-caps=+dac_read_search",
    "--ambient-caps=+dac_read_search",
]


def awkward_arguments():
    network = {
        "links": [NAMES[k : k + 2] for k in range(7)],
        "nodes": {name: {"sensor": POSITION} for name in NAMES},
    }
    files = (
        "--topology",
        saved("t.toml", network),
        "--scenario",
        saved("s.toml", paper(period=0.1, faults=[{"node": "no", "to": 1}])),
    )
    return *files, "--method", "primex-exact", "--rounds", 2


def test_the_committed_file_is_the_commands_output():
    assert (ROOT / "docker-compose.yml").read_text() == invoke("compose").stdout


@pytest.mark.parametrize("awkward", [False, True])
def test_the_file_is_valid_and_builds_once(awkward):
    text = invoke("compose", *(awkward_arguments() if awkward else ())).stdout
    check = [
        sys.executable,
        "-m",
        "check_jsonschema",
        "--builtin-schema",
        "vendor.compose-spec",
        write("c.yml", text),
    ]
    assert subprocess.run(check, capture_output=True).returncode == 0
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


@pytest.fixture(scope="module")
def image(tmp_path_factory):
    """The Dockerfile's build stage, carried out on only the files that it copies."""
    source, venv = tmp_path_factory.mktemp("src"), tmp_path_factory.mktemp("image") / "venv"
    allowed = (ROOT / ".dockerignore").read_text().split()
    for line in (ROOT / "Dockerfile").read_text().split("\nFROM ")[0].splitlines():
        instruction, _, rest = line.partition(" ")
        if instruction == "COPY":
            *names, target = rest.split()
            for name in names:
                assert f"!{name}" in allowed
                (shutil.copytree if (ROOT / name).is_dir() else shutil.copy)(ROOT / name, source / target)
        elif instruction == "RUN":
            words = [
                sys.executable if word == "python" else word.replace("/venv", str(venv))
                for word in shlex.split(rest)
            ]
            subprocess.run(words, cwd=source, check=True, capture_output=True)
    shutil.rmtree(source)
    return venv


@pytest.mark.timeout(400)
def test_the_images_install_launches(image):
    done = subprocess.run(
        [image / "bin/primex", "launch", "--steps=3", "--json"], check=True, capture_output=True
    )
    assert json.loads(done.stdout)["rmse"] == pytest.approx(simulated("--steps", 3)["rmse"])


@needs_namespaces
@pytest.mark.timeout(400)
@pytest.mark.parametrize("awkward", [False, True])
def test_every_services_own_command_gives_the_estimates_of_simulate(start, image, tmp_path, awkward):
    arguments = awkward_arguments() if awkward else ()
    text = invoke("compose", *arguments).stdout if awkward else (ROOT / "docker-compose.yml").read_text()
    compose = yaml.safe_load(text.replace("$$", "$"))
    for volume in compose["volumes"]:
        Path(volume).mkdir(0o700)
        os.chown(volume, 10001, 10001)
    for name, config in compose.get("configs", {}).items():
        write(name, config["content"])

    with Lan(compose["services"], tmp_path) as lan:
        running = {}
        # The coordinator, which makes the keys, comes last.
        for name, service in reversed(compose["services"].items()):
            volumes = [volume.split(":") for volume in service["volumes"]]
            mounts = [(tmp_path / source, target, mode != ["ro"]) for source, target, *mode in volumes]
            mounts += [
                (tmp_path / config["source"], config["target"], False)
                for config in service.get("configs", ())
            ]
            environment = {
                "PATH": f"{image}/bin:/usr/sbin:/usr/bin:/sbin:/bin",
                "HOME": "/nonexistent",
                # The last digits depend on which BLAS kernel is chosen.
                **{key: value for key, value in os.environ.items() if key.startswith("OPENBLAS_")},
                **service["environment"],
            }
            running[name] = start(
                *service["command"], program=[*lan.on(name, mounts), *AS_USER], env=environment
            )
        running["coordinator"].says("nodes are up")
        running["monitor"].says("Watch in a browser")
        fetch = (
            "import urllib.request as u;"
            "q = u.Request('http://monitor:8750/events', headers={'Host': '127.0.0.1:8750'});"
            "r = u.urlopen(q, timeout=60);"
            "print(next(line for line in r if b'snapshot' in line)[:40])"
        )
        assert (
            "snapshot"
            in start(
                "-c",
                fetch,
                program=[*lan.on("coordinator"), sys.executable],
                env={"PATH": os.environ["PATH"]},
            )
            .finish()
            .out
        )
        for service in running.values():
            service.finish(seconds=120)

    invoke("simulate", *arguments, "--out", "one")
    assert same_estimates("results/run", "one")
    assert summary("results/run")["rejected_messages"] == {}
    assert len(list(Path("keys").glob("*.secret"))) == len(compose["services"])
