"""Free-running nodes as real processes: beside the simulator, beside rounds, and on links with real delay."""

import contextlib
import itertools
import statistics
import subprocess
import sys
import time

import psutil

from benchmarks.measure import alternate, report, report_ratio, spread, summary_of
from benchmarks.processes import cpu_seconds, running
from tests.support.commands import Background, wait_until
from tests.support.free_nodes import CORNERS, Field, off_the_circle
from tests.support.lan import Lan

METHODS = ("primex-consensus", "primex-gossip", "primex-exact", "primex-shares")
PERIOD = 0.5
# Each host's own link delays both ways, so a message between two takes twice this: 10 to 30 ms.
DELAY = "10+5"
ROUND_TRIP = """
import socket, time
for _ in range(20):
    began = time.time()
    socket.create_connection(("b", 5751))
    print(time.time() - began)
"""
# Readings are made as a step starts. This prints how much later the last node has fused that of the first.
STOPWATCH = f"""
import time, msgpack, zmq
from pathlib import Path
from primex.bus.addresses import Address
from primex.bus.keys import Keys
from primex.bus.sockets import Sockets
sockets = Sockets(Keys.load(Path("keys"), "monitor"))
socket, seen = sockets.open(zmq.SUB), set()
socket.subscribe(b"d")
sockets.connect(socket, Address("10.77.0.5", 5751), "node:e")
while len(seen) < 30:
    _, _, step, _, _, code, *_ = msgpack.unpackb(socket.recv()[1:])
    if code[0] & 2 and step not in seen:
        seen.add(step)
        print(time.time() - step * {PERIOD})
"""


def accuracy(scratch, methods=METHODS):
    for method in methods:
        # The paper's rules depend on the order of messages, which only a long run averages out.
        options = ("--free-running", f"--method={method}", f"--steps={150 if method in METHODS[:2] else 30}")
        real, simulated = summary_of("launch", *options, "--pace=1"), summary_of("simulate", *options)
        errors = f"{real['rmse'] / simulated['rmse']:.3f}   [{real['rmse']:.2f} / {simulated['rmse']:.2f} m]"
        report(f"{method}: error of processes / simulator", errors, "0.95 to 1.05")
        report(
            "  messages",
            f"{real['transmissions']:,} / {simulated['transmissions']:,}; absent {real['absent']}",
        )


def cost(scratch):
    def per_node_and_step(*arguments):
        with running(scratch / "run", "--pace=1", *arguments) as (launcher, nodes, _):
            time.sleep(2)
            before = cpu_seconds(nodes), cpu_seconds([launcher])
            time.sleep(5)
            own, others = cpu_seconds(nodes) - before[0], cpu_seconds([launcher]) - before[1]
            return own / 5 / len(nodes), (own + others) / 5 / len(nodes)

    free, rounds = alternate(lambda: per_node_and_step("--free-running"), per_node_and_step, repeats=3)
    for k, what in enumerate(("a node's CPU", "the same with the launcher's")):
        sides = ([each[k] for each in side] for side in (free, rounds))
        report_ratio(f"{what} in a step, free-running / rounds", *sides, "0.7")


@contextlib.contextmanager
def delayed(lan, scratch):
    """Each host's link goes through vde's wirefilter, which serves where the kernel has no netem."""
    switch = ["ip", "netns", "exec", lan.switch]
    with contextlib.ExitStack() as stack:

        def start(*words):
            quiet = dict.fromkeys(("stdout", "stderr"), subprocess.DEVNULL)
            process = stack.enter_context(psutil.Popen([*switch, *words], stdin=subprocess.PIPE, **quiet))
            stack.callback(process.kill)

        for k in range(len(lan.addresses)):
            commands = [f"link add b{k} type bridge", f"link set b{k} up", f"link set p{k} master b{k}"]
            for tap, bridge in ((f"near{k}", f"b{k}"), (f"far{k}", "lan")):
                commands += [f"tuntap add {tap} mode tap", f"link set {tap} master {bridge} up"]
            subprocess.run([*switch, "ip", "-batch", "-"], input="\n".join(commands), text=True, check=True)
            hub = scratch / f"hub{k}"
            start("vde_switch", "--hub", "--tap", f"near{k}", "--sock", hub)
            wait_until((hub / "ctl").exists)
            start("wirefilter", "-v", f"{hub}:tap://far{k}", "-d", DELAY)
        yield


@contextlib.contextmanager
def field(folder, method, links=None):
    folder.mkdir()
    with contextlib.chdir(folder), Lan(CORNERS, folder) as lan, contextlib.ExitStack() as stack:
        stack.enter_context(delayed(lan, folder))

        def start(*arguments, **options):
            return stack.enter_context(Background(arguments, **options))

        yield lan, start, Field(lan, start, f"--method={method}", links=links, period=PERIOD)


def steps_until_level(hosts, since):
    """Within a sensor's sigma of each other, and about as sure."""
    line = wait_until(lambda: hosts.level(since=since - PERIOD / 2, metres=0.5))[0]
    return round((line["time"] - since) / PERIOD)


def latency(scratch):
    with field(scratch / "line", METHODS[0]) as (lan, start, hosts):
        steps_until_level(hosts, time.time())
        for what, host, script in (
            ("a link's round trip", "a", ROUND_TRIP),
            ("a reading over 4 links", "e", STOPWATCH),
        ):
            lines = start("-c", script, program=[*lan.on(host), sys.executable]).finish().out.split()
            report(f"ms: {what}", spread([1000 * float(line) for line in lines]))


def upsets(scratch):
    """A ring of five hosts: each node is killed and restarted, and then two are cut off."""
    for method in METHODS:
        with field(scratch / method, method, itertools.pairwise("abcdea")) as (lan, _, hosts):
            steps_until_level(hosts, time.time())
            restarts = []
            for name in CORNERS:
                hosts.kill(name)
                steps_until_level(hosts, time.time() + PERIOD)
                node = hosts.start(name)
                node.says("listens")
                restarts.append(steps_until_level(hosts, time.time() // PERIOD * PERIOD))
            report(f"{method}: steps from when a restarted node listens until it is level", restarts, "3")
            lan.cut("c", "d")
            lan.cut("a", "e")
            time.sleep(6)
            lan.heal("c")
            lan.heal("a")
            report("  steps until level after a partition of 6 s", steps_until_level(hosts, time.time()))
            errors = [off_the_circle(line) for node in hosts.nodes.values() for line in node.lines()[3:]]
            report(
                "  metres off the target's circle",
                f"{statistics.mean(errors):.2f}, at most {max(errors):.2f}",
            )
