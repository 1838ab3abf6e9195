"""What a log gives, before any filter."""

import logging
from pathlib import Path

import numpy as np

from primex import LogFormat
from primex.inputs.setup_files import load_scenario, load_topology
from primex.runs.job import prepare
from primex.settings import Settings
from tests.support.commands import ROOT
from tests.support.folders import write

FILES = ROOT / "tests" / "cases" / "files"
GPS = {"nodes": {"gps": {"sensor": {"kind": "position", "sigma": 3}}}}
ANCHORS = {
    "links": [["a", "b"], ["b", "c"]],
    "nodes": {
        name: {"position": at, "sensor": {"kind": "range", "sigma": 0.1}}
        for name, at in {"a": [0, 0], "b": [10, 0], "c": [0, 10]}.items()
    },
}
WALK = {"motion": {"kind": "constant-velocity", "q": 0.1}}


class Read:
    """A log is a path, rows, or the text or bytes of a file."""

    def __init__(self, log, network=GPS, scenario=WALK, truth=None, **format):
        logging.getLogger("primex").setLevel(logging.INFO)
        is_content = isinstance(log, bytes) or (isinstance(log, str) and "\n" in log)
        self.job = prepare(
            load_topology(network),
            load_scenario(scenario),
            Settings(method="centralized"),
            measurements=Path(write("log", log)) if is_content else log,
            truth=truth,
            log_format=LogFormat(**format),
        )
        self.steps = [*self.job.feed]
        self.ignored = dict(self.job.feed.ignored)
        self.readings = [
            (step.time + z.delay, name, z)
            for step in self.steps
            for name, own in step.readings.items()
            for z in own
        ]
        self.seconds = [time / 10**9 for time, _, _ in self.readings]
        self.values = [z.values[:, 0].tolist() for _, _, z in self.readings]
        self.sensors = [name for _, name, _ in self.readings]
        self.targets = [z.target for _, _, z in self.readings]

    @property
    def degrees(self):
        return self.job.plan.frame.degrees(np.array(self.values))
