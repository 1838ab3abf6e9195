"""Running the services of a Compose file without an engine, each in a network namespace."""

import json
import os
import signal
import sys
from pathlib import Path

import yaml

from tests.support.commands import ROOT, invoke
from tests.support.folders import same_estimates, summary, write
from tests.support.lan import Lan
from tests.support.networks import POSITION, paper, saved

NAMES = ["Front Door", "front-door", "coordinator", "${HOME}", "--x", "105", "no", '語"\\']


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


def opened(text):
    """A Compose file, with its inline configs saved as files."""
    compose = yaml.safe_load(text.replace("$$", "$"))
    for name, config in compose.get("configs", {}).items():
        write(name, config["content"])
    return compose


def start_service(start, lan, name, service, as_user, image_environment, image=None):
    volumes = [volume.split(":") for volume in service["volumes"]]
    mounts = [(Path.cwd() / source, target, mode != ["ro"]) for source, target, *mode in volumes]
    mounts += [
        (Path.cwd() / config["source"], config["target"], False) for config in service.get("configs", ())
    ]
    environment = {
        **image_environment,
        "HOME": "/nonexistent",
        # The last digits depend on which BLAS kernel is chosen.
        **{key: value for key, value in os.environ.items() if key.startswith("OPENBLAS_")},
        **service["environment"],
    }
    return start(*service["command"], program=[*lan.on(name, mounts, image), *as_user], env=environment)


def first_event(start, lan, host, kind):
    """The first of its kind in the page's stream, as another host fetches it."""
    fetch = (
        "import urllib.request as u;"
        "q = u.Request('http://monitor:8750/events', headers={'Host': '127.0.0.1:8750'});"
        "r = u.urlopen(q, timeout=60);"
        f'print(next(line for line in r if line.startswith(b\'data: {{"type": "{kind}\'))[6:].decode())'
    )
    reader = start("-c", fetch, program=[*lan.on(host), sys.executable], env={"PATH": os.environ["PATH"]})
    return json.loads(reader.finish().out)


def check_services(start, awkward, as_user, image_environment, image=None):
    """Each service runs its own command, and the estimates are those of simulate.

    The volumes are folders of the same name, which the caller has made.
    """
    arguments = awkward_arguments() if awkward else ()
    text = invoke("compose", *arguments).stdout if awkward else (ROOT / "docker-compose.yml").read_text()
    compose = opened(text)
    with Lan(compose["services"], Path.cwd()) as lan:
        running = {}
        # One agent is held back until the page has been read, so that the run cannot end before that.
        held = next(name for name in compose["services"] if name not in ("coordinator", "monitor"))
        # The coordinator, which makes the keys, comes last.
        for name, service in reversed(compose["services"].items()):
            running[name] = start_service(start, lan, name, service, as_user, image_environment, image)
            if name == held:
                running[name].process.send_signal(signal.SIGSTOP)
        running["monitor"].says("Watch in a browser")
        assert first_event(start, lan, "coordinator", "snapshot")["names"]
        running[held].process.send_signal(signal.SIGCONT)
        running["coordinator"].says("nodes are up")
        for service in running.values():
            service.finish(seconds=120)

    invoke("simulate", *arguments, "--out", "one")
    assert same_estimates("results/run", "one")
    assert summary("results/run")["rejected_messages"] == {}
    assert len(list(Path("keys").glob("*.secret"))) == len(compose["services"])
