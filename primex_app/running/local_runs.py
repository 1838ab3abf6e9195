"""This user's running networks, so that `primex monitor` needs no address."""

import contextlib
import json
import os
import socket
import time
from collections.abc import Iterator
from pathlib import Path

from primex.bus.addresses import Address
from primex.errors import RunError


def _folder() -> Path:
    return Path(os.environ.get("XDG_STATE_HOME") or Path.home() / ".local" / "state") / "primex" / "runs"


@contextlib.contextmanager
def announced(address: Address, keys: Path | None) -> Iterator[None]:
    """Note a run for as long as it lasts. A home that cannot be written only means that it is not found."""
    entry = None
    with contextlib.suppress(OSError, RuntimeError):
        _folder().mkdir(mode=0o700, parents=True, exist_ok=True)
        entry = _folder() / f"{time.time_ns()}-{os.getpid()}.json"
        entry.write_text(json.dumps({"bus": str(address), "keys": keys and str(keys.resolve())}))
    try:
        yield
    finally:
        if entry:
            with contextlib.suppress(OSError):
                entry.unlink()


def newest_run() -> tuple[Address, Path | None]:
    """Its address and key folder. Entries of runs that were killed are cleared on the way."""
    for entry in sorted(_folder().glob("*.json"), reverse=True):
        try:
            noted = json.loads(entry.read_bytes())
            address = Address.parse(noted["bus"], str(entry))
            socket.create_connection(address, timeout=1).close()
            return address, noted["keys"] and Path(noted["keys"])
        except ConnectionRefusedError:
            entry.unlink(missing_ok=True)
        except (OSError, ValueError, KeyError, TypeError):
            continue
    raise RunError(
        "nothing is running on this machine. Start a run with `primex launch --pace 1`, or give an address."
    )
