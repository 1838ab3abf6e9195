"""The released commands, flags, environment variables, Python names and examples."""

import inspect
import os
import sys
from pathlib import Path

import pytest
import typer.main

import primex
from primex_app.cli import app
from tests.release.samples import PAIR, RELEASE_1, RELEASE_2, assert_kept, sample
from tests.test_docs import commands
from tests.test_docs import test_examples as run_examples


def command_line():
    found = {}
    for words, command in commands(typer.main.get_command(app)):
        options = [p for p in command.params if p.param_type_name == "option"]
        found[" ".join(["primex", *words])] = {
            "arguments": [p.envvar for p in command.params if p not in options],
            "required": [p.opts[0] if p in options else "argument" for p in command.params if p.required],
            "flags": [name for p in options if p.is_flag for name in p.opts],
            "options": [name for p in options if not p.is_flag for name in p.opts],
            "repeatable": [name for p in options if p.multiple for name in p.opts],
            "variables": [f"{p.opts[0]} {p.envvar}" for p in options if p.envvar],
        }
    return found


def parameters(function):
    """Each as [name, kind, whether it must be given]."""
    return [
        [p.name, p.kind.name, p.default is p.empty and not p.kind.name.startswith("VAR")]
        for p in inspect.signature(function).parameters.values()
    ]


def entries(file):
    """Those of each release's sample."""
    return [
        pytest.param(key, value, id=f"{release.name} {key}")
        for release in (RELEASE_1, RELEASE_2)
        for key, value in sample(file, release).items()
    ]


@pytest.mark.parametrize(("command", "released"), entries("commands.json"))
def test_a_command_takes_what_it_took(command, released):
    now = command_line()[command]
    for kind in ("flags", "options", "repeatable", "variables"):
        assert set(released[kind]) <= set(now[kind])
    assert set(now["required"]) <= set(released["required"])
    assert_kept(released["arguments"], now["arguments"][: len(released["arguments"])])


@pytest.mark.parametrize(("name", "released"), entries("names.json"))
def test_a_name_is_called_as_it_was(name, released):
    value = primex
    for part in name.split("."):
        value = getattr(value, part)
    assert name.partition(".")[0] in primex.__all__
    if released is not None:
        now = parameters(value)
        by_place = [[p[0] for p in each if p[1].startswith("POSITIONAL")] for each in (released, now)]
        assert by_place[1][: len(by_place[0])] == by_place[0]
        assert {p[0] for p in released} <= {p[0] for p in now}
        assert {p[0] for p in now if p[2]} <= {p[0] for p in released if p[2]}


@pytest.mark.long
@pytest.mark.parametrize(("release", "study"), [(RELEASE_1, True), (RELEASE_2, False)], ids=["0.1", "0.2"])
def test_the_released_python_page_runs(release, study, start, monkeypatch):
    monkeypatch.setenv("PATH", f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}")
    run_examples(release / "python.md", start)
    assert Path("primex-study/results.csv" if study else "drag.toml").exists()


@pytest.mark.usefixtures("own_names")
def test_a_plugin_finds_the_documented_attributes():
    seen = []

    @primex.register("released-node")
    class Looking(primex.Node):
        def fuse(self, messages):
            for message in messages:
                density = message.density
                seen.append((message.sender, self.step, self.round, self.count(message.code & ~self.code)))
                assert density.information @ density.covariance[:, 0] == pytest.approx([1, 0, 0, 0])
                assert self.latest[message.sender].code == message.code
                assert (self.sent_code, self.news()) == (self.code, 0)
                assert self.sent_density.mean == pytest.approx(self.density.mean)
                assert 0 <= self.chance("any") < 1

    result = primex.simulate(PAIR, method="released-node", rounds=1, steps=1)
    assert sorted(seen) == [("B 2", 0, 1, 1), ("a", 0, 1, 1)]
    assert (result.nodes, result.state, list(result.times)) == (("a", "B 2"), ("x", "vx", "y", "vy"), [0])
    network = primex.load_topology(PAIR)
    assert (list(network.names), list(network.sensors), len(network.links)) == (["a", "B 2"], ["a", "B 2"], 1)
    assert primex.load_topology(network.document()).document() == network.document()
