"""Networks that are large beside the system's and ZeroMQ's limits."""

import contextlib
import json
import re
import resource

import zmq

from agents.links import Publisher, Subscriber
from primex.bus.addresses import LOOPBACK, Address
from primex.bus.control import Source
from primex.bus.sockets import Sockets
from primex.tracks.factory import codec_of
from tests.support.commands import run, wait_until
from tests.support.networks import POSITION, plan_of, saved


def star(leaves):
    names = [f"n{k}" for k in range(leaves)]
    nodes = {name: {} for name in names} | {"hub": {"sensor": POSITION}}
    return "--topology", saved("t.toml", {"links": [["hub", name] for name in names], "nodes": nodes})


def open_files(most):
    return {"preexec_fn": lambda: resource.setrlimit(resource.RLIMIT_NOFILE, (16, most))}


def test_launch_asks_for_enough_open_files():
    command = ("launch", *star(20), "--steps=2", "--json", "--out=run")
    refusal = run(*command, status=2, **open_files(64)).stderr
    needed = int(re.search(r"needs (\d+) open files, and the limit is 64\. .*`ulimit -n \d+`", refusal)[1])
    result = json.loads(run(*command, **open_files(needed)).stdout)
    assert (result["steps"], result["absent"], result["rejected_messages"]) == (2, {}, {})


def test_the_coordinator_and_an_agent_check_their_open_files(start):
    command = ("coordinator", *star(60), "--bind=127.0.0.1:0")
    assert "`ulimit -n" in run(*command, status=2, **open_files(64)).stderr
    agent = ("agent", "--name=hub", "--coordinator", start(*command).says(r"tcp://\S+")[0])
    assert re.search("node 'hub' needs .*`ulimit -n", run(*agent, status=2, **open_files(128)).stderr)


def test_no_subscription_is_lost_among_over_a_thousand():
    """Each source is sent the markers of all, so one publisher can check them."""
    tokens = [b"%08d" % k for k in range(1100)]
    with contextlib.closing(Sockets(None)) as sockets:
        publisher = Publisher(sockets, Address(LOOPBACK, 0))
        subscriber = Subscriber(sockets, codec_of(plan_of("line5")), b"listener")
        mute = sockets.open(zmq.STREAM)
        elsewhere = str(sockets.listen(mute, Address(LOOPBACK, 0)))
        others = [Source(f"n{k}", k, elsewhere, token) for k, token in enumerate(tokens[1:], 1)]
        subscriber.connect(others)
        subscriber.connect([*others, Source("n0", 0, str(publisher.address), tokens[0])])

        def all_heard():
            publisher.read_subscriptions()
            return all(publisher.is_heard(b"listener", token) for token in tokens)

        wait_until(all_heard, 20)
