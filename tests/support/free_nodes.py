"""Free-running nodes for tests and benchmarks: their files, and what they print."""

import contextlib
import itertools
import math
import socket

from tests.support.commands import PRIMEX, invoke
from tests.support.networks import saved

PERIOD = 0.1
FILES = ("--topology=t.toml", "--scenario=s.toml")
CORNERS = {"a": (0, 0), "b": (100, 0), "c": (130, 80), "d": (50, 140), "e": (-30, 80)}


def free_addresses(count):
    with contextlib.ExitStack() as stack:
        probes = [stack.enter_context(socket.create_server(("127.0.0.1", 0))) for _ in range(count)]
        return [f"127.0.0.1:{probe.getsockname()[1]}" for probe in probes]


def save_network(nodes, links=None, period=PERIOD, **scenario):
    """A line unless there are `links`. Returns the addresses: free ports, for the nodes that have none."""
    spare = free_addresses(len(nodes))
    nodes = {name: {"address": spare.pop(), **node} for name, node in nodes.items()}
    saved("t.toml", {"links": [[*link] for link in links or itertools.pairwise(nodes)], "nodes": nodes})
    saved("s.toml", {"period": period, "motion": {"kind": "constant-velocity", "q": 1.0}, **scenario})
    return {name: f"tcp://{node['address']}" for name, node in nodes.items()}


def by_time(node):
    return {line["time"]: line for line in node.lines()}


def is_level(line, other, metres=1e-3):
    """The same place, and as sure of it."""
    return math.dist(*((each["x"], each["y"]) for each in (line, other))) < metres and math.isclose(
        *(each["cov_x_x"] + each["cov_y_y"] for each in (line, other)), rel_tol=0.25
    )


def level_steps(nodes, since=0.0, metres=1e-3):
    """The lines of the first node at the times at which all have a fix, and are level."""
    first, *others = map(by_time, nodes)
    return [
        line
        for time, line in first.items()
        if time > since
        and line["cov_x_x"] + line["cov_y_y"] < 2
        and all(time in other and is_level(line, other[time], metres) for other in others)
    ]


class Field:
    """Five hosts with a range sensor each, none of which fixes a position alone. They use keys."""

    def __init__(self, lan, start, *options, links=None, period=PERIOD):
        self._lan, self._start, self._options = lan, start, options
        sensor = {"kind": "range", "sigma": 0.5}
        nodes = {
            k: {"address": f"{k}:5751", "position": [*at], "sensor": sensor} for k, at in CORNERS.items()
        }
        save_network(nodes, links, period)
        invoke("keys", "--topology=t.toml")
        self.nodes = {}
        for name in CORNERS:
            self.start(name)

    def start(self, name):
        arguments = ("node", f"--name={name}", *FILES, "--keys=keys", "--simulate", *self._options)
        self.nodes[name] = self._start(*arguments, program=[*self._lan.on(name), *PRIMEX])
        return self.nodes[name]

    def kill(self, name):
        process = self.nodes.pop(name).process
        process.kill()
        process.wait()

    def level(self, names=None, **options):
        return level_steps([self.nodes[name] for name in names or self.nodes], **options)


def off_the_circle(line):
    """The simulated target circles the sensors' centre, at 0.3 of their extent."""
    return abs(math.dist((line["x"], line["y"]), (50, 60)) - 0.3 * 160)
