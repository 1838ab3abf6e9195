"""Where a study's tasks run: here, on this machine's cores, or on a Dask cluster."""

import multiprocessing
import os
from collections.abc import Generator, Mapping, Sequence
from concurrent.futures import ProcessPoolExecutor, as_completed
from concurrent.futures.process import BrokenProcessPool
from typing import Any

from primex.errors import InputError, RunError
from primex.lifetime import end_with_parent
from primex.registry import load_plugins
from primex.studies.design import Task
from primex.studies.trial import Trial, run_task

Finished = Generator[tuple[str, Trial], None, None]


def usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def run_locally(tasks: Mapping[str, Task], workers: int, plugins: Sequence[str]) -> Finished:
    """Each task's key and result, as it finishes."""
    if min(workers, len(tasks)) <= 1:
        yield from ((key, run_task(task)) for key, task in tasks.items())
        return
    others = set(multiprocessing.active_children())
    context = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(
        min(workers, len(tasks)), context, _start_worker, (plugins, os.getpid())
    ) as pool:
        try:
            keys = {pool.submit(run_task, task): key for key, task in tasks.items()}
            yield from ((keys[future], future.result()) for future in as_completed(keys))
        except BrokenProcessPool:
            raise RunError("a worker process died. Run the study again to resume it.") from None
        finally:
            # Leaving the pool would wait for every task, even after Ctrl-C.
            for worker in set(multiprocessing.active_children()) - others:
                worker.terminate()


def run_on_cluster(tasks: Mapping[str, Task], scheduler: str) -> Finished:
    try:
        import distributed
    except ImportError:
        raise InputError('--scheduler needs Dask. In the checkout, run: pip install ".[dask]"') from None
    dask: Any = distributed
    try:
        client = dask.Client(scheduler, timeout=10, set_as_default=False)
    except (OSError, ValueError):
        raise InputError(
            f"--scheduler: no Dask scheduler answers at {scheduler}. Check the address."
        ) from None
    with client:
        keys = {client.submit(run_task, task, pure=False): key for key, task in tasks.items()}
        try:
            for future in dask.as_completed(keys, loop=client.loop):
                yield keys[future], future.result()
        except (dask.KilledWorker, dask.client.FutureCancelledError, OSError) as error:
            raise RunError(
                f"the Dask cluster failed ({type(error).__name__}). Run the study again to resume it."
            ) from None


def _start_worker(plugins: Sequence[str], parent: int) -> None:
    end_with_parent(parent)
    load_plugins(plugins)
