"""CurveZMQ keys: a folder with everyone's public key, and one secret file for each holder."""

import contextlib
import hashlib
import json
import logging
import os
import re
import struct
import sys
import tempfile
import time
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path
from urllib.parse import quote

import zmq
from zmq.utils import z85

from primex.errors import InputError, listed, quoted

log = logging.getLogger(__name__)

PUBLIC_FILE = "public.json"
COORDINATOR = "coordinator"
MONITOR = "monitor"

_KEY = re.compile(r"[0-9a-zA-Z.\-:+=^!/*?&<>()\[\]{}@%$#]{40}")
# File systems allow 255 bytes. This limit decides the names of stored keys, so it must not change.
_LONGEST_STEM = 255 - len(".secret.new")


def node_holder(name: str) -> str:
    return f"node:{name}"


@dataclass(frozen=True)
class Keys:
    """One holder's secret key, and every holder's public key."""

    holder: str
    secret: bytes
    public: dict[str, bytes]

    @classmethod
    def load(cls, folder: Path, holder: str, peers: Iterable[str] = ()) -> "Keys":
        """`peers` are the other holders whose public keys must be there."""
        public = _read(folder / PUBLIC_FILE)
        if missing := [quoted(name) for name in (holder, COORDINATOR, *peers) if name not in public]:
            raise InputError(
                f"{folder / PUBLIC_FILE}: no key for {listed(missing)}. Run `primex keys` for this topology."
            )
        path = secret_file(folder, holder)
        secret = _read(path).get(holder)
        if os.name == "posix" and path.stat().st_mode & 0o077:
            raise InputError(f"{path}: other users can read this secret key. Run `chmod 600` on it.")
        if secret is None or _public_half(secret) != public[holder]:
            raise InputError(
                f"{path}: does not match {PUBLIC_FILE}. Copy both from the same `primex keys` folder."
            )
        return cls(holder, secret, public)


def secret_file(folder: Path, holder: str) -> Path:
    # Capitals are escaped too, for file systems on which "A" and "a" are one name.
    name = "".join(
        f"%{ord(c):02X}" if "A" <= c <= "Z" else quote(c, safe="") for c in holder.replace(":", "-", 1)
    )
    if len(name) > _LONGEST_STEM:
        # No escaped name has a "+", so this cannot be another holder's file.
        name = f"{name[:60]}+{hashlib.sha256(holder.encode()).hexdigest()[:32]}"
    return folder / f"{name}.secret"


def await_keys(folder: Path, holder: str, seconds: float) -> None:
    """Give another process time to add a holder's key to a folder that exists, such as a shared volume."""

    def is_listed() -> bool:
        return (folder / PUBLIC_FILE).exists() and holder in _read(folder / PUBLIC_FILE)

    deadline = time.monotonic() + seconds
    if folder.is_dir() and not is_listed():
        log.info("Waiting for a key for %s to appear in %s.", quoted(holder), folder)
        while not is_listed() and time.monotonic() < deadline:
            time.sleep(0.1)


def make_if_asked(asked: bool, folder: Path | None, nodes: Iterable[str]) -> None:
    if asked and not folder:
        raise InputError("--make-keys needs a folder. Add --keys DIR.")
    if asked and folder:
        make_keys(folder, nodes)


def make_keys(folder: Path, nodes: Iterable[str]) -> int:
    """Add a key pair for each holder that has none, and return how many. No key is ever replaced."""
    try:
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        with _locked(folder):
            return _add_keys(folder, (COORDINATOR, MONITOR, *map(node_holder, nodes)))
    except OSError as error:
        raise InputError(f"{folder}: cannot write keys: {error.strerror}. Choose another folder.") from None


def _add_keys(folder: Path, holders: Iterable[str]) -> int:
    public = _read(folder / PUBLIC_FILE) if (folder / PUBLIC_FILE).exists() else {}
    fresh = [holder for holder in holders if holder not in public]
    for holder in fresh:
        path = secret_file(folder, holder)
        if not path.exists():
            _write(path, {holder: zmq.curve_keypair()[1]})
        public[holder] = _public_half(_read(path).get(holder, b""))
    if fresh:
        _write(folder / PUBLIC_FILE, public)  # Last, so whoever waits for it finds the rest.
    return len(fresh)


@contextlib.contextmanager
def _locked(folder: Path) -> Iterator[None]:
    """Nodes that share a folder may all set out to fill it at once."""
    with contextlib.ExitStack() as stack:
        if sys.platform != "win32":
            import fcntl

            stack.callback(os.close, descriptor := os.open(folder, os.O_RDONLY))
            with contextlib.suppress(OSError):  # Some network file systems have no locks.
                fcntl.flock(descriptor, fcntl.LOCK_EX)
        yield


def _public_half(secret: bytes) -> bytes:
    try:
        return zmq.curve_public(secret)
    except (ValueError, zmq.ZMQError):
        raise InputError("a secret key file is damaged. Make a new folder with `primex keys`.") from None


def _write(path: Path, keys: dict[str, bytes]) -> None:
    descriptor, draft = tempfile.mkstemp(".new", ".primex-", path.parent)  # Only its owner can read it.
    with os.fdopen(descriptor, "w") as file:
        json.dump(
            {"format": 1, "keys": {holder: key.decode() for holder, key in keys.items()}}, file, indent=1
        )
    Path(draft).replace(path)


def _read(path: Path) -> dict[str, bytes]:
    try:
        keys = json.loads(path.read_bytes())["keys"]
        if all(_KEY.fullmatch(key) and z85.decode(key) for key in keys.values()):
            return {holder: key.encode() for holder, key in keys.items()}
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}. Give --keys a folder made by `primex keys`.") from None
    except (ValueError, KeyError, TypeError, AttributeError, struct.error):
        pass
    raise InputError(f"{path}: not a primex key file. Make a new folder with `primex keys`.")
