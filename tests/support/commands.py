"""Running primex as a user does."""

import contextlib
import json
import re
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import psutil
from typer.testing import CliRunner

from primex_app.cli import app

ROOT = Path(__file__).parents[2]
PRIMEX = [sys.executable, "-m", "primex_app"]


def wait_until(condition, seconds=60):
    """The condition's first true value."""
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        assert time.monotonic() < deadline, "timed out"
        time.sleep(0.02)
    return value


def run(*arguments, status=0, **options):
    done = subprocess.run(
        [*PRIMEX, *map(str, arguments)], capture_output=True, text=True, timeout=150, **options
    )
    assert done.returncode == status, done.stderr
    assert "Traceback" not in done.stderr
    return done


def invoke(*arguments, status=0):
    """The same in this process, which is quicker. Only for commands that start no process."""
    result = CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)
    assert result.exit_code == status, result.output
    return result


def simulated(*arguments):
    return json.loads(invoke("simulate", "--json", *arguments).stdout)


def is_alive(pid):
    try:
        return psutil.Process(pid).status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


class Background:
    def __init__(self, arguments, program=PRIMEX, **options):
        self._folder = tempfile.TemporaryDirectory()
        self._out, self._err = Path(self._folder.name, "out"), Path(self._folder.name, "err")
        with self._out.open("w") as out, self._err.open("w") as err:
            options = {
                "stdin": subprocess.DEVNULL,
                "stdout": out,
                "stderr": err,
                "start_new_session": True,
            } | options
            self.process = subprocess.Popen([*program, *map(str, arguments)], **options)

    @property
    def out(self):
        return self._out.read_text()

    @property
    def err(self):
        return self._err.read_text()

    def lines(self):
        """The whole JSON lines printed so far."""
        return [json.loads(line) for line in self.out.split("\n")[:-1]]

    def until(self, condition):
        """Wait for a condition, and fail at once if the command ends without it."""

        def check():
            ended = self.process.poll() is not None
            value = condition()
            assert value or not ended, self.err
            return value

        return wait_until(check)

    def says(self, pattern):
        return self.until(lambda: re.search(pattern, self.err))

    def finish(self, status=0, seconds=90):
        assert self.process.wait(seconds) == status, self.err
        assert "Traceback" not in self.err
        return self

    def stop(self):
        self.process.terminate()
        return self.finish()

    def __enter__(self):
        return self

    def __exit__(self, *error):
        if self.process.poll() is None:
            for child in psutil.Process(self.process.pid).children(recursive=True):
                with contextlib.suppress(psutil.NoSuchProcess):
                    child.kill()
            self.process.kill()
        with contextlib.suppress(BrokenPipeError):
            self.process.__exit__(None, None, None)
        self._folder.cleanup()
