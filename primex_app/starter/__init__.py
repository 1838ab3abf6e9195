"""The files that `primex init` writes."""

import tempfile
from pathlib import Path

from primex.errors import InputError
from primex.inputs.setup_files import load_scenario, load_topology
from primex.runs.engine import Engine
from primex.runs.files import write_new
from primex.runs.folder import RunFolder
from primex.runs.job import prepare
from primex.runs.simulator import Simulator
from primex.settings import Settings

FILES = ("topology.toml", "scenario.toml", "measurements.csv", "truth.csv")


def write_starter(folder: Path, force: bool) -> None:
    if not force and (taken := [name for name in FILES if (folder / name).exists()]):
        raise InputError(f"{folder / taken[0]} exists already. Choose another folder, or add --force.")
    topology, scenario = (Path(__file__).with_name(name) for name in FILES[:2])
    job = prepare(load_topology(topology), load_scenario(scenario), Settings(method="local"))
    with tempfile.TemporaryDirectory() as scratch:
        run, engine = RunFolder(Path(scratch), job), Engine(job, Simulator(job.plan))
        run.start()
        engine.run([run])
        run.finish(engine.summary())
        for source in (topology, scenario, *(Path(scratch, name) for name in FILES[2:])):
            write_new(folder / source.name, source.read_text(encoding="utf-8"), force)
