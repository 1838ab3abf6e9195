"""Reading a run folder with nothing from primex, also while it is being written."""

import csv
import json
from pathlib import Path

import numpy as np
import pytest

from tests.support.commands import ROOT

REFERENCE = ROOT / "tests" / "reference"
RECORDINGS = ROOT.parent / "shared" / "recordings"
CASES = ROOT.parent / "shared" / "cases"


def needs_recordings(test):
    reason = "the public recordings are not beside the checkout"
    return pytest.mark.long(pytest.mark.skipif(not RECORDINGS.is_dir(), reason=reason)(test))


def description(folder="run"):
    path = Path(folder, "run.json")
    return path.exists() and json.loads(path.read_text())


def summary(folder="run"):
    return json.loads(Path(folder, "summary.json").read_text())


def rows(path):
    return list(csv.DictReader(Path(path).read_text().split("\n")[:-1])) if Path(path).exists() else []


def steps(folder="run"):
    """For each step, each present node's row as numbers."""
    found = {}
    for row in rows(Path(folder, "estimates.csv")):
        node = row.pop("node")
        found.setdefault(row["time"], {})[node] = {key: float(value) for key, value in row.items()}
    return list(found.values())


def errors(folder="run"):
    """For each step, each present node's distance from the truth."""
    truths = rows(Path(folder, "truth.csv"))
    return [
        {
            node: np.hypot(row["x"] - float(truth["x"]), row["y"] - float(truth["y"]))
            for node, row in step.items()
        }
        for step, truth in zip(steps(folder), truths, strict=False)
    ]


def same_estimates(a, b):
    text = Path(a, "estimates.csv").read_text()
    return text.count("\n") > 1 and text == Path(b, "estimates.csv").read_text()


def write(name, text):
    Path(name).write_bytes(text if isinstance(text, bytes) else text.encode())
    return name
