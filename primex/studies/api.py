"""Running a study from its design to its rows."""

import contextlib
import logging
from collections.abc import Callable, Iterable, Mapping
from numbers import Real
from typing import Any

from primex.errors import quoted
from primex.inputs.setup_files import File, load_scenario, load_topology
from primex.networks.topology import Topology
from primex.studies.design import Design, Task, design_study
from primex.studies.results import Row, summarise
from primex.studies.store import StudyFolder
from primex.studies.workers import Finished, run_locally

log = logging.getLogger(__name__)


def study(
    topology: File | Mapping[str, Any] | Topology = "grid40",
    scenario: File | Mapping[str, Any] | None = None,
    *,
    methods: Iterable[str] | None = None,
    rounds: int | Iterable[int] | None = None,
    drop: float | Iterable[float] = 0.0,
    delay: float | Iterable[float] = 0.0,
    runs: int = 100,
    steps: int | None = None,
    **settings: Any,
) -> list[Row]:
    """Compare methods over `runs` simulated runs in this process, as `primex study` does.

    `topology`, `scenario`, `steps` and `settings` are as for `simulate`. Each of `methods` is a name, or
    a name with options such as "primex-consensus:trigger=aware". `rounds`, `drop` and `delay` each take
    one value or several to sweep. The defaults give the paper's experiment.

    Returns the rows of `results.csv` as dictionaries, one for each method and combination of swept
    values. Each row also has the arrays `rmse_by_step` and `nees_by_step`.
    """
    if "method" in settings:
        if methods is None:
            methods = settings.pop("method")
        else:
            log.warning("method=%s is not used, since methods is given.", quoted(settings["method"]))
    setup = load_topology(topology), load_scenario(scenario)
    design = design_study(
        *setup, _many(methods), _many(rounds), _many(drop), runs, steps, settings, _many(delay)
    )
    return conduct(design, lambda tasks: run_locally(tasks, 1, ()))


def _many(given: Any) -> Any:
    return [given] if isinstance(given, str | Real) else given


def conduct(
    design: Design,
    run: Callable[[Mapping[str, Task]], Finished],
    folder: StudyFolder | None = None,
    progress: Callable[[int, int], None] = lambda done, total: None,
) -> list[Row]:
    """Have `run` do the tasks that the folder does not hold yet."""
    divide = folder.tasks if folder else design.tasks
    by_cell = [{task.key(): task for task in divide(cell)} for cell in design.cells]
    # Later cells tend to take longer. Starting with them keeps all workers busy to the end.
    tasks = {key: task for own in reversed(by_cell) for key, task in own.items()}
    done = {key: trial for key, task in tasks.items() if folder and (trial := folder.load(task))}
    progress(len(done), len(tasks))
    with contextlib.closing(run({key: task for key, task in tasks.items() if key not in done})) as finished:
        for key, trial in finished:
            done[key] = trial
            if folder:
                folder.save(tasks[key], trial)
            progress(len(done), len(tasks))
    rows = [
        summarise(cell, [done[key] for key in own]) for cell, own in zip(design.cells, by_cell, strict=True)
    ]
    if folder:
        folder.finish(rows)
    return rows
