"""What release 0.1 wrote, and the comparison that allows additions to it."""

import json
import math

from tests.support.folders import REFERENCE

SAMPLES = REFERENCE / "release-0.1"
PAIR = SAMPLES / "pair.toml"


def sample(name):
    return json.loads((SAMPLES / name).read_text())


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
