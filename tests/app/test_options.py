import re

import pytest
import typer.main

import primex
from primex_app.cli import app
from tests.support.commands import invoke, run
from tests.test_docs import commands


def test_the_last_of_a_repeated_option_wins_and_the_others_are_named():
    done = invoke(
        "simulate", "--steps", 5, "--seed", 1, "--steps=4", "--steps", 2, "--seed", 1, "--json", "--json"
    )
    assert '"steps": 2' in done.stdout
    assert done.stderr == "warning: --steps takes one value, so '2' is used and not '5', '4'.\n"
    assert "not '3'" in invoke("topology", "new", "ring", "--nodes", 3, "--nodes", 4).stderr
    assert not invoke("topology", "show", "line5", "--sensors", "n1", "--sensors", "n2").stderr


def test_no_flag_is_shown_with_a_value():
    for words, _ in commands(typer.main.get_command(app)):
        assert "bool" not in invoke(*words, "--help").stdout.lower()


def test_required_parameters_are_enforced():
    for command in ("agent", "plot", "init"):
        assert "Missing" in invoke(command, status=2).stderr


def test_a_sigma_from_the_command_line_replaces_the_files_variance():
    network = {"nodes": {"a": {"sensor": {"kind": "position", "variance": 9}}}}
    given = primex.load_topology(network, ["a=position:2"]).document()
    assert given["nodes"]["a"]["sensor"] == {"kind": "position", "sigma": 2}


def test_an_option_that_does_nothing_is_named():
    done = invoke("monitor", "--web-port", 9000, status=1)
    assert "warning: --web-port is not used without --web" in done.stderr


def test_init_gives_no_warning():
    assert "warning" not in run("init", "mine").stderr


@pytest.mark.parametrize("command", ["launch", "simulate", "coordinator"])
def test_the_help_of_a_run_fits_one_screen_and_names_every_option(command):
    brief = invoke(command, "--help").stdout
    assert len(brief.splitlines()) <= 24
    assert max(map(len, brief.splitlines())) <= 80
    whole = invoke(command, "--help-all").stdout
    assert "Steps that a code remembers" in " ".join(whole.replace("│", "").split())
    options = set(re.findall(r"^│ (--[a-z-]+)", whole, re.MULTILINE)) - {"--help"}
    assert len(options) > 30
    assert options <= set(brief.split())
