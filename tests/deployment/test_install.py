"""Installed as a user would, outside the checkout."""

import json
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from tests.support.commands import ROOT, simulated

GIT = ["git", "-c", "user.name=test", "-c", "user.email=test@localhost", "-c", "commit.gpgsign=false"]


def do(*command, **options):
    done = subprocess.run(command, capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stderr
    return done.stdout


@pytest.mark.long
@pytest.mark.timeout(400)
def test_a_clean_install_launches(tmp_path):
    shutil.copytree(
        ROOT, "checkout", ignore=shutil.ignore_patterns(".git", ".venv", "*_cache", "__pycache__", "dist")
    )
    for words in (["init"], ["add", "."], ["commit", "-m", "all"]):
        do(*GIT, *words, cwd="checkout")
    do(sys.executable, "-m", "build", "--outdir", "dist", "checkout")
    do(sys.executable, "-m", "venv", "venv")
    expected = simulated("--topology", "line5", "--steps", 3)["rmse"]

    def launches(*program):
        printed = do(*program, "launch", "--topology", "line5", "--steps", "3", "--json")
        assert json.loads(printed)["rmse"] == pytest.approx(expected)

    do("venv/bin/pip", "install", "--no-compile", f"git+{(tmp_path / 'checkout').as_uri()}")
    shutil.rmtree("checkout")
    launches("venv/bin/primex")
    do(
        "venv/bin/pip",
        "install",
        "--no-compile",
        "--no-deps",
        "--force-reinstall",
        *Path("dist").glob("*.whl"),
    )
    launches("venv/bin/primex")
    launches("venv/bin/python", "-m", "primex_app")
    launches("venv/bin/typer", "primex_app", "run")
    do("venv/bin/primex", "init", "mine")
    assert list(Path("venv").glob("lib/*/site-packages/primex_app/watch/static/index.html"))


def program(path, script):
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    Path(path).write_text(f"#!/bin/sh\n{script}\n")
    Path(path).chmod(0o755)
    return path


@pytest.mark.long
@pytest.mark.skipif(not shutil.which("make"), reason="needs make")
def test_an_old_python_is_named_and_its_environment_is_replaced():
    def make(*words):
        return subprocess.run(["make", "-f", ROOT / "Makefile", *words], capture_output=True, text=True)

    pretend = "import sys; sys.version_info = (3, 9, 2); exec(sys.argv[1])"
    old = f'[ $1 = --version ] && echo Python 3.9.2 || exec {sys.executable} -c "{pretend}" "$2"'
    Path("pyproject.toml").touch()
    refused = make("run", f"PYTHON={program('./old', old)}")
    assert refused.returncode != 0
    assert "3.11 or later, but ./old is Python 3.9.2" in refused.stderr
    assert not Path(".venv").exists()

    program(".venv/bin/python", old)
    Path(".venv/installed").touch()
    assert "-m venv" in make("--dry-run", "run").stdout
    assert make("new-venv", f"PYTHON={sys.executable}").returncode == 0
    assert do(".venv/bin/python", "--version") == do(sys.executable, "--version")
    plan = make("--dry-run", "run").stdout
    assert "-m venv" not in plan
    assert "pip install" in plan
