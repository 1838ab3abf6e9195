"""The limit on open files. At it, a listener stops accepting connections and reports no error."""

import contextlib
import sys
from pathlib import Path

from primex.errors import InputError


def require_descriptors(count: int, purpose: str) -> None:
    """Raise this process's limit, and refuse to go on unless `count` more can be opened."""
    if sys.platform != "win32":
        import resource

        needed = count
        with contextlib.suppress(OSError):
            needed += len([*Path("/dev/fd").iterdir()])
        soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
        for wanted in sorted((needed, 10_240, 65_536)):
            wanted = wanted if hard < 0 else min(wanted, hard)
            if 0 <= soft < wanted:
                with contextlib.suppress(ValueError, OSError):  # macOS has a ceiling below its hard limit.
                    resource.setrlimit(resource.RLIMIT_NOFILE, (wanted, hard))
                    soft = wanted
        if 0 <= soft < needed:
            raise InputError(
                f"{purpose} needs {needed:,} open files, and the limit is {soft:,}. "
                f"Raise it with `ulimit -n {needed + 64}`, which may take an administrator."
            )
