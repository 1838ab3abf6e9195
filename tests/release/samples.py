"""What the releases wrote, and the comparisons that allow additions to it."""

import json
import math
from pathlib import Path

import numpy as np

from tests.support.folders import REFERENCE, rows

RELEASE_1 = REFERENCE / "release-0.1"
RELEASE_2 = REFERENCE / "release-0.2"
PAIR = RELEASE_1 / "pair.toml"


def sample(name, release=RELEASE_1):
    return json.loads((release / name).read_text())


def assert_kept(released, now, varying=(), place=""):
    """Only new keys may differ, and numbers by rounding. Under a `varying` key, only the type counts."""
    if isinstance(released, dict) and isinstance(now, dict):
        for key, value in released.items():
            assert key in now, f"{place}/{key} is gone"
            if key in varying:
                assert type(now[key]) is type(value), f"{place}/{key}"
            else:
                assert_kept(value, now[key], varying, f"{place}/{key}")
    elif isinstance(released, list) and isinstance(now, list):
        assert len(released) == len(now), f"{place}: {released} became {now}"
        for k, pair in enumerate(zip(released, now, strict=True)):
            assert_kept(*pair, varying, f"{place}/{k}")
    elif isinstance(released, float) and isinstance(now, float):
        assert math.isclose(released, now, rel_tol=1e-9, abs_tol=1e-9), f"{place}: {released} became {now}"
    else:
        assert released == now, f"{place}: {released!r} became {now!r}"


def table(path):
    def value(cell):
        try:
            return float(cell)
        except ValueError:
            return cell

    return [{key: value(cell) for key, cell in row.items()} for row in rows(path)]


def assert_table_kept(released, now, varying=()):
    old, new = table(released), table(now)
    assert list(new[0])[: len(old[0])] == list(old[0])
    assert_kept(old, new, varying)


def parts(folder):
    return {path.name: path.read_bytes() for path in Path(folder, "parts").iterdir()}


def numbers(value):
    """Byte strings of doubles as lists, since their last digits depend on the processor."""
    if isinstance(value, list):
        return list(map(numbers, value))
    is_doubles = isinstance(value, bytes) and len(value) >= 16 and len(value) % 8 == 0
    return np.frombuffer(value, "<f8").tolist() if is_doubles else value


def bound(socket):
    socket.bind("tcp://127.0.0.1:*")
    return socket.last_endpoint.decode()
