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


@pytest.mark.timeout(400)
@pytest.mark.parametrize("source", ["wheel", "git"])
def test_a_clean_install_launches(tmp_path, source):
    shutil.copytree(
        ROOT, "checkout", ignore=shutil.ignore_patterns(".git", ".venv", "*_cache", "__pycache__", "dist")
    )
    if source == "wheel":
        do(sys.executable, "-m", "build", "--outdir", "dist", "checkout")
        (requirement,) = Path("dist").glob("*.whl")
    else:
        for words in (["init"], ["add", "."], ["commit", "-m", "all"]):
            do(*GIT, *words, cwd="checkout")
        requirement = f"git+{(tmp_path / 'checkout').as_uri()}"
    do(sys.executable, "-m", "venv", "venv")
    do("venv/bin/pip", "install", "--no-compile", requirement)
    shutil.rmtree("checkout")

    expected = simulated("--steps", 3)["rmse"]
    for program in (
        ["venv/bin/primex"],
        ["venv/bin/python", "-m", "primex_app"],
        ["venv/bin/typer", "primex_app", "run"],
    ):
        printed = do(*program, "launch", "--topology", "grid40", "--steps", "3", "--json")
        assert json.loads(printed)["rmse"] == pytest.approx(expected)
    do("venv/bin/primex", "init", "mine")
    assert list(Path("venv").glob("lib/*/site-packages/primex_app/watch/static/index.html"))
