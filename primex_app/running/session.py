"""A run as its user meets it: Ctrl-C, the progress bar, the folder and the summary."""

import contextlib
import gc
import json
import signal
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from pathlib import Path

from primex.runs.engine import Engine
from primex.runs.job import Job
from primex.runs.outcome import Observer, Outcome
from primex.runs.store.folder import RunFolder
from primex_app.reports import console
from primex_app.reports.summary import print_summary


@contextlib.contextmanager
def stop_signals() -> Iterator[Callable[[], bool]]:
    """Turn Ctrl-C, SIGTERM and SIGHUP into a request, which the run honours between steps."""
    received: list[int] = []
    numbers = [signal.SIGINT, signal.SIGTERM]
    if hasattr(signal, "SIGHUP") and signal.getsignal(signal.SIGHUP) != signal.SIG_IGN:  # As under nohup.
        numbers.append(signal.SIGHUP)
    earlier = {
        number: signal.signal(number, lambda number, frame: received.append(number)) for number in numbers
    }
    try:
        yield lambda: bool(received)
    finally:
        for number, handler in earlier.items():
            signal.signal(number, handler)


class Session:
    def __init__(
        self,
        job: Job,
        out: Path | None,
        as_json: bool,
        force: bool,
        keep_previous: bool,
        setup: Iterable[str] = (),
    ) -> None:
        self.job = job
        self._out = out
        self._as_json = as_json
        self.folder = (
            RunFolder(out, job, force=force, keep_previous=keep_previous, setup=setup) if out else None
        )
        self._progress = console.progress_bar(not as_json)
        self._task = self._progress.add_task("tracking", total=job.steps)

    def say(self, text: str) -> None:
        if not self._as_json:
            console.say(text)

    def run(
        self,
        engine: Engine,
        viewers: Sequence[Observer] = (),
        bus: str | None = None,
        pids: Mapping[str, int] = {},
    ) -> None:
        """Run the steps. Even if that fails, the folder gets a summary of those that were finished."""
        if self.folder:
            self.folder.start(bus, pids)
        # The nodes live as long as the run. Scanning thousands of them for garbage costs a tenth of it.
        gc.freeze()
        gc.set_threshold(50_000)
        try:
            with self._progress:
                engine.run([self.folder] if self.folder else [], [*viewers, self])
        except BaseException:
            if self.folder:
                with contextlib.suppress(Exception):  # The first error is the one to report.
                    self.folder.finish(engine.recorder.summary(), failed=True)
            raise
        if self.folder:
            self.folder.finish(engine.recorder.summary())

    def record(self, outcome: Outcome) -> None:
        self._progress.advance(self._task)

    def report(self, engine: Engine) -> None:
        summary = engine.recorder.summary()
        if self._as_json:
            print(json.dumps(summary))
            return
        print_summary(summary, [("results", str(self._out))] if self._out else [], brief=not self.job.inputs)
