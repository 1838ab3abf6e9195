"""Where a study's tasks run: here, on this machine's cores, or on a Dask cluster."""

import logging
import multiprocessing
import os
import pkgutil
import queue
import sys
import time
from collections.abc import Generator, Iterator, Mapping, Sequence
from concurrent.futures import ProcessPoolExecutor, as_completed
from concurrent.futures.process import BrokenProcessPool
from typing import Any

from primex.errors import InputError, RunError
from primex.lifetime import end_with_parent, starting_children
from primex.registry import load_plugins
from primex.studies.design import Task
from primex.studies.trial import Trial, run_task

log = logging.getLogger(__name__)

Finished = Generator[tuple[str, Trial], None, None]

_WINDOWS_WORKERS = 61  # ProcessPoolExecutor refuses more there.
_POLL_SECONDS = 0.5


def usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def run_locally(tasks: Mapping[str, Task], workers: int, plugins: Sequence[str]) -> Finished:
    """Each task's key and result, as it finishes."""
    workers = min(workers, len(tasks), _WINDOWS_WORKERS if sys.platform == "win32" else workers)
    if workers <= 1:
        yield from ((key, run_task(task)) for key, task in tasks.items())
        return
    others = set(multiprocessing.active_children())
    context = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(workers, context, _start_worker, (plugins, os.getpid())) as pool:
        try:
            with starting_children("spawn"):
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
        try:
            _require_primex(client.run_on_scheduler, "the scheduler")
            _require_primex(client.run, "a worker")
            keys = {client.submit(run_task, task, pure=False): key for key, task in tasks.items()}
            for future in _as_completed(client, list(keys)):
                yield keys[future], future.result()
        except (dask.KilledWorker, dask.client.FutureCancelledError, OSError) as error:
            raise RunError(
                f"the Dask cluster failed ({type(error).__name__}). Run the study again to resume it."
            ) from None


def _require_primex(run: Any, where: str) -> None:
    """Asked with a function of the standard library, since a worker dies of a task that it cannot load."""
    try:
        run(pkgutil.resolve_name, f"{run_task.__module__}:__name__")
    except ImportError as error:
        raise InputError(
            f"--scheduler: {where} cannot import primex ({error}). "
            "Install this version for the scheduler and every worker."
        ) from None


def _await_worker(client: Any) -> None:
    """There is no time limit, since a cluster may start workers only once it has tasks."""
    if not client.nthreads():
        address = client.scheduler.address
        log.warning("The Dask scheduler has no workers. Waiting for one: run `dask worker %s`.", address)
        while not client.nthreads():
            time.sleep(_POLL_SECONDS)
        _require_primex(client.run, "a worker")


def _as_completed(client: Any, futures: Sequence[Any]) -> Iterator[Any]:
    """As Dask's own, which would wait in silence once the last worker has left."""
    done: queue.SimpleQueue[Any] = queue.SimpleQueue()
    for future in futures:
        future.add_done_callback(done.put)
    left = len(futures)
    while left:
        try:
            yield done.get(timeout=_POLL_SECONDS)
            left -= 1
        except queue.Empty:
            _await_worker(client)


def _start_worker(plugins: Sequence[str], parent: int) -> None:
    end_with_parent(parent)
    load_plugins(plugins)
