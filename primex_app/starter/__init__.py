"""The files that `primex init` writes."""

import hashlib
import re
import tempfile
from pathlib import Path

from primex.errors import InputError
from primex.files import make_folder, require_own, write_whole
from primex.inputs.setup_files import load_scenario, load_topology
from primex.runs.engine import Engine
from primex.runs.job import prepare
from primex.runs.store.folder import RunFolder
from primex.settings import Settings

FILES = ("topology.toml", "scenario.toml", "measurements.csv", "truth.csv")
_EARLIER = ("faa720cbc0cd942c", "5f27e0a21a33df35")
"""How the digests of release 0.1's scenario and topology begin."""


def write_starter(folder: Path, force: bool) -> None:
    texts = _texts()
    make_folder(folder)
    paths = [folder / name for name in FILES]
    require_own(paths, lambda path: _is_starter(path, texts[path.name]))
    if not force and (taken := [path for path in paths if path.exists()]):
        raise InputError(f"{taken[0]} exists already. Choose another folder, or add --force.")
    for path in paths:
        write_whole(path, texts[path.name])


def _is_starter(path: Path, fresh: str) -> bool:
    """Whether it is as this release or an earlier one wrote it."""
    found = path.read_text(encoding="utf-8", errors="replace")
    if path.suffix == ".toml":
        return found == fresh or hashlib.sha256(found.encode()).hexdigest().startswith(_EARLIER)
    # The last digits depend on the processor.
    return len({re.sub(r"(\.\d{6})\d+", r"\1", text) for text in (found, fresh)}) == 1


def _texts() -> dict[str, str]:
    topology, scenario = (Path(__file__).with_name(name) for name in FILES[:2])
    job = prepare(load_topology(topology), load_scenario(scenario), Settings(method="centralized"))
    with tempfile.TemporaryDirectory() as scratch:
        run = RunFolder(Path(scratch), job)
        engine = Engine.simulating(job, compare=False)
        run.start()
        engine.run([run])
        run.finish(engine.recorder.summary())
        sources = topology, scenario, *(Path(scratch, name) for name in FILES[2:])
        return {source.name: source.read_text(encoding="utf-8") for source in sources}
