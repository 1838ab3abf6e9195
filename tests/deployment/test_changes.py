"""The manual's procedure for changing a running network, on hosts of their own and with keys."""

import itertools
import math
import shutil
import time

import pytest

from tests.support.commands import PRIMEX, invoke
from tests.support.free_nodes import by_time
from tests.support.lan import Lan, needs_namespaces
from tests.support.networks import saved

PERIOD = 0.2
PLACES = {"a": 0, "b": 100, "c": 200, "d": 300}


def save(file, **sigmas):
    nodes = {
        name: {
            "address": f"{name}:5751",
            "position": [PLACES[name], 0],
            "sensor": {"kind": "position", "sigma": sigma},
        }
        for name, sigma in sigmas.items()
    }
    saved(file, {"links": [[*pair] for pair in itertools.pairwise(nodes)], "nodes": nodes})


def steady_variance(*sigmas):
    """The root of Riccati's equation, for a random walk with q = 1 that each sensor reads in each step."""
    r = 1 / sum(sigma**-2 for sigma in sigmas)
    return (math.sqrt(PERIOD**2 + 4 * PERIOD * r) - PERIOD) / 2


@pytest.mark.long
@needs_namespaces
@pytest.mark.parametrize("method", ["primex-exact", "primex-shares"])
def test_a_sensor_is_added_recalibrated_and_removed_while_the_others_run(method, start, tmp_path):
    saved("s.toml", {"period": PERIOD, "motion": {"kind": "random-walk", "q": 1.0}})
    nodes = {}
    with Lan(PLACES, tmp_path) as lan:

        def restart(name, file, keys="keys"):
            if name in nodes:
                nodes[name].stop()
            options = (
                f"--topology={file}",
                "--scenario=s.toml",
                f"--keys={keys}",
                f"--method={method}",
                "--simulate",
            )
            nodes[name] = start("node", f"--name={name}", *options, program=[*lan.on(name), *PRIMEX])

        def settles_at(*sigmas):
            since = time.time()
            goal = pytest.approx(steady_variance(*sigmas), rel=0.02)
            nodes["a"].until(
                lambda: (
                    len([1 for t, own in by_time(nodes["a"]).items() if t > since and own["cov_x_x"] == goal])
                    > 2
                )
            )

        save("first.toml", a=2, b=2, c=2)
        invoke("keys", "--topology=first.toml")
        shutil.copytree("keys", "first-keys")
        for name in "abc":
            restart(name, "first.toml", "first-keys")
        settles_at(2, 2, 2)

        save("added.toml", a=2, b=2, c=2, d=1)
        invoke("keys", "--topology=added.toml")
        invoke("keys", "--topology=added.toml", "--out=other-keys")
        restart("c", "added.toml")
        restart("d", "added.toml", "other-keys")
        nodes["c"].says("Node 'd' has been silent")
        assert min(line["cov_x_x"] for line in nodes["a"].lines()) > 0.98 * steady_variance(2, 2, 2)
        restart("d", "added.toml")
        settles_at(2, 2, 2, 1)

        save("recalibrated.toml", a=2, b=2, c=2, d=0.5)
        restart("d", "recalibrated.toml")
        settles_at(2, 2, 2, 0.5)

        nodes.pop("d").stop()
        restart("c", "first.toml")
        settles_at(2, 2, 2)

        for name in "ab":
            lines = nodes[name].stop().lines()
            steps = [round(line["time"] / PERIOD) for line in lines]
            assert steps == [*range(steps[0], steps[-1] + 1)]
            assert min(line["cov_x_x"] for line in lines) > 0.98 * steady_variance(2, 2, 2, 0.5)
            assert "configuration" not in nodes[name].err
            assert "lost" not in nodes[name].err
        nodes["c"].stop()
