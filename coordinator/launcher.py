"""Child processes on this machine that never outlive their parent."""

import contextlib
import gc
import multiprocessing
import os
import sys
import time
from collections.abc import Callable, Collection, Sequence
from multiprocessing.connection import Connection
from multiprocessing.process import BaseProcess
from typing import Any

from primex.bus.addresses import Address
from primex.errors import InputError, RunError, quoted, unknown
from primex.lifetime import end_with_parent, starting_children
from primex.registry import load_plugins

_BATCH_FROM_PROCESSES_PER_CORE = 10

Task = Callable[[Address], None]
"""What a child does once it knows the coordinator's address. It must pickle, for the spawn method."""


class Launcher:
    """Start children before any socket is opened: a ZeroMQ context does not survive a fork."""

    def __init__(self, start_method: str | None, plugins: Sequence[str]) -> None:
        # Forking shares the imports, and so the memory. Only Linux can do it safely.
        method = start_method or ("fork" if sys.platform == "linux" else "spawn")
        methods = [m for m in multiprocessing.get_all_start_methods() if m != "forkserver"]
        if method not in methods:
            raise InputError(f"--start-method: {unknown('method', method, methods)}")
        self._context: Any = multiprocessing.get_context(method)
        self._method = method
        self._plugins = plugins
        self._children: list[BaseProcess] = []
        self._pipes: list[Connection] = []

    def start(self, name: str, task: Task) -> None:
        gc.freeze()  # The children's collectors then leave the shared pages untouched.
        try:
            theirs, ours = self._context.Pipe(duplex=False)
            inherited = [ours.fileno(), *self._descriptors()] if self._method == "fork" else []
            child = self._context.Process(
                target=_child, name=name, args=(task, theirs, inherited, self._plugins, os.getpid())
            )
            with starting_children(self._method):
                child.start()
        except OSError as error:
            raise RunError(f"cannot start {quoted(name)}: {error.strerror}. Try `primex simulate`.") from None
        theirs.close()
        self._children.append(child)
        self._pipes.append(ours)

    def release(self, address: Address) -> None:
        """Tell the children where the coordinator listens. One that has ended is left for `check`."""
        while self._pipes:
            with self._pipes.pop() as pipe, contextlib.suppress(BrokenPipeError):
                pipe.send_bytes(str(address).encode())

    def check(self) -> None:
        for child in self._children:
            if child.exitcode is not None:
                raise RunError(
                    f"the process of {quoted(child.name)} ended with status {child.exitcode} at the start."
                )

    def is_running(self, names: Collection[str]) -> bool:
        """Whether any child with one of these names is still running."""
        return any(child.is_alive() for child in self._children if child.name in names)

    def _descriptors(self) -> list[int]:
        return [*(pipe.fileno() for pipe in self._pipes), *(child.sentinel for child in self._children)]

    def __enter__(self) -> "Launcher":
        return self

    def __exit__(self, *error: object) -> None:
        """The children have been asked to stop. Then comes SIGTERM, then SIGKILL."""
        asked = 0.0 if self._pipes else 1.0 + len(self._children) / 200
        for seconds, end in ((asked, BaseProcess.terminate), (0.3, BaseProcess.kill)):
            deadline = time.monotonic() + seconds
            for child in self._children:
                child.join(max(0.0, deadline - time.monotonic()))
            for child in self._children:
                end(child)
        for child in self._children:
            child.join()


def schedule_for_throughput(processes: int) -> None:
    """Ask Linux not to interrupt a running process whenever this one, or a later child, gets a message.

    Nodes in rounds all wait for the slowest, so none gains from waking at once, and each then reads
    several messages at a time. With few processes for each core, this gains little and lets other
    programs go first, so it is not done.
    """
    if (
        sys.platform == "linux"
        and processes >= _BATCH_FROM_PROCESSES_PER_CORE * len(os.sched_getaffinity(0))
        and os.sched_getscheduler(0) == os.SCHED_OTHER  # A policy that the user has chosen is kept.
    ):
        with contextlib.suppress(OSError):  # Some sandboxes forbid it.
            os.sched_setscheduler(0, os.SCHED_BATCH, os.sched_param(0))


def _child(task: Task, pipe: Connection, inherited: list[int], plugins: Sequence[str], parent: int) -> None:
    end_with_parent(parent)
    for descriptor in inherited:
        os.close(descriptor)
    load_plugins(plugins)
    with pipe:
        address = Address.parse(pipe.recv_bytes().decode(), "coordinator")
    try:
        task(address)
    except (InputError, RunError) as error:
        sys.exit(f"{multiprocessing.current_process().name}: {error}")
